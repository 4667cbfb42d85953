"""Coordinates that straighten a curved posterior.

The data fix a few functions of the parameters very tightly, such as the size of the source. Those
functions are not linear, so the posterior is a thin, curved sheet, which a metric cannot follow:

    x = y + Σ_k stiff_k · ½ bᵀ Q_k b,        b = along · (y − centre)

This bends the `stiff` directions as a parabola in some others, `along` the sheet. A shear keeps
volumes, so it needs no Jacobian, and a poor fit costs only speed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.inference.target import TargetDensity
from ehtclosure._core.tuning import sampler as tuned


@dataclass(frozen=True, eq=False)
class Shear:
    """The rows of `stiff` and `along` are orthonormal, and `bends` holds each Q."""

    centre: Array
    stiff: Array
    along: Array
    bends: Array

    @classmethod
    def none(cls, size: int) -> Shear:
        return cls(np.zeros(size), np.zeros((0, size)), np.zeros((0, size)), np.zeros((0, 0, 0)))

    @classmethod
    def fitted(
        cls, target: TargetDensity, positions: Sequence[Array], rng: np.random.Generator
    ) -> Shear:
        """From how the sheet's slope changes between `positions`."""
        centre, seed = np.mean(positions, axis=0), rng.integers(2**32)
        # With the same random numbers everywhere, the probes are gradients of the same functions.
        probes = np.array(
            [
                target.curvature_probes(x, tuned.SHEAR_PROBES, np.random.default_rng(seed))
                for x in positions
            ]
        )
        mixtures, strengths, stiff = _leading(probes.mean(axis=0), tuned.SHEAR_RANK)
        gradients = mixtures.T @ probes
        across = gradients @ stiff.T
        # A ridge keeps one odd position, where two functions nearly coincide, from ruling the fit.
        transposed = across.transpose(0, 2, 1) / strengths**2
        normal = transposed @ across + tuned.SHEAR_RIDGE * np.eye(len(stiff))
        slopes = -np.linalg.solve(normal, transposed @ (gradients - across @ stiff))
        slopes -= slopes.mean(axis=0)
        count = min(tuned.SHEAR_FEATURES, len(positions) // 3, target.size - len(stiff))
        along = _leading((slopes * strengths[:, None]).reshape(-1, target.size), count)[2]
        places = (np.array(positions) - centre) @ along.T
        spread = places.T @ places + tuned.SHEAR_RIDGE * len(places) * np.eye(len(along))
        bends = np.linalg.solve(spread, places.T @ (slopes @ along.T).transpose(1, 0, 2))
        return cls(centre, stiff, along, (bends + bends.transpose(0, 2, 1)) / 2)

    def bent(self, straight: Array) -> tuple[Array, Array]:
        """x from y, and the slope of each stiff direction there."""
        return _bent(straight, 0.5, self.centre, self.stiff, self.along, self.bends)

    def straightened(self, position: Array) -> Array:
        """y from x."""
        return _bent(position, -0.5, self.centre, self.stiff, self.along, self.bends)[0]


class Straightened:
    """A `TargetDensity` as a function of y."""

    def __init__(self, target: TargetDensity, shear: Shear) -> None:
        self._target, self._shear, self.size = target, shear, target.size

    def __call__(self, position: Array) -> tuple[float, Array]:
        bent, slopes = self._shear.bent(position)
        value, gradient = self._target(bent)
        return value, _pulled_back(gradient, slopes, self._shear.stiff, self._shear.along)

    def curvature_probes(self, position: Array, count: int, rng: np.random.Generator) -> Array:
        bent, slopes = self._shear.bent(position)
        probes = self._target.curvature_probes(bent, count, rng)
        return probes + probes @ self._shear.stiff.T @ slopes @ self._shear.along


def _leading(matrix: Array, count: int) -> tuple[Array, Array, Array]:
    """The first terms of its singular value decomposition, less any that are only rounding."""
    matrix = matrix.astype(float)
    squares, left = np.linalg.eigh(matrix @ matrix.T)
    first = np.flatnonzero(squares > 1e-9 * (1 + squares[-1]))[::-1][:count]
    values = np.sqrt(squares[first])
    return left[:, first], values, np.ascontiguousarray((left[:, first] / values).T @ matrix)


@compiled
def _bent(
    position: Array, factor: float, centre: Array, stiff: Array, along: Array, bends: Array
) -> tuple[Array, Array]:
    place, moved = np.dot(along, position - centre), position.copy()
    slopes = np.zeros((len(stiff), len(along)))
    for row in range(len(stiff)):
        height = 0.0
        for i in range(len(place)):
            for j in range(len(place)):
                slopes[row, i] += bends[row, i, j] * place[j]
            height += factor * slopes[row, i] * place[i]
        for k in range(len(position)):
            moved[k] += height * stiff[row, k]
    return moved, slopes


@compiled
def _pulled_back(gradient: Array, slopes: Array, stiff: Array, along: Array) -> Array:
    by_place, result = np.dot(np.dot(stiff, gradient), slopes), gradient.copy()
    for row in range(len(along)):
        for k in range(len(gradient)):
            result[k] += by_place[row] * along[row, k]
    return result
