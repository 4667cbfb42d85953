"""The smooth emission between the knots of a jet, as linear terms.

It is a cone that opens from the core and follows the components. Its brightness, its width and its
side may change with each e-fold of distance, but not so fast that it could stand for a knot.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.core import find_core
from ehtclosure._core.components.sky import NEAREST, ComponentSky

# Distances are in e-folds.
_OPENING = 0.15  # its σ over the distance; MOJAVE's median jet is 21° wide at half maximum
_STEP = 0.2  # between the Gaussians that it is made of, which then blend
_SMOOTHNESS = 0.8  # of its brightness and of its direction
_BEYOND = 0.4  # the outermost component


class Cone(NamedTuple):
    """The `logs` of the distances of its Gaussians, and the unit vectors that point to them.

    Its terms change over `smoothness` e-folds.
    """

    logs: Array
    directions: Array
    smoothness: float = _SMOOTHNESS

    @classmethod
    def along(cls, places: Array, fluxes: Array, nearest: float, farthest: float) -> Cone:
        """Components at these `places` from the core; or empty, if none is within those limits."""
        offsets = places @ [1, 1j]
        is_near = (nearest < np.abs(offsets)) & (np.abs(offsets) < farthest)
        directions = np.sqrt(fluxes) * np.exp(1j * np.angle(offsets)) * is_near
        is_downstream = (directions * directions.sum().conj()).real > 0
        if not is_downstream.any():
            return cls(np.empty(0), np.empty((0, 2)))
        of_knots = np.log(np.abs(offsets[is_downstream]))
        logs = np.arange(np.log(nearest), of_knots.max() + _BEYOND, _STEP)
        angle = np.angle(_bumps(logs, of_knots, _SMOOTHNESS).T @ directions[is_downstream])
        return cls(logs, np.c_[np.cos(angle), np.sin(angle)])

    @property
    def is_brightness(self) -> Array:
        """Which of its terms add flux. The others move it aside, or widen it."""
        count = len(self.terms(np.zeros((2, 1))))
        return np.arange(count) < count // 3

    def flux(self, values: Array) -> float:
        """Of these `values` of its terms."""
        return float(values @ self.terms(np.zeros((2, 1)))[:, 0].real)

    def terms(self, k: Array) -> Array:
        """As (term, row), for a core at the origin. The first is the whole cone, with unit flux."""
        logs = self.logs
        if not len(logs):
            return np.empty((0, k.shape[1]))
        sigma = _OPENING * np.exp(logs)[:, None]
        across = sigma * (self.directions @ [k[1], -k[0]])
        phase = (np.exp(logs)[:, None] * self.directions) @ k
        gaussians = np.exp(np.maximum(-0.5 * sigma**2 * np.sum(k**2, axis=0), -50) + 1j * phase)

        middles = np.arange(logs[0], logs[-1] + self.smoothness, 2 * self.smoothness)
        local = _bumps(logs, middles, self.smoothness)
        shares = np.vstack([np.ones(len(logs)), local]) / len(logs)
        moved = shares @ (1j * across * gaussians)
        widened = shares @ (across**2 * gaussians)
        return np.vstack([shares @ gaussians, moved, widened])


def smooth_jet(sky: ComponentSky) -> Array:
    """The terms of the `Cone` along a sky's components. A lone component has none."""
    core = sky.components[find_core(sky)]
    places = np.array([each.place - core.place for each in sky])
    fluxes = np.array([each.flux for each in sky])
    # Further out than the widest fringe, the baselines could not see a cone.
    cone = Cone.along(places, fluxes, NEAREST * sky.resolution, sky.scales.most_fwhm)
    return cone.terms(sky.coverage.k) * np.exp(1j * core.place @ sky.coverage.k)


def _bumps(logs: Array, middles: Array, width: float) -> Array:
    """A bell curve about each of the `middles`, as (middle, log)."""
    return np.exp(-0.5 * ((logs - middles[:, None]) / width) ** 2)
