"""The compiled loops of the Gaussian terms. ``phase.py`` and ``amplitude.py`` have their maths."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.data.power import floored_power
from ehtclosure._core.gains.loops import Loops

Rows = tuple[Array, Array, Array]  # a sparse matrix: where each row starts, columns and values


def loop_arrays(loops: Loops) -> tuple[Array, Array, Rows, Array, Array, Rows]:
    """The arguments of `loop_misfit`, which begin with those that `close` ends with."""
    weight, paths, inverse = loops.factors()
    chords, basis = loops.chords.astype(np.uint32), loops.basis.astype(np.uint32)
    return chords, basis, rows_of(paths), weight, loops.precision_diagonal, rows_of(inverse)


def rows_of(matrix: sparse.csr_array) -> Rows:
    # Unsigned, so that the compiled loops need not look for negative indices.
    return matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data


@compiled
def times(matrix: Rows, vector: Array) -> Array:
    starts, columns, values = matrix
    result = np.zeros(len(starts) - 1)
    for row in range(len(result)):
        k, total = starts[row], 0.0
        while k < starts[row + 1]:
            total += values[k] * vector[columns[k]]
            k += np.uint64(1)
        result[row] = total
    return result


@compiled
def transposed_times(matrix: Rows, vector: Array, size: int) -> Array:
    starts, columns, values = matrix
    result = np.zeros(size)
    for row in range(len(vector)):
        for k in range(starts[row], starts[row + 1]):
            result[columns[k]] += values[k] * vector[row]
    return result


@compiled
def close(values: Array, measured: Array, chords: Array, basis: Array, paths: Rows) -> Array:
    """ψ, the sums of `values` less `measured` around the loops."""
    residual = np.zeros(len(values) + 1)  # a loop through a gain's prior reads the last zero
    for k in range(len(values)):
        residual[k] = values[k] - measured[k]
    on_basis = np.empty(len(basis))
    for k in range(len(basis)):
        on_basis[k] = residual[basis[k]]
    closure = times(paths, on_basis)
    for k in range(len(chords)):
        closure[k] = residual[chords[k]] - closure[k]
    return closure


@compiled
def loop_misfit(
    sine: Array,
    versine: Array,
    row_count: int,
    chords: Array,
    basis: Array,
    paths: Rows,
    weight: Array,
    diagonal: Array,
    inverse: Rows,
) -> tuple[float, Array, Array]:
    """χ², half its gradient by the residuals, and P s. For log amplitudes, give ψ and zeros."""
    slope = np.empty(len(chords))
    for k in range(len(chords)):
        slope[k] = weight[k] * sine[k]
    absorbed = times(paths, times(inverse, transposed_times(paths, slope, len(basis))))
    chi2, by_row, weighted = 0.0, np.zeros(row_count + 1), np.empty(len(chords))
    for k in range(len(chords)):
        weighted[k] = weight[k] * (sine[k] - absorbed[k])
        chi2 += sine[k] * weighted[k] + diagonal[k] * versine[k] ** 2
        slope[k] = weighted[k] * (1 - versine[k]) + diagonal[k] * versine[k] * sine[k]
        by_row[chords[k]] = slope[k]
    on_basis = transposed_times(paths, slope, len(basis))
    for k in range(len(basis)):
        by_row[basis[k]] = -on_basis[k]
    return chi2, by_row, weighted


def model_power(model: Array) -> tuple[Array, Array]:
    """`floored_power`, quicker for a model with no null and no overflow."""
    power, reciprocal, ordinary = _power(model)
    return (power, reciprocal) if ordinary else floored_power(model)


@compiled
def _power(model: Array) -> tuple[Array, Array, bool]:
    power, least, total = np.empty(len(model)), np.inf, 0.0
    for k in range(len(model)):
        power[k] = model[k].real ** 2 + model[k].imag ** 2
        least, total = min(least, power[k]), total + power[k]
    return power, 1 / power, 1e-150 < 1e-28 * total < least < 1e150


@compiled
def by_model(
    model: Array, reciprocal: Array, by_log: Array, by_angle: Array, scale: float
) -> Array:
    """`scale` times the gradient by V, from those by log |V| and by its phase."""
    gradient = np.empty(len(model), np.complex128)
    for k in range(len(model)):
        factor = scale * reciprocal[k]
        gradient[k] = model[k] * complex(factor * by_log[k], factor * by_angle[k])
    return gradient


@compiled
def banded_misfit(
    residual: Array,
    weight: Array,
    design: Rows,
    whitening: Rows,
    band: Array,
    coupling: Array,
    corner: Array,
) -> tuple[float, Array]:
    """`LinearGains.solve` and `LinearGains.misfit` in one pass."""
    slope = np.empty(len(residual))
    for k in range(len(slope)):
        slope[k] = weight[k] * residual[k]
    gains = transposed_times(design, slope, len(band) + len(corner))
    _solve(band, coupling, corner, gains)
    absorbed, chi2 = times(design, gains), 0.0
    for innovation in times(whitening, gains):
        chi2 += innovation**2
    for k in range(len(slope)):
        left = residual[k] - absorbed[k]
        slope[k] = weight[k] * left
        chi2 += slope[k] * left
    return chi2, slope


@compiled
def _solve(band: Array, coupling: Array, corner: Array, values: Array) -> None:
    """`Cholesky.solve`, in place."""
    inner, depth = band.shape
    reduced = values[inner:].copy()
    for row in range(len(corner)):
        reduced[row] -= np.dot(coupling[row], values[:inner])
    for k in range(inner):
        solved = values[k] = values[k] / band[k, 0]
        column, later = band[k, 1:], values[k + 1 :]
        for below in range(min(depth, inner - k) - 1):
            later[below] -= column[below] * solved
    for k in range(inner - 1, -1, -1):
        column, later, total = band[k, 1:], values[k + 1 :], 0.0
        for below in range(min(depth, inner - k) - 1):
            total += column[below] * later[below]
        values[k] = (values[k] - total) / band[k, 0]
    for row in range(len(corner)):
        outer = 0.0
        for k in range(len(corner)):
            outer += corner[row, k] * reduced[k]
        values[inner + row] = outer
        for k in range(inner):
            values[k] -= coupling[row, k] * outer
