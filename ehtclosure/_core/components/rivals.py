"""The other models that fit about as well, and how their doubt goes into the errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from ehtclosure._core.components.core import find_core
from ehtclosure._core.components.refine import Fit
from ehtclosure._core.components.search import Rival
from ehtclosure._core.components.shapes import Component
from ehtclosure._core.components.sky import NEAREST, ComponentSky

# The log odds are divided by this, since the evidence and its prior are good only to about 2.
_TEMPERATURE = 2.0
_MOST_RIVALS = 5  # each needs draws of its own
_ROUNDS = 3  # of fitting the smooth jet
_NEAR = 0.5  # resolutions, beyond their sizes; further apart, two components are not one knot


class Alternative(NamedTuple):
    """A rival as the errors take it.

    Attributes
    ----------
    share
        How many draws it gets for each of the best fit's own.
    counterparts
        For each component of the best fit, the number of the one that stands for it here, if any.
    """

    fit: Fit
    log_odds: float
    share: float
    counterparts: list[int | None]


def alternatives(fit: Fit, rivals: list[Rival], core: int) -> list[Alternative]:
    """The likeliest of the `rivals`, after the `fit` itself over a smooth jet."""
    close_pairs = _close_pairs(fit.sky)
    rivals = [each for each in rivals if _close_pairs(each.fit.sky) <= close_pairs]
    best = sorted(rivals, key=lambda each: -each.log_odds)[:_MOST_RIVALS]
    odds = np.exp(np.minimum([each.log_odds for each in best], 0) / _TEMPERATURE)
    # Together they get no more draws than the best, since one may have come in several guises.
    shares = (odds / max(odds.sum(), 1)).tolist()
    # Every real jet is smooth between its knots, so that model gets as many draws as the best.
    smooth = _over_a_smooth_jet(fit)
    found = []
    for rival, share in zip(smooth + best, [1.0] * len(smooth) + shares, strict=True):
        numbers = _counterparts(fit.sky, rival.fit.sky, core)
        if numbers[core] is not None:  # or no place could be measured
            found.append(Alternative(*rival, share, numbers))
    return found


def _close_pairs(sky: ComponentSky) -> int:
    """Any point can be parted into such a pair, so that is no rival: it is still one knot."""
    return int(np.sum(pdist([each.place for each in sky]) < NEAREST * sky.resolution))


def _over_a_smooth_jet(fit: Fit) -> list[Rival]:
    """That would take the place of wide knots, so it only widens the errors."""
    is_jet = len(fit.sky) > 1 and all(each.is_free_gaussian for each in fit.sky)
    if not (is_jet and fit.setup.allowed.lumps):
        return []
    return [Rival(fit.allowing(jet=True).refined(_ROUNDS), 0.0)]


def _counterparts(sky: ComponentSky, other: ComponentSky, core: int) -> list[int | None]:
    numbers = [_counterpart(each, other) for each in sky]
    # Of the two parts of a core, the one upstream is the core, though the other may be more alike.
    theirs = find_core(other)
    gap = np.linalg.norm(other.components[theirs].place - sky.components[core].place)
    if core == find_core(sky) and gap < sky.resolution:
        numbers[core] = theirs
    return numbers


def _counterpart(component: Component, sky: ComponentSky) -> int | None:
    """The number of the one in another `sky` that stands for it, or for the most of it."""
    costs = {}
    for number, each in enumerate(sky):
        gap = np.linalg.norm(each.place - component.place)
        size = np.hypot(each.sigma, component.sigma)
        if type(each) is type(component) and gap < 2 * size + _NEAR * sky.resolution:
            scale = np.hypot(component.sigma, _NEAR * sky.resolution / 5)
            costs[number] = (gap / scale) ** 2 + (2 * np.log(each.flux / component.flux)) ** 2
    return min(costs, key=costs.__getitem__, default=None)
