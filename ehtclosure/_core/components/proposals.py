"""Skies that differ from a fit by one component, with the most promising first."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.core import core_first
from ehtclosure._core.components.prior import overlaps
from ehtclosure._core.components.refine import Fit
from ehtclosure._core.components.shapes import FLUX, Component, Gaussian
from ehtclosure._core.components.sky import NEAREST, ComponentSky
from ehtclosure._core.fourier.dirty_map import DirtyMap
from ehtclosure._core.least_squares import NormalEquations
from ehtclosure._core.sky.images import FWHM_PER_SIGMA

_MAP_SIZES = 0.3, 1.0, 3.0  # FWHMs in resolutions; any knot shows at 0.8 of its S/N in one of them
_PEAKS = 4  # of each map
_DIRECTIONS = np.linspace(0, 2 * np.pi, 6, endpoint=False)
_CLOSE = 20.0  # resolutions; short baselines alone place a far component to within this
_PART = 0.6  # of a round knot's size, for each of the two that it is split into
_GREATER = 0.6  # share of its flux; equal parts would start on a saddle
_PULL = 2.0  # sigmas; a weaker one shows no direction
_OTHER_WAY = 0.5  # the sine of the angle between two splits that end in different fits
# Overlaps at which Gaussians form a row: 1.3 FWHMs apart; and at any distance, since the first
# circles of a thin ellipse need not touch.
_TOUCHING = 0.1, -1.0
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
    """With one Gaussian as two that have its moments; the nearest the core first.

    An ellipse parts along its axis. A round one parts along the jet; and also the way that the data
    would stretch it, if they pull hard. A long beam hides a neighbour along its own axis best, and
    that is then the way of the pull.
    """
    sky = fit.sky
    core, *knots = (sky.components[number] for number in core_first(sky))
    stretches = {each.round: each for each in _stretches(fit)}
    found = []
    for each in (core, *knots):
        if not isinstance(each, Gaussian):
            continue
        angles = [each.angle] * each.is_ellipse
        if knots and not each.is_ellipse:
            north, east = (knots[0] if each is core else each).place - core.place
            angles.append(np.arctan2(east, north))
        if (stretch := stretches.get(each)) and (stretch.snr > _PULL or not knots):
            turn = stretch.ellipse.angle - np.array(angles)
            angles += [stretch.ellipse.angle] * bool(np.all(np.abs(np.sin(turn)) > _OTHER_WAY))
        found += [_replaced(sky, [each], *_parts(each, angle, sky)) for angle in angles]
    return found


def reductions(fit: Fit) -> list[ComponentSky]:
    """With one component removed, or two merged into one; the smallest changes first."""
    sky = fit.sky
    if len(sky) == 1:
        return []
    # Without the brightest, nothing is near the model that the likelihood is linear about.
    others = [each for each in sky if each is not sky.brightest]
    changes: list[tuple[list[Component], list[Component]]] = [([each], []) for each in others]
    changes += [(list(pair), [_made_round(_merged(pair))]) for pair in _neighbours(sky)]
    differences = [
        sum(map(sky.visibilities_of, new)) - sum(map(sky.visibilities_of, old))
        for old, new in changes
    ]
    cost = np.diag(fit.likelihood.equations_along(sky, np.array(differences)).matrix)
    return [_replaced(sky, changes[k][0], *changes[k][1]) for k in np.argsort(cost)]


def rows_as_ellipses(fit: Fit) -> list[ComponentSky]:
    """With each row of overlapping Gaussians as one ellipse that has their moments."""
    gaussians = [each for each in fit.sky if isinstance(each, Gaussian)]
    rows = []
    for least in _TOUCHING:
        labels = connected_components(overlaps(gaussians) > least)[1]
        rows += [(*itertools.compress(gaussians, labels == label),) for label in np.unique(labels)]
    return [_replaced(fit.sky, [*row], _merged(row)) for row in dict.fromkeys(rows) if len(row) > 1]


def circles(fit: Fit) -> list[ComponentSky]:
    """With one ellipse made round."""
    found = (each for each in fit.sky if isinstance(each, Gaussian) and each.is_ellipse)
    return [_replaced(fit.sky, [each], _made_round(each)) for each in found]


def _parts(knot: Gaussian, angle: float, sky: ComponentSky) -> list[Gaussian]:
    """Two along this `angle`, of which the first lies further back and has the greater flux."""
    own = knot.sigma * min(knot.ratio, _PART)
    gap = max(2 * np.sqrt(knot.sigma**2 - own**2), NEAREST * sky.resolution)
    step = gap * np.array([np.cos(angle), np.sin(angle)])
    return [
        Gaussian.of(share * knot.flux, knot.place + side * (1 - share) * step, FWHM_PER_SIGMA * own)
        for share, side in ((_GREATER, -1), (1 - _GREATER, 1))
    ]


def _neighbours(sky: ComponentSky) -> Iterator[tuple[Gaussian, Gaussian]]:
    gaussians = [each for each in sky if isinstance(each, Gaussian)]
    for first, second in itertools.combinations(gaussians, 2):
        if np.linalg.norm(first.place - second.place) < first.fwhm + second.fwhm + sky.resolution:
            yield first, second


def _merged(parts: Sequence[Gaussian]) -> Gaussian:
    """The ellipse with the flux, the centroid and the second moments of all these."""
    fluxes = [each.flux for each in parts]
    place = np.average([each.place for each in parts], axis=0, weights=fluxes)
    moments = [each.covariance + np.outer(each.place - place, each.place - place) for each in parts]
    (minor, major), axes = np.linalg.eigh(np.average(moments, axis=0, weights=fluxes))
    ratio = np.sqrt(max(minor, 0) / major) if major else 1.0
    angle = np.arctan2(axes[1, 1], axes[0, 1])
    return Gaussian.of(sum(fluxes), place, FWHM_PER_SIGMA * np.sqrt(major), ratio, angle, _ALL_FREE)


def _made_round(ellipse: Gaussian) -> Gaussian:
    fwhm = FWHM_PER_SIGMA * np.sqrt(ellipse.mean_variance)
    return Gaussian.of(ellipse.flux, ellipse.place, fwhm)


def _given_the_sky(fit: Fit, slopes: Array) -> NormalEquations:
    """The equations of further unknowns with these `slopes`, once the sky's own have adjusted."""
    equations = fit.likelihood.equations_along(fit.sky, np.vstack([fit.sky.slopes, slopes]))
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
    offset = max(1.5 * component.sigma, NEAREST * sky.resolution)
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


def _replaced(sky: ComponentSky, old: list[Component], *new: Component) -> ComponentSky:
    return sky.of([*(each for each in sky if each not in old), *new])
