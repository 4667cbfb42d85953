"""A model fit of a few round Gaussians, found one at a time.

Each new one goes where a point would lower χ² fastest, and then all are fitted again. That is too
crude for a ring, but it finds a compact component however far out it lies, which a search over
smooth images easily misses. Lengths are in resolutions.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.csgraph import connected_components

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import between_sites, widest_fringe
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.fourier.dirty_map import FARTHEST, DirtyMap
from ehtclosure._core.gains.graph import PHASE, GainGraph
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.likelihoods.terms import build_term
from ehtclosure._core.tuning import search as tuned
from ehtclosure._core.units import MICROARCSECOND

# New components are sought at several sizes, each on a map with pixels of twice that size.
_FINEST, _SIZE_STEP = 0.15, 4.0
_WIDEST_STEP = 0.4  # of the map of all the sky; a point then shows at over 0.8 of its peak
# Sidelobes of a sparse array reach far, but stay under these: times the nearer peaks, and the rms.
_OUTSHINES, _STANDS_OUT = 1.25, 6.0
_CLEAR_MISFIT = 0.3  # χ²/dof; under it, no component that is left could be worth its place
_SMALLEST = 0.03  # as good as a point


class BoldFeatures(NamedTuple):
    """Round Gaussians, with the χ²/dof that they leave.

    `places` are north and east. Only their differences mean anything: closures hold no position, so
    the fit may wander as a whole.
    """

    flux: Array
    places: Array
    sigma: Array
    reduced_chi2: float


def bold_features(data: Visibilities, reach: float) -> BoldFeatures:
    """Those within `reach` of the brightest, or as far out as a map shows one."""
    fitter = _Fitter(data, reach)
    point = np.array([[0.0, 0.0, 0.0, np.log(0.1)]])
    sizes = [point + np.array([0, 0, 0, growth]) for growth in np.linspace(0, 4, 9)]
    # One Gaussian fitted to a double spans both parts, so a point is tried as a start as well.
    starts = point, fitter.refined(min(sizes, key=lambda each: fitter(each.ravel())[0]))[1]
    chi2, best = min((fitter.grown(start) for start in starts), key=lambda each: each[0])
    if chi2 > _CLEAR_MISFIT * fitter.dof:
        farthest = max(fitter.far_residual(each) for each in (point, best))
        if farthest > reach:
            return bold_features(data, 1.2 * farthest)
    flux = fitter.unit * np.exp(best[:, 0])
    return BoldFeatures(flux, best[:, 1:3], np.exp(best[:, 3]), chi2 / fitter.dof)


def usual_reach(data: Visibilities) -> float:
    """As far as the shortest baseline tells places apart."""
    return min(max(widest_fringe(data) / data.resolution, tuned.LEAST_COMPONENT_REACH), FARTHEST)


def distant_components(data: Visibilities, reach: float) -> Array:
    """Groups of `bold_features` that stand apart from the brightest.

    Rows give the flux over the brightest group's, the offset north and east, and the σ. There are
    none unless few components fit, since the outer ones are otherwise mostly sidelobes.
    """
    found = bold_features(data, reach)
    if found.reduced_chi2 >= tuned.CONVINCING[len(found.flux) == tuned.MOST_COMPONENTS]:
        return np.empty((0, 4))
    main, *others = _groups(found.flux, found.places, found.sigma)
    return (np.reshape(others, (-1, 4)) - [0, *main[1:3], 0]) / [main[0], 1, 1, 1]


def _groups(flux: Array, places: Array, size: Array) -> list[list[float]]:
    """The flux, place and σ of each group of neighbours, the brightest first."""
    distance = np.linalg.norm(places[:, None] - places, axis=2)
    labels = connected_components(distance < tuned.APART + size + size[:, None])[1]
    brightness = flux**2 / (size**2 + 1 / 8)  # flux times peak, at about the resolution
    rows: list[list[float]] = []
    for label in np.argsort(-np.bincount(labels, brightness)):
        own = labels == label
        centre = np.average(places[own], axis=0, weights=brightness[own])
        spread = size[own] ** 2 + np.sum((places[own] - centre) ** 2, axis=1) / 2
        if not rows or flux[own].sum() >= tuned.FAINTEST_COMPONENT * flux.sum():
            rows.append([flux[own].sum(), *centre, np.average(spread, weights=flux[own]) ** 0.5])
    return rows


class _Fitter:
    """Works on rows of (log flux, north, east, log size)."""

    def __init__(self, data: Visibilities, reach: float) -> None:
        longest = data.uv_distance.max()
        apart = between_sites(data)
        self.unit = unit = float(np.quantile(np.abs(data.vis[apart]), 0.95))
        data = data.select(apart)
        data = replace(
            data, vis=data.vis / unit, sigma=np.hypot(data.sigma / unit, tuned.COMPONENT_NOISE)
        )
        has_loops = GainGraph(data).closure_dof(PHASE) > 0
        names = ["logamp_marg", *["cphase_cov"] * has_loops]
        self._terms = [build_term(name, data, GainPrior(tuned.COMPONENT_GAINS)) for name in names]
        self.dof = sum(term.dof for term in self._terms)
        self._turns = 2 * np.pi * np.array([data.v, data.u]) / longest
        self._squared = np.sum(self._turns**2, axis=0)
        self._data = data
        self._resolution = 1 / (longest * MICROARCSECOND)
        self._reach = reach
        self._bounds = [
            (-8, 4),
            (-reach, reach),
            (-reach, reach),
            tuple(np.log([_SMALLEST, max(reach / 3, 20)])),
        ]

    def __call__(self, flat: Array) -> tuple[float, Array]:
        rows = flat.reshape(-1, 4)
        parts = self._parts(rows)
        chi2, slope = self._misfit(parts.sum(axis=0))
        pull = parts * slope.conj()
        by_size = -np.exp(2 * rows[:, 3]) * (pull.real @ self._squared)
        return chi2, np.c_[pull.real.sum(axis=1), -pull.imag @ self._turns.T, by_size].ravel()

    def refined(self, rows: Array, iterations: int = 25) -> tuple[float, Array]:
        """Each component moves in steps of its own size, or large ones would hardly move."""
        scale = np.where([0, 1, 1, 0], np.hypot(1, 4 * np.exp(rows[:, 3:])), 1).ravel()

        def scaled(steps: Array) -> tuple[float, Array]:
            chi2, gradient = self(scale * steps)
            return chi2, scale * gradient

        bounds = np.array(self._bounds * len(rows)) / scale[:, None]
        options = {"maxiter": iterations}
        best = minimize(scaled, rows.ravel() / scale, jac=True, bounds=bounds, options=options)
        return float(best.fun), (scale * best.x).reshape(-1, 4)

    def grown(self, rows: Array) -> tuple[float, Array]:
        chi2 = self(rows.ravel())[0]
        while len(rows) < tuned.MOST_COMPONENTS:
            trials = [self.refined(np.vstack([rows, new]), 6) for new in self._candidates(rows)]
            if not trials:
                break
            lower, more = self.refined(min(trials, key=lambda each: each[0])[1])
            if lower > min(tuned.WORTHWHILE[0] * chi2, chi2 - tuned.WORTHWHILE[1]):
                break
            chi2, rows = lower, more
        return self.refined(rows)

    def far_residual(self, rows: Array) -> float:
        """How far out a peak of the whole sky lies that outshines all within reach; or 0."""
        slope = self._misfit(self._parts(rows).sum(axis=0))[1]
        near = self._map(slope, _WIDEST_STEP, self._reach).values.max()
        whole = self._map(slope, _WIDEST_STEP, FARTHEST)
        places = whole.peaks(1, max(_OUTSHINES * near, _STANDS_OUT * whole.robust_rms))[1]
        return float(np.abs(places).max(initial=0) / self._resolution)

    def _candidates(self, rows: Array) -> Array:
        slope = self._misfit(self._parts(rows).sum(axis=0))[1]
        found = []
        for size in _FINEST * _SIZE_STEP ** np.arange(8):
            if size == _FINEST or size < self._reach / 8:
                taper = np.exp(-0.5 * size**2 * self._squared)
                reach = min(self._reach, FARTHEST * size / _FINEST)
                dirty = self._map(slope * taper, 2 * size, reach)
                places = dirty.peaks(2 if size == _FINEST else 1, -np.inf)[1] / self._resolution
                found += [[rows[:, 0].max() - 2, *place, np.log(size)] for place in places]
        return np.reshape(found, (-1, 4))

    def _map(self, slope: Array, step: float, reach: float) -> DirtyMap:
        """Of how fast more flux would lower χ²."""
        return DirtyMap.of(self._data, -slope, step * self._resolution, reach * self._resolution)

    def _parts(self, rows: Array) -> Array:
        decay = 0.5 * np.exp(2 * rows[:, 3:]) * self._squared
        return np.exp(rows[:, :1] - np.minimum(decay, 30) + 1j * (rows[:, 1:3] @ self._turns))

    def _misfit(self, model: Array) -> tuple[float, Array]:
        values, slopes = zip(*(term.chi2_and_gradient(model) for term in self._terms), strict=True)
        return sum(values), np.sum(slopes, axis=0)
