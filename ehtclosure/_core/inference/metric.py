"""Coordinates in which the posterior is nearly a unit normal.

The prior has unit curvature. The data add up to a million times that, but only in a few hundred
directions. Those are found from curvature probes, which are gathered
along a chain so that they cover the way the directions turn. The rest is treated as diagonal.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.inference.target import Potential, Target
from ehtclosure._core.tuning.sampler import MOST_RESCALING


@dataclass(frozen=True, eq=False)
class Metric:
    """A linear map from a step z, of unit size in all directions, to a change of the parameters.

    z is stretched along the `slow` directions, shrunk along the stiff `directions`, and then
    multiplied by the diagonal `scale`. `stretch` and `shrink` are the shares taken off.
    """

    scale: Array
    directions: Array
    shrink: Array
    slow: Array
    stretch: Array

    @classmethod
    def at(
        cls,
        target: Target,
        positions: Sequence[Array],
        count: int,
        rank: int,
        rng: np.random.Generator,
    ) -> Metric:
        """For the mean curvature at `positions`, from `count` probes in all."""
        each = -(-count // len(positions))
        probes = np.vstack([target.curvature_probes(x, each, rng) for x in positions])
        probes = probes.astype(float) / np.sqrt(len(probes))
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
        directions, shrink = directions.astype(np.float32), shrink.astype(np.float32)
        return cls(scale, directions, shrink, directions[:0], shrink[:0])

    def rescaled(self, positions: Array, count: int) -> Metric:
        """Move faster along the `count` directions in which `positions` spread most widely.

        A curved valley is stiff across, whichever way it runs, so its length looks stiff on average
        too. The spread of a chain shows how long it really is. We meet the two halfway.
        """
        steps = (positions - positions.mean(axis=0)) / self.scale
        steps += (steps @ self.directions.T * (self.shrink / (1 - self.shrink))) @ self.directions
        _, spreads, slow = np.linalg.svd(steps / np.sqrt(len(steps)), full_matrices=False)
        speed = np.clip(np.sqrt(spreads[:count]), 1, MOST_RESCALING)
        return replace(
            self, slow=slow[:count].astype(np.float32), stretch=(1 - speed).astype(np.float32)
        )

    def move(self, step: Array) -> Array:
        stretched = _squeezed(step, self.slow, self.stretch)
        return self.scale * _squeezed(stretched, self.directions, self.shrink)

    def whitened(self, potential: Potential, origin: Array) -> Potential:
        """`potential` as a function of the step from `origin`."""

        def at(step: Array) -> tuple[float, Array]:
            value, gradient = potential(origin + self.move(step))
            squeezed = _squeezed(self.scale * gradient, self.directions, self.shrink)
            return value, _squeezed(squeezed, self.slow, self.stretch)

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
