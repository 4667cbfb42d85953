"""The phase and amplitude terms, compiled for the many evaluations of a sampler or an imager.

The mathematics is that of ``phase.py`` and ``amplitude.py``, which the tests hold this to.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import PHASE, GainGraph
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.loops import Loops
from ehtclosure._core.gains.space import GainSpace
from ehtclosure._core.likelihoods.amplitude import AmplitudeLikelihood
from ehtclosure._core.likelihoods.base import Likelihood
from ehtclosure._core.likelihoods.phase import PhaseLikelihood

Rows = tuple[Array, Array, Array]  # a sparse matrix: where each row starts, columns and values

_FEW_ROWS = 1500


class FusedTerms:
    """`log_det` is that of the covariance, up to a constant that no variance or width changes."""

    def __init__(
        self,
        data: Visibilities,
        phase_variance: Array,
        phase_width: Array,
        amplitude_variance: Array,
        space: GainSpace,
    ) -> None:
        self.loops = loops = Loops(GainGraph(data), PHASE, 1 / phase_variance, phase_width)
        self.gains = gains = LinearGains(space, 1 / amplitude_variance)
        self._reciprocal = 1 / data.vis
        self._loops = _arrays(loops)
        self._weight = 1 / amplitude_variance
        self._gain_matrices = _rows(space.rows.matrix(space.size)), _rows(gains.whitening)
        self._factors = gains.factor.factors()
        self.dof = loops.dof, len(data) - space.flat_count
        self.log_det = loops.log_det_covariance + np.log(amplitude_variance).sum()
        self.log_det += space.log_det_prior_covariance + gains.factor.log_det()

    def __call__(self, model: Array) -> tuple[float, float, Array]:
        """χ² of the phases and of the amplitudes, and half their gradient by the model."""
        log_ratio, angle = _polar(model, self._reciprocal)
        phase, by_angle = _loop_term(angle, True, *self._loops)
        amplitude, by_log = _amplitude_term(
            log_ratio, self._weight, *self._gain_matrices, *self._factors
        )
        return phase, amplitude, _by_model(model, by_log, by_angle)


class _CompiledTerm(Likelihood):
    def __init__(self, plain: PhaseLikelihood | AmplitudeLikelihood) -> None:
        self._plain, self.dof, self._row_count = plain, plain.dof, len(plain.measured)
        self._log_normalisation = plain._log_normalisation
        self._arguments = plain.measured, isinstance(plain, PhaseLikelihood), *_arrays(plain.loops)

    def _evaluate(self, model: Array) -> tuple[float, Array]:
        chi2, gradient = _single_term(model, *self._arguments)
        return (chi2, gradient) if len(gradient) else self._plain._evaluate(model)


def quickened(term: Likelihood) -> Likelihood:
    """The same term, compiled if it is so small that numpy's overhead would be most of its cost."""
    if isinstance(term, PhaseLikelihood | AmplitudeLikelihood) and len(term.measured) < _FEW_ROWS:
        return _CompiledTerm(term)
    return term


def _arrays(loops: Loops) -> tuple[Array, Array, Array, Array, Rows, Rows]:
    weight, paths, inverse = loops.factors()
    return loops.chords, loops.basis, weight, loops.precision_diagonal, _rows(paths), _rows(inverse)


def _rows(matrix: sparse.csr_array) -> Rows:
    # Unsigned, so that the compiled loops need not look for negative indices.
    return matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data


@compiled
def _times(matrix: Rows, vector: Array) -> Array:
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
def _transposed_times(matrix: Rows, vector: Array, size: int) -> Array:
    starts, columns, values = matrix
    result = np.zeros(size)
    for row in range(len(vector)):
        for k in range(starts[row], starts[row + 1]):
            result[columns[k]] += values[k] * vector[row]
    return result


@compiled
def _polar(model: Array, reciprocal: Array) -> tuple[Array, Array]:
    """Log amplitudes and phases of model over data. The phases end with the priors' zero."""
    log_ratio, angle = np.empty(len(model)), np.zeros(len(model) + 1)
    for k in range(len(model)):
        ratio = model[k] * reciprocal[k]
        log_ratio[k] = 0.5 * math.log(ratio.real**2 + ratio.imag**2 + 1e-300)
        angle[k] = math.atan2(ratio.imag, ratio.real)
    return log_ratio, angle


@compiled
def _by_model(model: Array, by_log: Array, by_angle: Array) -> Array:
    gradient = np.empty_like(model)
    for k in range(len(model)):
        scale = 1 / (model[k].real ** 2 + model[k].imag ** 2 + 1e-300)
        gradient[k] = model[k] * complex(scale * by_log[k], scale * by_angle[k])
    return gradient


@compiled
def _loop_term(
    angle: Array,
    periodic: bool,
    chords: Array,
    basis: Array,
    weight: Array,
    diagonal: Array,
    paths: Rows,
    inverse: Rows,
) -> tuple[float, Array]:
    """χ² and half its gradient, for phases or, if not `periodic`, for log amplitudes."""
    on_basis = np.empty(len(basis))
    for k in range(len(basis)):
        on_basis[k] = angle[basis[k]]
    sine, cosine, slope = _times(paths, on_basis), np.empty(len(chords)), np.empty(len(chords))
    for k in range(len(chords)):
        closure = angle[chords[k]] - sine[k]
        sine[k], cosine[k] = (math.sin(closure), math.cos(closure)) if periodic else (closure, 1.0)
        slope[k] = weight[k] * sine[k]
    absorbed = _times(paths, _times(inverse, _transposed_times(paths, slope, len(basis))))
    chi2, by_angle = 0.0, np.zeros(len(angle))
    for k in range(len(chords)):
        weighted, versine = weight[k] * (sine[k] - absorbed[k]), 1 - cosine[k]
        chi2 += sine[k] * weighted + diagonal[k] * versine**2
        slope[k] = weighted * cosine[k] + diagonal[k] * versine * sine[k]
        by_angle[chords[k]] = slope[k]
    on_basis = _transposed_times(paths, slope, len(basis))
    for k in range(len(basis)):
        by_angle[basis[k]] = -on_basis[k]
    return chi2, by_angle


@compiled
def _single_term(
    model: Array,
    measured: Array,
    periodic: bool,
    chords: Array,
    basis: Array,
    weight: Array,
    diagonal: Array,
    paths: Rows,
    inverse: Rows,
) -> tuple[float, Array]:
    """It gives no gradient for a model with a null or an overflow; those need the plain term."""
    residual, power = np.zeros(len(model) + 1), np.empty(len(model))
    least, total = np.inf, 0.0
    for k in range(len(model)):
        power[k] = model[k].real ** 2 + model[k].imag ** 2
        own = math.atan2(model[k].imag, model[k].real) if periodic else 0.5 * math.log(power[k])
        residual[k], least, total = own - measured[k], min(least, power[k]), total + power[k]
    if not 1e-150 < 1e-28 * total < least < 1e150:
        return 0.0, np.empty(0, np.complex128)
    chi2, slope = _loop_term(residual, periodic, chords, basis, weight, diagonal, paths, inverse)
    gradient = np.empty(len(model), np.complex128)
    for k in range(len(model)):
        gradient[k] = model[k] * (2j if periodic else 2 + 0j) * (slope[k] / power[k])
    return chi2, gradient


@compiled
def _amplitude_term(
    residual: Array,
    weight: Array,
    design: Rows,
    whitening: Rows,
    band: Array,
    coupling: Array,
    corner: Array,
) -> tuple[float, Array]:
    slope = np.empty(len(residual))
    for k in range(len(slope)):
        slope[k] = weight[k] * residual[k]
    gains = _transposed_times(design, slope, len(band) + len(corner))
    _solve(band, coupling, corner, gains)
    absorbed, chi2 = _times(design, gains), 0.0
    for innovation in _times(whitening, gains):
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
        total = 0.0
        for k in range(inner):
            total += coupling[row, k] * values[k]
        reduced[row] -= total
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
