"""The phase and amplitude terms together, compiled for the many evaluations of a sampler.

The mathematics is that of ``phase.py`` and ``amplitude.py``, which the tests hold this to.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import PHASE, GainGraph
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.loops import Loops
from ehtclosure._core.gains.space import GainSpace
from ehtclosure._core.likelihoods.loop_kernels import (
    Rows,
    close,
    loop_arrays,
    loop_misfit,
    rows_of,
    times,
    transposed_times,
)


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
        self._loops = loop_arrays(loops)
        self._weight = 1 / amplitude_variance
        self._gain_matrices = rows_of(space.rows.matrix(space.size)), rows_of(gains.whitening)
        self._factors = gains.factor.factors()
        self.dof = loops.dof, len(data) - space.flat_count
        self.log_det = loops.log_det_covariance + np.log(amplitude_variance).sum()
        self.log_det += space.log_det_prior_covariance + gains.factor.log_det()

    def __call__(self, model: Array) -> tuple[float, float, Array]:
        """χ² of the phases and of the amplitudes, and half their gradient by the model."""
        log_ratio, angle = _polar(model, self._reciprocal)
        phase, by_angle = _phase_term(angle, *self._loops)
        amplitude, by_log = _amplitude_term(
            log_ratio, self._weight, *self._gain_matrices, *self._factors
        )
        return phase, amplitude, _by_model(model, by_log, by_angle)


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
def _phase_term(angle: Array, *loops: Any) -> tuple[float, Array]:
    closure = close(angle, loops[0], loops[1], loops[2])
    return loop_misfit(np.sin(closure), np.cos(closure), len(angle) - 1, *loops)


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
