"""Skies that differ from a fit by one component, with the most promising first."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.refine import Fit
from ehtclosure._core.components.shapes import FLUX, Component, Gaussian
from ehtclosure._core.components.sky import ComponentSky
from ehtclosure._core.fourier.dirty_map import DirtyMap
from ehtclosure._core.least_squares import NormalEquations
from ehtclosure._core.sky.images import FWHM_PER_SIGMA

_MAP_SIZES = 0.3, 1.0, 3.0  # FWHMs in resolutions; any knot shows at 0.8 of its S/N in one of them
_PEAKS = 4  # of each map
_DIRECTIONS = np.linspace(0, 2 * np.pi, 6, endpoint=False)
_LEAST_OFFSET = 0.2  # resolutions; a nearer component is only a change of its neighbour's shape
_LEAST_SPLIT = 0.6  # resolutions; a closer pair is better told as one knot
_CLOSE = 20.0  # resolutions; short baselines alone place a far component to within this
_ALL_FREE = (True,) * 6


def additions(fit: Fit, reach: float, count: int) -> list[ComponentSky]:
    """With one more Gaussian: at a peak of the residual maps out to `reach` µas, or by another."""
    beside = (new for each in fit.sky for new in _beside(each, fit.sky))
    return _with_the_best(fit, [*_at_peaks(fit, reach), *beside], count)


def additions_about(fit: Fit, places: list[Array], count: int) -> list[ComponentSky]:
    """With one more Gaussian, at a peak of the residual maps close to one of these `places`."""
    reach = _CLOSE * fit.sky.resolution
    return _with_the_best(fit, [new for at in places for new in _at_peaks(fit, reach, at)], count)


def _with_the_best(fit: Fit, candidates: list[Gaussian], count: int) -> list[ComponentSky]:
    sky = fit.sky
    equations = _given_the_sky(fit, np.array([*map(sky.visibilities_of, candidates)]))
    curvature = np.maximum(np.diag(equations.matrix), 1e-300)
    snr = equations.right / np.sqrt(curvature)
    skies = []
    for _ in range(count):
        best = int(snr.argmax())
        # A flux that is measured against a close neighbour's can come out far too large.
        flux = np.clip(
            equations.right[best] / curvature[best],
            1e-6 * sky.brightest.flux,
            0.3 * sky.brightest.flux,
        )
        skies.append(sky.of([*sky, candidates[best].with_values(FLUX, flux)]))
        alike = equations.matrix[best] ** 2 > 0.5 * curvature[best] * curvature
        snr[alike] = snr[best] = -np.inf
    return skies


def ellipses(fit: Fit, least_snr: float) -> list[ComponentSky]:
    """With one round Gaussian made an ellipse, if the data pull on it that hard."""
    stretches = sorted(_stretches(fit), key=lambda each: -each.snr)
    return [
        _replaced(fit.sky, [each.round], each.ellipse) for each in stretches if each.snr > least_snr
    ]


def splits(fit: Fit) -> list[ComponentSky]:
    """With one long, lumpy knot as two that have its moments; the widest pairs first."""
    sky = fit.sky
    knots = {each.round: each.ellipse for each in _stretches(fit)}
    knots |= {each: each for each in sky if isinstance(each, Gaussian) and each.is_ellipse}
    found = []
    for knot, ellipse in knots.items():
        distance = ellipse.sigma * np.sqrt(1 - ellipse.ratio**2)
        if 2 * distance < _LEAST_SPLIT * sky.resolution:
            continue
        offset = distance * np.array([np.cos(ellipse.angle), np.sin(ellipse.angle)])
        fwhm = max(ellipse.fwhm * ellipse.ratio, _LEAST_OFFSET * sky.resolution)
        pair = (Gaussian.of(knot.flux / 2, knot.place + side * offset, fwhm) for side in (1, -1))
        # The data say little about the shape of a knot that is mostly resolved out.
        found.append((distance / max(fwhm, sky.resolution), _replaced(sky, [knot], *pair)))
    return [each for _, each in sorted(found, key=lambda pair: -pair[0])]


def reductions(fit: Fit) -> list[ComponentSky]:
    """With one component removed, or two merged into one; the smallest changes first."""
    sky = fit.sky
    if len(sky) == 1:
        return []
    changes: list[tuple[list[Component], list[Component]]] = [([each], []) for each in sky]
    gaussians = [each for each in sky if isinstance(each, Gaussian)]
    for first, second in itertools.combinations(gaussians, 2):
        if np.linalg.norm(first.place - second.place) < first.fwhm + second.fwhm + sky.resolution:
            changes.append(([first, second], [_merged(first, second)]))
    differences = [
        sum(map(sky.visibilities_of, new)) - sum(map(sky.visibilities_of, old))
        for old, new in changes
    ]
    cost = np.diag(fit.likelihood.equations(sky, np.array(differences)).matrix)[len(sky.vector) :]
    return [_replaced(sky, changes[k][0], *changes[k][1]) for k in np.argsort(cost)]


def circles(fit: Fit) -> list[ComponentSky]:
    """With one ellipse made round, keeping its mean variance."""
    found = (each for each in fit.sky if isinstance(each, Gaussian) and each.is_ellipse)
    return [
        _replaced(fit.sky, [each], Gaussian.of(each.flux, each.place, _round_fwhm(each)))
        for each in found
    ]


def _given_the_sky(fit: Fit, slopes: Array) -> NormalEquations:
    """The equations of further unknowns with these `slopes`, once the sky's own have adjusted."""
    equations = fit.likelihood.equations(fit.sky, slopes)
    own = np.arange(len(fit.sky.vector))
    equations.matrix[own, own] += fit.sky.spans**-2.0
    equations.right[own] = 0  # any pull that is left is against a bound
    return equations.given(own, np.arange(len(own), len(equations.right)))


class _Stretch(NamedTuple):
    """The `ellipse` that the data would make of a `round` Gaussian, and how hard they pull."""

    round: Gaussian
    ellipse: Gaussian
    snr: float


def _stretches(fit: Fit) -> list[_Stretch]:
    sky = fit.sky
    rounds = [each for each in sky if isinstance(each, Gaussian) and not each.is_ellipse]
    if not rounds:
        return []
    north, east = sky.coverage.k
    patterns = np.array([north**2 - east**2, 2 * east * north]) / -2
    slopes = np.vstack([patterns * sky.visibilities_of(each) for each in rounds])
    equations = _given_the_sky(fit, slopes)
    found = []
    for number, component in enumerate(rounds):
        own = equations.take(2 * number + np.arange(2))
        stretch = np.linalg.lstsq(own.matrix, own.right)[0]
        snr = float(np.sqrt(abs(stretch @ own.right)))
        found.append(_Stretch(component, _stretched(component, stretch), snr))
    return found


def _at_peaks(fit: Fit, reach: float, centre: Array | None = None) -> list[Gaussian]:
    sky = fit.sky
    centre = sky.brightest.place if centre is None else centre
    pull = fit.likelihood.pull(sky) * np.exp(-1j * centre @ sky.coverage.k)
    found = []
    for size in _MAP_SIZES:
        trial = Gaussian.of(1.0, centre, size * sky.resolution)
        step = max(size / 2, 0.3) * sky.resolution
        dirty = DirtyMap.of(fit.setup.data, pull * trial.profile(sky.coverage.k), step, reach)
        places = centre + dirty.peaks(_PEAKS)[1]
        found += [Gaussian.of(1.0, place, trial.fwhm) for place in places]
    return found


def _beside(component: Component, sky: ComponentSky) -> list[Gaussian]:
    """A map hides what lies close to a component, because that has adjusted to it."""
    offset = max(1.5 * component.sigma, _LEAST_OFFSET * sky.resolution)
    fwhm = FWHM_PER_SIGMA * component.sigma
    places = component.place + offset * np.c_[np.cos(_DIRECTIONS), np.sin(_DIRECTIONS)]
    halo = Gaussian.of(1.0, component.place, 2 * fwhm + offset)
    return [halo, *(Gaussian.of(1.0, place, fwhm / 2) for place in places)]


def _stretched(component: Gaussian, stretch: Array) -> Gaussian:
    """`stretch` is half the difference of the variances, as a vector at twice the angle."""
    variance = component.sigma**2
    excess = np.linalg.norm(stretch)
    major = variance + excess
    ratio = np.sqrt(max(variance - excess, 0) / major)
    angle = np.arctan2(stretch[1], stretch[0]) / 2
    fwhm = FWHM_PER_SIGMA * np.sqrt(major)
    return Gaussian.of(component.flux, component.place, fwhm, ratio, angle, _ALL_FREE)


def _merged(first: Gaussian, second: Gaussian) -> Gaussian:
    """A round one with the flux, the centroid and the mean variance of both."""
    flux = first.flux + second.flux
    share = first.flux / flux
    offset = first.place - second.place
    squared = share * _round_fwhm(first) ** 2 + (1 - share) * _round_fwhm(second) ** 2
    squared += share * (1 - share) * FWHM_PER_SIGMA**2 * (offset @ offset) / 2
    return Gaussian.of(flux, second.place + share * offset, np.sqrt(squared))


def _round_fwhm(component: Gaussian) -> float:
    return component.fwhm * float(np.sqrt((1 + component.ratio**2) / 2))


def _replaced(sky: ComponentSky, old: list[Component], *new: Component) -> ComponentSky:
    return sky.of([*(each for each in sky if each not in old), *new])
