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
from ehtclosure._core.inference.target import Potential, TargetDensity
from ehtclosure._core.tuning import sampler as tuned


@dataclass(frozen=True, eq=False)
class Metric:
    """A step z moves the parameters by ``scale * (z − directionsᵀ (shrink * (directions z)))``."""

    scale: Array
    directions: Array
    shrink: Array

    @classmethod
    def at(
        cls,
        target: TargetDensity,
        positions: Sequence[Array],
        count: int,
        rank: int,
        rng: np.random.Generator,
        balanced: bool = False,
    ) -> Metric:
        """For the mean curvature at `positions`, from `count` probes in all.

        If they are spread over the posterior, it can be `balanced` against that spread.
        """
        free = tuned.FREE_CURVATURE if balanced else 1.0
        each = max(round(count / len(positions)), 1)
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
        masses = 1 + curvatures
        if balanced:
            masses, axes = _balanced(curvatures, (np.array(positions) / scale) @ directions.T)
            directions = axes.T @ directions
        shrink = 1 - masses**-0.5
        return cls(scale, directions.astype(np.float32), shrink.astype(np.float32))

    def move(self, origin: Array, step: Array) -> Array:
        return _moved(origin, step, self.scale, self.directions, self.shrink)

    def whitened(self, potential: Potential, origin: Array) -> Potential:
        """`potential` as a function of the step from `origin`."""

        def at(step: Array) -> tuple[float, Array]:
            value, gradient = potential(self.move(origin, step))
            return value, _squeezed(self.scale * gradient, self.directions, self.shrink)

        return at


def _balanced(curvatures: Array, places: Array) -> tuple[Array, Array]:
    """Masses and their axes: the geometric mean of the curvature H and the inverse covariance.

    A stiff direction turns as the image changes, so on average many look stiff that are in fact
    wide. H alone would make a chain crawl along those, and the covariance C alone would need tiny
    steps. The mass M solves M C M = H + C⁻¹. Few `places` leave C near a guess from H.
    """
    offsets, weight = places - places.mean(axis=0), tuned.GUESS_WEIGHT * len(curvatures)
    guess = np.diag(1 / (1 + curvatures * tuned.FREE_CURVATURE / tuned.TURNING_CURVATURE))
    variances, axes = np.linalg.eigh(
        (offsets.T @ offsets + weight * guess) / (len(places) + weight)
    )
    root = axes * np.sqrt(variances)
    stiffness, turn = np.linalg.eigh(root.T * curvatures @ root)
    half = axes / np.sqrt(variances) @ turn * (1 + stiffness) ** 0.25
    return np.linalg.eigh(half @ half.T)


@compiled
def _moved(origin: Array, step: Array, scale: Array, directions: Array, shrink: Array) -> Array:
    return origin + scale * _squeezed(step, directions, shrink)


@compiled
def _squeezed(vector: Array, directions: Array, shrink: Array) -> Array:
    """One direction at a time, so that each is read from memory once."""
    single, removed = vector.astype(np.float32), np.zeros(len(vector), np.float32)
    for row in range(len(shrink)):
        direction = directions[row]
        along = shrink[row] * np.dot(direction, single)
        for k in range(len(single)):
            removed[k] += along * direction[k]
    result = vector.copy()
    for k in range(len(single)):
        result[k] -= removed[k]
    return result
