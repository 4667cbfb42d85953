"""Coordinates in which no direction of the posterior is much stiffer than the rest.

The prior has unit curvature. The data add up to a million times that, but only in a few hundred
directions. Those are found from curvature probes, which are gathered
along a chain so that they cover the way the directions turn. The rest is treated as diagonal.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.inference.target import Potential, Target


@dataclass(frozen=True, eq=False)
class Metric:
    """A step z moves the parameters by ``scale * (z − directionsᵀ (shrink * (directions z)))``."""

    scale: Array
    directions: Array
    shrink: Array

    @classmethod
    def at(
        cls,
        target: Target,
        positions: Sequence[Array],
        count: int,
        rank: int,
        rng: np.random.Generator,
        free: float = 1.0,
    ) -> Metric:
        """For the mean curvature at `positions`, from `count` probes in all.

        Curvature up to `free` is left as it is. The stiff directions turn as the image changes, so
        a chain meets that much in any case, and slowing them further only slows it down.
        """
        each = -(-count // len(positions))
        probes = np.vstack([target.curvature_probes(x, each, rng) for x in positions])
        probes = probes.astype(float) / np.sqrt(free * len(probes))
        curvatures, mixtures = np.linalg.eigh(probes @ probes.T)
        rank = int(np.clip(np.sum(curvatures > 1), 1, rank))
        stiff = mixtures[:, -rank:].T @ probes
        rest = np.maximum(np.sum(probes**2, axis=0) - np.sum(stiff**2, axis=0), 0)
        scale = (1 + rest) ** -0.5
        stiff *= scale
        curvatures, mixtures = np.linalg.eigh(stiff @ stiff.T)
        curvatures = np.maximum(curvatures, 1e-12)
        directions = (mixtures / np.sqrt(curvatures)).T @ stiff
        shrink = 1 - (1 + curvatures) ** -0.5
        return cls(scale, directions.astype(np.float32), shrink.astype(np.float32))

    def move(self, step: Array) -> Array:
        return self.scale * _squeezed(step, self.directions, self.shrink)

    def whitened(self, potential: Potential, origin: Array) -> Potential:
        """`potential` as a function of the step from `origin`."""

        def at(step: Array) -> tuple[float, Array]:
            value, gradient = potential(origin + self.move(step))
            return value, _squeezed(self.scale * gradient, self.directions, self.shrink)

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
