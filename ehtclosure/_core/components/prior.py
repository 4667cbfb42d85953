"""How likely a set of components is before the data are seen, and so its Occam factor.

A jet is a row of knots. They lie about evenly in the log of their distance from the core, and each
in nearly the direction of the next. So a knot close to the core and in line with the others is no
surprise, and needs less evidence than one anywhere else.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.core import find_core
from ehtclosure._core.components.shapes import EAST, FLUX, NORTH, VARIANCE, Gaussian
from ehtclosure._core.components.sky import NEAREST, ComponentSky
from ehtclosure._core.least_squares import NormalEquations

# The logs of the prior odds against one more component, and against an ellipse. Without them, the
# noise would split some components.
_COMPONENT_COST = 0.3
_FAINT_COST = 0.5
_ELLIPSE_COST = 1.0
# For each resolution by which an ellipse is longer than it is wide. Knots are roundish, and
# observers want a jet as a row of them, not as one streak.
_STREAK_COST = 4.0
# For two Gaussians that coincide. Those that overlap much are one knot with substructure.
_OVERLAP_COST = 8.0
# A jet widens, so far from the core, Gaussians this near in proportion count as overlapping too.
_SPREAD = 0.1
_IN_LINE = 0.8  # the share of knots that continue the line of the jet
_BEND = 0.2  # radians, rms, from one knot to the next
_LOG_RANGE = 4.0  # e-folds over which a knot's flux, and its squared size, are spread


def log_occam_factor(sky: ComponentSky, equations: NormalEquations) -> float:
    """The share of the prior that the data leave, by Laplace's method; and the prior odds."""
    spans = _spans(sky)
    scaled = equations.matrix * np.outer(spans, spans) / (2 * np.pi)
    log_det = np.linalg.slogdet(scaled + np.eye(len(scaled)))[1]
    gaussians = [each for each in sky if isinstance(each, Gaussian)]
    core = sky.components[find_core(sky)]
    blurs = [_SPREAD * np.linalg.norm(each.place - core.place) for each in gaussians]
    cost = _COMPONENT_COST * len(sky) + _OVERLAP_COST * np.triu(overlaps(gaussians, blurs), 1).sum()
    fluxes = np.array([each.flux for each in sky])
    cost += _FAINT_COST * np.log(fluxes.max() / fluxes).sum()
    for each in gaussians:
        if each.is_ellipse:
            cost += _ELLIPSE_COST + _STREAK_COST * each.fwhm * (1 - each.ratio) / sky.resolution
    return float(-log_det / 2 - cost)


def overlaps(gaussians: list[Gaussian], blurs: ArrayLike = 0.0) -> Array:
    """The normalised product of each pair of them, taken as round and widened by these σ."""
    places = np.reshape([each.place for each in gaussians], (-1, 2))
    variance = np.array([each.mean_variance for each in gaussians]) + np.square(blurs) + 1e-12
    joint = variance[:, None] + variance
    squared_gaps = np.sum((places[:, None] - places) ** 2, axis=2)
    return 2 * np.sqrt(np.outer(variance, variance)) / joint * np.exp(-squared_gaps / joint / 2)


def _spans(sky: ComponentSky) -> Array:
    """One over the prior's density of each parameter, at its value."""
    nearest = NEAREST * sky.resolution
    spans = []
    for each, density in zip(sky, _place_densities(sky), strict=True):
        own = np.array([parameter.span for parameter in each.parameters(sky.scales, each.place)])
        own[FLUX] = _LOG_RANGE * each.flux
        own[[NORTH, EAST]] = density**-0.5
        if isinstance(each, Gaussian):
            own[VARIANCE] = _LOG_RANGE * (each.sigma**2 + (nearest / 2) ** 2)
        spans.append(own[each.free])
    return np.concatenate(spans)


def _place_densities(sky: ComponentSky) -> Array:
    """The knots expected in a square µas where each lies, if there is one in each e-fold."""
    core = sky.components[find_core(sky)]
    offsets = np.array([each.place - core.place for each in sky]) @ [1, 1j]
    radius = np.hypot(np.abs(offsets), [max(each.sigma, NEAREST * sky.resolution) for each in sky])
    outward = np.argsort(np.abs(offsets))[1:]
    bends = np.angle(offsets[outward[:-1]] * offsets[outward[1:]].conj())
    in_line = np.exp(-0.5 * (bends / _BEND) ** 2) / (np.sqrt(2 * np.pi) * _BEND)
    per_radian = np.full(len(sky), 1 / (2 * np.pi))
    per_radian[outward[:-1]] += _IN_LINE * (in_line - 1 / (2 * np.pi))
    density = per_radian / radius**2
    # The first one's place is the origin, whatever its size.
    density[np.abs(offsets).argmin()] = (2 * np.pi * sky.resolution) ** -2
    return density
