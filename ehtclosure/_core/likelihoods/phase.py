"""The likelihood of visibility phases, with the gain phases marginalised."""

import numpy as np

from ehtclosure._core.arrays import LOG_TWO_PI, Array, sine_and_versine
from ehtclosure._core.data.power import floored_power
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import PHASE, GainGraph
from ehtclosure._core.gains.loops import Loops
from ehtclosure._core.likelihoods.base import Likelihood


class PhaseLikelihood(Likelihood):
    """χ² = sᵀ P s + Σ P_ee (1 − cos ψ_e)², with s = sin ψ.

    ψ are the residual closure phases of loops through the strongest baselines, and P is their
    inverse covariance. The form is smooth and 2π-periodic, and departs from the Gaussian ψᵀ P ψ at
    fourth order. The normalisation is the Gaussian one, so it holds while the loops' errors, finite
    prior widths included, are well under a radian. Do not trust it below S/N of about 3.
    """

    def __init__(self, data: Visibilities, variance: Array, width: Array) -> None:
        graph = GainGraph(data)
        self.loops = Loops(graph, PHASE, 1 / variance, width)
        self.measured = np.angle(data.vis)
        self._row_count, self.dof = len(data), self.loops.dof
        self._log_normalisation = -0.5 * (self.dof * LOG_TWO_PI + self.loops.log_det_covariance)

    def _evaluate(self, model: Array) -> tuple[float, Array]:
        loops = self.loops
        reciprocal = floored_power(model)[1]
        residual = np.arctan2(model.imag, model.real) - self.measured
        sine, versine = sine_and_versine(loops.close(residual))
        weighted_sine = loops.weigh(sine)
        weighted_versine = loops.precision_diagonal * versine
        slope = loops.spread(weighted_sine * (1 - versine) + weighted_versine * sine)
        chi2 = sine @ weighted_sine + versine @ weighted_versine
        return float(chi2), model * (2j * (slope * reciprocal))
