"""Coordinates in which the posterior is nearly a unit normal.

The prior has unit curvature. The data add up to a million times that, but only in a few hundred
directions. Those are found from random vectors whose covariance is the added curvature, gathered
along a chain so that they cover the way the directions turn. The rest is treated as diagonal.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled

_MOST_HURRY = 4.0

Potential = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True, eq=False)
class Metric:
    """A step z moves the normals by ``scale * (z − directionsᵀ (shrink * (directions z)))``."""

    scale: Array
    directions: Array
    shrink: Array
    slow: Array
    hurry: Array

    @classmethod
    def from_pulls(cls, pulls: Array, rank: int) -> Metric:
        pulls = pulls.astype(float) / np.sqrt(len(pulls))
        curvatures, mixtures = np.linalg.eigh(pulls @ pulls.T)
        rank = int(np.clip(np.sum(curvatures > 1), 1, rank))
        stiff = mixtures[:, -rank:].T @ pulls
        rest = np.maximum(np.sum(pulls**2, axis=0) - np.sum(stiff**2, axis=0), 0)
        scale = (1 + rest) ** -0.5
        stiff *= scale
        curvatures, mixtures = np.linalg.eigh(stiff @ stiff.T)
        curvatures = np.maximum(curvatures, 1e-12)
        directions = (mixtures / np.sqrt(curvatures)).T @ stiff
        shrink = 1 - (1 + curvatures) ** -0.5
        directions, shrink = directions.astype(np.float32), shrink.astype(np.float32)
        return cls(scale, directions, shrink, directions[:0], shrink[:0])

    def hurried(self, places: Array, count: int) -> Metric:
        """Move faster along the `count` directions in which `places` spread most widely.

        A curved valley is stiff across, whichever way it runs, so its length looks stiff on average
        too. The spread of a chain shows how long it really is. We meet the two halfway.
        """
        steps = (places - places.mean(axis=0)) / self.scale
        steps += (steps @ self.directions.T * (self.shrink / (1 - self.shrink))) @ self.directions
        _, spreads, slow = np.linalg.svd(steps / np.sqrt(len(steps)), full_matrices=False)
        speed = np.clip(np.sqrt(spreads[:count]), 1, _MOST_HURRY)
        return replace(
            self, slow=slow[:count].astype(np.float32), hurry=(1 - speed).astype(np.float32)
        )

    def move(self, step: Array) -> Array:
        hurried = _squeezed(step, self.slow, self.hurry)
        return self.scale * _squeezed(hurried, self.directions, self.shrink)

    def whitened(self, potential: Potential, origin: Array) -> Potential:
        """`potential` as a function of the step from `origin`."""

        def at(step: Array) -> tuple[float, Array]:
            value, gradient = potential(origin + self.move(step))
            squeezed = _squeezed(self.scale * gradient, self.directions, self.shrink)
            return value, _squeezed(squeezed, self.slow, self.hurry)

        return at


@compiled
def _squeezed(vector: Array, directions: Array, shrink: Array) -> Array:
    """One direction at a time, so that each is read from memory once."""
    single, removed = vector.astype(np.float32), np.zeros(len(vector), np.float32)
    for row in range(len(shrink)):
        direction, along = directions[row], np.float32(0)
        for k in range(len(single)):
            along += direction[k] * single[k]
        along *= shrink[row]
        for k in range(len(single)):
            removed[k] += along * direction[k]
    result = vector.copy()
    for k in range(len(single)):
        result[k] -= removed[k]
    return result
