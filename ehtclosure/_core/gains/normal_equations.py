"""Normal equations that are banded, apart from a few dense border columns.

Gains ordered by time couple only to neighbouring time stamps, which gives the band. Offsets that
last a whole track form the border. Factoring, solving and error bars are all linear in time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve, lapack, solve_triangular

from ehtclosure._core.arrays import Array
from ehtclosure._errors import InputError

_SINGULAR = (
    "the gain equations are numerically singular; "
    "write an unknown gain as inf rather than as a very large width"
)


@dataclass(frozen=True, eq=False)
class Design:
    """A matrix with few entries in each row: (rows, k) column numbers, −1 for none, and values."""

    columns: Array
    values: Array

    def take(self, rows: Array) -> Design:
        return Design(self.columns[rows], self.values[rows])

    def renumber(self, new_column: Array) -> Design:
        return Design(np.append(new_column, -1)[self.columns], self.values)

    def matrix(self, column_count: int) -> sparse.csr_array:
        present = self.columns >= 0
        starts = np.append(0, np.cumsum(present.sum(axis=1)))
        entries = self.values[present], self.columns[present], starts
        return sparse.csr_array(entries, shape=(len(present), column_count))


Product = tuple[Design, Design]


class NormalMatrix:
    """The pattern of Σ Aᵀ diag(h) B + RᵀR, to be filled with new weights h many times.

    Parameters
    ----------
    products
        Pairs (A, B). A pair of different designs stands for itself plus its transpose.
    prior
        R, the square root of the prior precision.
    size, border
        The number of unknowns, and how many of the last ones are dense.
    """

    def __init__(
        self, products: Sequence[Product], prior: Design, size: int, border: int = 0
    ) -> None:
        self.size, self.border, self.inner = size, border, size - border
        row, column, value, source, count = _lower_entries([*products, (prior, prior)])
        in_band = row < self.inner
        self.depth = int((row - column)[in_band].max(initial=0)) + 1
        self._band_length = self.inner * self.depth
        position = np.where(
            in_band,
            column * self.depth + row - column,
            self._band_length + (row - self.inner) * size + column,
        )
        starts = np.searchsorted(source, np.arange(count + 1))
        shape = self._band_length + border * size, count
        self._fill = sparse.csc_array((value, position, starts), shape=shape)
        self._prior_weights = np.ones(len(prior.columns))

    def assemble(self, weights: Sequence[Array]) -> tuple[Array, Array]:
        """The band, as (column, distance below the diagonal), and the border rows."""
        flat = self._fill @ np.concatenate([*weights, self._prior_weights])
        band = flat[: self._band_length].reshape(self.inner, self.depth)
        return band, flat[self._band_length :].reshape(self.border, self.size)

    def factor(self, weights: Sequence[Array]) -> Cholesky:
        band, border = self.assemble(weights)
        return Cholesky(band, border)


class Cholesky:
    """A factored normal matrix. It overwrites `band`.

    Where the matrix is not positive definite, ``repair(band, column)`` may replace the independent
    block that holds that column, and return the block's first column.
    """

    def __init__(
        self, band: Array, border: Array, repair: Callable[[Array, int], int] | None = None
    ) -> None:
        self._band, self._inner = band, len(band)
        self._blocks: dict[int, Array] = {}
        start, repaired = 0, -1
        while start < len(band) and (
            failed := lapack.dpbtrf(band[start:].T, lower=1, overwrite_ab=1)[1]
        ):
            start = repair(band, start + failed - 1) if repair else repaired
            if start == repaired:
                raise InputError(_SINGULAR)
            repaired = start
        self._has_border = len(border) > 0
        if self._has_border:
            self._coupling = self._solve_band(border[:, : self._inner].T)
            schur = border[:, self._inner :] - border[:, : self._inner] @ self._coupling
            try:
                self._corner = cho_factor(schur, lower=True)
            except np.linalg.LinAlgError:
                raise InputError(_SINGULAR) from None

    def solve(self, right_side: Array) -> Array:
        inner = self._solve_band(right_side[: self._inner])
        if not self._has_border:
            return inner
        reduced = right_side[self._inner :] - (right_side[: self._inner].T @ self._coupling).T
        outer = cho_solve(self._corner, reduced, check_finite=False)
        return np.concatenate([inner - self._coupling @ outer, outer])

    def half_solve(self, right_side: Array) -> Array:
        """L⁻¹ b, where M = L Lᵀ."""
        inner = self._half_solve_band(right_side[: self._inner], "N")
        if not self._has_border:
            return inner
        reduced = right_side[self._inner :] - self._coupling.T @ right_side[: self._inner]
        return np.concatenate([inner, self._corner_root @ reduced])

    def half_solve_transposed(self, right_side: Array) -> Array:
        """L⁻ᵀ b. It turns standard normals into a draw with covariance M⁻¹."""
        inner = self._half_solve_band(right_side[: self._inner], "T")
        if not self._has_border:
            return inner
        outer = right_side[self._inner :] @ self._corner_root
        return np.concatenate([inner - self._coupling @ outer, outer])

    def factors(self) -> tuple[Array, Array, Array]:
        """The band's factor, the band's solution for each border row, and the inverse corner."""
        if not self._has_border:
            return self._band, np.empty((0, self._inner)), np.empty((0, 0))
        corner = cho_solve(self._corner, np.eye(self._coupling.shape[1]))
        return self._band, np.ascontiguousarray(self._coupling.T), np.ascontiguousarray(corner)

    def log_det(self) -> float:
        corner = np.log(np.diag(self._corner[0])).sum() if self._has_border else 0.0
        return 2 * float(np.log(self._band[:, 0]).sum() + corner)

    def covariance(self, left: Design, right: Design) -> Array:
        """The diagonal of left · M⁻¹ · rightᵀ, cheap while a row's entries lie close together."""
        a, b = left.columns[:, :, None], right.columns[:, None, :]
        low, high = np.minimum(a, b), np.maximum(a, b)
        inside = (low >= 0) & (high < self._inner)
        depth = max(self._band.shape[1], int((high - low)[inside].max(initial=0)))
        if depth not in self._blocks:
            self._blocks[depth] = self._inverse_blocks(depth)
        blocks = self._blocks[depth]
        block, column = np.divmod(low[inside], depth)
        entries = np.zeros(low.shape)
        entries[inside] = blocks[block, high[inside] - block * depth, column]
        result = np.einsum("ra,rab,rb->r", left.values, entries, right.values)
        if self._has_border:
            reach = np.vstack([-self._coupling, np.eye(self._coupling.shape[1])])
            ends = [side.matrix(len(reach)) @ reach for side in (left, right)]
            result += np.einsum("rk,kr->r", ends[0], cho_solve(self._corner, ends[1].T))
        return result

    @cached_property
    def _corner_root(self) -> Array:
        return solve_triangular(self._corner[0], np.eye(len(self._corner[0])), lower=True)

    def _half_solve_band(self, right_side: Array, transpose: str) -> Array:
        if not right_side.size:  # LAPACK's wrapper would write past an empty array
            return right_side
        return lapack.dtbtrs(self._band.T, right_side, uplo="L", trans=transpose)[0]

    def _solve_band(self, right_side: Array) -> Array:
        if not right_side.size:
            return right_side
        return lapack.dpbtrs(self._band.T, right_side, lower=1)[0]

    def _inverse_blocks(self, depth: int) -> Array:
        """Each diagonal block of the band's inverse, stacked on the block below it."""
        count = -(-self._inner // depth)
        padded = np.zeros((count * depth, depth))
        padded[: self._inner, : self._band.shape[1]] = self._band
        padded[self._inner :, 0] = 1.0
        column = np.arange(depth)[:, None]
        factor = np.zeros((count, 2 * depth, depth))
        factor[:, column + np.arange(depth), column] = padded.reshape(count, depth, depth)
        root = np.linalg.inv(factor[:, :depth])
        own, carried = root.transpose(0, 2, 1) @ root, factor[:, depth:] @ root
        blocks = np.empty_like(factor)
        later = np.zeros((depth, depth))
        for k in reversed(range(count)):
            blocks[k, depth:] = below = -later @ carried[k]
            blocks[k, :depth] = later = own[k] - carried[k].T @ below
        return blocks


def _lower_entries(products: Sequence[Product]) -> tuple[Array, Array, Array, Array, int]:
    """Row, column, coefficient and weight number of every term on or below the diagonal."""
    found = []
    count = 0
    for left, right in products:
        a, b = left.columns[:, :, None], right.columns[:, None, :]
        wanted = (b >= 0) & (a >= b if left is right else a >= 0)
        source, i, j = np.nonzero(wanted)
        a, b = left.columns[source, i], right.columns[source, j]
        value = left.values[source, i] * right.values[source, j]
        found.append((np.maximum(a, b), np.minimum(a, b), value, source + count))
        count += len(wanted)
    row, column, value, source = map(np.concatenate, zip(*found, strict=True))
    return row, column, value, source, count
