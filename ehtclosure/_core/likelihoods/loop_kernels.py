"""`Loops`' products, compiled. The mathematics is that of ``phase.py`` and ``amplitude.py``."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.gains.loops import Loops

Rows = tuple[Array, Array, Array]  # a sparse matrix: where each row starts, columns and values


def loop_arrays(loops: Loops) -> tuple[Array, Array, Rows, Array, Array, Rows]:
    """The arguments of `loop_misfit`, which begin with those of `close`."""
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
def close(residual: Array, chords: Array, basis: Array, paths: Rows) -> Array:
    """ψ, from residuals that end with the priors' zero."""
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
    cosine: Array,
    row_count: int,
    chords: Array,
    basis: Array,
    paths: Rows,
    weight: Array,
    diagonal: Array,
    inverse: Rows,
) -> tuple[float, Array]:
    """χ² and half its gradient by the residuals. For log amplitudes, give ψ and ones."""
    slope = np.empty(len(chords))
    for k in range(len(chords)):
        slope[k] = weight[k] * sine[k]
    absorbed = times(paths, times(inverse, transposed_times(paths, slope, len(basis))))
    chi2, by_row = 0.0, np.zeros(row_count + 1)
    for k in range(len(chords)):
        weighted, versine = weight[k] * (sine[k] - absorbed[k]), 1 - cosine[k]
        chi2 += sine[k] * weighted + diagonal[k] * versine**2
        slope[k] = weighted * cosine[k] + diagonal[k] * versine * sine[k]
        by_row[chords[k]] = slope[k]
    on_basis = transposed_times(paths, slope, len(basis))
    for k in range(len(basis)):
        by_row[basis[k]] = -on_basis[k]
    return chi2, by_row
