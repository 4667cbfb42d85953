"""The likelihood of visibility phases, with the gain phases marginalised."""

from functools import cached_property
from typing import Any

import numpy as np

from ehtclosure._core.arrays import LOG_TWO_PI, Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE, GainGraph
from ehtclosure._core.gains.loops import Loops
from ehtclosure._core.likelihoods import kernels
from ehtclosure._core.likelihoods.base import Likelihood

# The radius of a rim, as a share of the model's rms amplitude. In benchmarks/nulls.py, rims of a
# third of this still let the optimiser collapse, and those of ten times it lead it astray.
_RIM = 0.01
# And at most this share of the row's measured amplitude, since a resolved source is truly faint.
_RIM_OF_MEASURED = 0.1


class PhaseLikelihood(Likelihood):
    """χ² = sᵀ P s + Σ P_ee (1 − cos ψ_e)², with s = sin ψ.

    ψ are the residual closure phases of loops through the strongest baselines, and P is their
    inverse covariance. The form is smooth and 2π-periodic, and departs from the Gaussian ψᵀ P ψ at
    fourth order. The normalisation is the Gaussian one, so it holds while the loops' errors, finite
    prior widths included, are well under a radian. Do not trust it below S/N of about 3.

    Near a null of the model a baseline's phase turns at no cost, with a gradient that has no bound.
    Closure amplitudes keep most baselines from there. Those that lie in no loop of amplitudes get a
    small rim about their null instead. Inside it the baseline's unit phasor shrinks to zero, and
    with it the sine and cosine of each loop through it. Outside the rims nothing changes.
    """

    def __init__(self, data: Visibilities, variance: Array, width: Array) -> None:
        self.loops = Loops(GainGraph(data), PHASE, 1 / variance, width)
        self._measured, self._arrays = np.angle(data.vis), kernels.loop_arrays(self.loops)
        self._row_count, self.dof = len(data), self.loops.dof
        self._log_normalisation = -0.5 * (self.dof * LOG_TWO_PI + self.loops.log_det_covariance)
        self._data = data

    @cached_property
    def _rims(self) -> Array:
        """Their squared radii, as shares of the model's summed power, whose scale is free."""
        power = np.abs(self._data.vis) ** 2
        rims = np.minimum(_RIM**2 / len(power), _RIM_OF_MEASURED**2 * power / power.sum())
        return rims * in_no_amplitude_loop(self._data)

    def _evaluate(self, model: Array) -> tuple[float, Array]:
        power, reciprocal = kernels.model_power(model)
        tangent = self._tangent(model)
        return _faded(model, power, reciprocal, tangent, self._rims, *self._arrays)

    def misfit(self, model: Array) -> tuple[float, Array]:
        """χ² with no rims, and half its gradient by the phases."""
        return _misfit(self._tangent(model), len(model), *self._arrays)

    def _tangent(self, model: Array) -> Array:
        """tan(ψ/2). It gives both sin ψ and 1 − cos ψ, in a third of their time."""
        angle = np.arctan2(model.imag, model.real)
        return np.tan(0.5 * kernels.close(angle, self._measured, *self._arrays[:3]))


def in_no_amplitude_loop(data: Visibilities) -> Array:
    graph = GainGraph(data)
    # Where each station sees well over half of the others, every baseline lies in a quadrangle.
    degree = np.bincount(np.r_[graph.first, graph.second])
    is_sparse = np.bincount(graph.group, 2 * degree < np.bincount(graph.group)[graph.group] + 2) > 0
    doubtful = is_sparse[graph.group[graph.first]]
    if doubtful.any():
        few = GainGraph(data.select(doubtful))
        loops = Loops(few, AMPLITUDE, np.ones(doubtful.sum()), np.full(len(data.stations), np.inf))
        doubtful[doubtful] = ~loops.in_a_loop()
    return doubtful


@compiled
def _misfit(tangent: Array, rows: int, *loops: Any) -> tuple[float, Array]:
    sine = 2 * tangent / (1 + tangent * tangent)
    return kernels.loop_misfit(sine, tangent * sine, rows, *loops)[:2]


@compiled
def _faded(
    model: Array, power: Array, reciprocal: Array, tangent: Array, rims: Array, *loops: Any
) -> tuple[float, Array]:
    """χ² with the rims, and its gradient by the model."""
    rows, total = len(model), power.sum()
    by_log = np.zeros(rows + 1)
    inside = np.flatnonzero(power < rims * total)
    if not len(inside):
        chi2, by_angle = _misfit(tangent, rows, *loops)
        return chi2, kernels.by_model(model, reciprocal, by_log, by_angle, 2.0)

    # A phasor's length is x (2 − x), where x is the amplitude over the rim's.
    x = np.sqrt(power[inside] / (rims[inside] * total))
    length = np.ones(rows + 1)
    length[inside] = x * (2 - x)
    chords, basis, (starts, columns, _), _, diagonal, _ = loops
    of_loop = np.empty(len(chords))
    for loop in range(len(chords)):
        of_loop[loop] = length[chords[loop]]
        for k in range(starts[loop], starts[loop + 1]):
            of_loop[loop] *= length[basis[columns[k]]]
    sine = of_loop * 2 * tangent / (1 + tangent * tangent)
    versine = 1 - of_loop + tangent * sine
    chi2, by_angle, weighted = kernels.loop_misfit(sine, versine, rows, *loops)

    by_length = np.zeros(rows + 1)  # half the gradient by its log
    for loop in np.flatnonzero(of_loop < 1):
        pull = weighted[loop] * sine[loop] - diagonal[loop] * versine[loop] * (1 - versine[loop])
        by_length[chords[loop]] += pull
        for k in range(starts[loop], starts[loop + 1]):
            by_length[basis[columns[k]]] += pull
    by_log[inside] = by_length[inside] * (2 - 2 * x) / (2 - x)
    by_log[:rows] -= by_log.sum() / total * power  # the rims grow with the whole model
    return chi2, kernels.by_model(model, reciprocal, by_log, by_angle, 2.0)
