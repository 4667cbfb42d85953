"""The likelihood of visibility phases, with the gain phases marginalised."""

from typing import Any

import numpy as np

from ehtclosure._core.arrays import LOG_TWO_PI, Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import PHASE, GainGraph
from ehtclosure._core.gains.loops import Loops
from ehtclosure._core.likelihoods import kernels
from ehtclosure._core.likelihoods.base import Likelihood


class PhaseLikelihood(Likelihood):
    """χ² = sᵀ P s + Σ P_ee (1 − cos ψ_e)², with s = sin ψ.

    ψ are the residual closure phases of loops through the strongest baselines, and P is their
    inverse covariance. The form is smooth and 2π-periodic, and departs from the Gaussian ψᵀ P ψ at
    fourth order. The normalisation is the Gaussian one, so it holds while the loops' errors, finite
    prior widths included, are well under a radian. Do not trust it below S/N of about 3.
    """

    def __init__(self, data: Visibilities, variance: Array, width: Array) -> None:
        self.loops = Loops(GainGraph(data), PHASE, 1 / variance, width)
        self._measured, self._arrays = np.angle(data.vis), kernels.loop_arrays(self.loops)
        self._row_count, self.dof, self._zeros = len(data), self.loops.dof, np.zeros(len(data))
        self._log_normalisation = -0.5 * (self.dof * LOG_TWO_PI + self.loops.log_det_covariance)

    def _evaluate(self, model: Array) -> tuple[float, Array]:
        reciprocal = kernels.model_power(model)[1]
        chi2, slope = self.misfit(model)
        return chi2, kernels.by_model(model, reciprocal, self._zeros, slope, 2.0)

    def misfit(self, model: Array) -> tuple[float, Array]:
        """χ², and half its gradient by the phases."""
        # Angles and tangents stay with numpy, which vectorises them where numba cannot.
        angle = np.arctan2(model.imag, model.real)
        tangent = np.tan(0.5 * kernels.close(angle, self._measured, *self._arrays[:3]))
        return _misfit(tangent, len(model), *self._arrays)


@compiled
def _misfit(tangent: Array, rows: int, *loops: Any) -> tuple[float, Array]:
    sine = 2 * tangent / (1 + tangent * tangent)
    return kernels.loop_misfit(sine, sine * tangent, rows, *loops)
