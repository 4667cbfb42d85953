"""Single Gaussian terms, compiled for the many evaluations of ehtim's imagers.

Logarithms and angles stay with numpy, which vectorises them where numba cannot.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.likelihoods.amplitude import AmplitudeLikelihood
from ehtclosure._core.likelihoods.base import Likelihood
from ehtclosure._core.likelihoods.loop_kernels import Rows, close, loop_arrays, loop_misfit
from ehtclosure._core.likelihoods.phase import PhaseLikelihood


def quickened(term: Likelihood) -> Likelihood:
    """The same term, compiled if it is of a kind that can be."""
    return _Quickened(term) if isinstance(term, PhaseLikelihood | AmplitudeLikelihood) else term


class _Quickened(Likelihood):
    def __init__(self, plain: PhaseLikelihood | AmplitudeLikelihood) -> None:
        self._plain, self.dof, self._row_count = plain, plain.dof, len(plain.measured)
        self._log_normalisation = plain._log_normalisation
        self._is_phase, self._loops = isinstance(plain, PhaseLikelihood), loop_arrays(plain.loops)

    def _evaluate(self, model: Array) -> tuple[float, Array]:
        power, ordinary = _power(model)
        if not ordinary:
            return self._plain._evaluate(model)
        measured = self._plain.measured
        if not self._is_phase:
            return _amplitude_term(np.log(power), measured, model, power, *self._loops)
        halves = _half_closures(np.arctan2(model.imag, model.real), measured, *self._loops[:3])
        return _phase_term(np.tan(halves), model, power, *self._loops)


@compiled
def _power(model: Array) -> tuple[Array, bool]:
    """|V|², and whether it is free of nulls and overflows, which need the plain term."""
    power, least, total = np.empty(len(model)), np.inf, 0.0
    for k in range(len(model)):
        power[k] = model[k].real ** 2 + model[k].imag ** 2
        least, total = min(least, power[k]), total + power[k]
    return power, 1e-150 < 1e-28 * total < least < 1e150


@compiled
def _half_closures(
    angle: Array, measured: Array, chords: Array, basis: Array, paths: Rows
) -> Array:
    residual = np.zeros(len(angle) + 1)
    for k in range(len(angle)):
        residual[k] = 0.5 * (angle[k] - measured[k])
    return close(residual, chords, basis, paths)


@compiled
def _phase_term(tangent: Array, model: Array, power: Array, *loops: Any) -> tuple[float, Array]:
    sine, cosine = np.empty(len(tangent)), np.empty(len(tangent))
    for k in range(len(tangent)):
        sine[k] = 2 * tangent[k] / (1 + tangent[k] ** 2)
        cosine[k] = 1 - sine[k] * tangent[k]
    chi2, slope = loop_misfit(sine, cosine, len(model), *loops)
    return chi2, _by_model(model, power, slope, 2j)


@compiled
def _amplitude_term(
    log_power: Array, measured: Array, model: Array, power: Array, *loops: Any
) -> tuple[float, Array]:
    residual = np.zeros(len(model) + 1)
    for k in range(len(model)):
        residual[k] = 0.5 * log_power[k] - measured[k]
    closure = close(residual, loops[0], loops[1], loops[2])
    chi2, slope = loop_misfit(closure, np.ones(len(closure)), len(model), *loops)
    return chi2, _by_model(model, power, slope, 2 + 0j)


@compiled
def _by_model(model: Array, power: Array, slope: Array, direction: complex) -> Array:
    gradient = np.empty(len(model), np.complex128)
    for k in range(len(model)):
        turned, scale = model[k] * direction, slope[k] / power[k]
        gradient[k] = complex(turned.real * scale, turned.imag * scale)
    return gradient
