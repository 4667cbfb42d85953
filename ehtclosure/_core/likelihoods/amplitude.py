"""The likelihood of log visibility amplitudes, with the gain amplitudes marginalised."""

from abc import abstractmethod

import numpy as np

from ehtclosure._core.arrays import LOG_TWO_PI, Array
from ehtclosure._core.data.power import floored_power
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import AMPLITUDE, GainGraph
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.loops import Loops
from ehtclosure._core.gains.space import GainSpace
from ehtclosure._core.likelihoods.base import Likelihood


class _LogAmplitudeLikelihood(Likelihood):
    """χ² = rᵀ (S + A Σ_g Aᵀ)⁻¹ r for the residual log amplitudes r.

    With unknown gains this is the χ² of any minimal set of log closure amplitudes with their
    covariance. Do not trust it below S/N of about 3, where log amplitudes are biased and skewed.
    """

    def __init__(self, data: Visibilities, dof: int, log_det_covariance: float) -> None:
        self.measured = np.log(np.abs(data.vis))
        self._row_count, self.dof = len(data), dof
        self._log_normalisation = -0.5 * (dof * LOG_TWO_PI + log_det_covariance)

    def _evaluate(self, model: Array) -> tuple[float, Array]:
        power, reciprocal = floored_power(model)
        chi2, slope = self._quadratic_form(0.5 * np.log(power) - self.measured)
        return chi2, model * (2 * slope * reciprocal)

    @abstractmethod
    def _quadratic_form(self, residual: Array) -> tuple[float, Array]:
        """rᵀ P r and P r."""


class AmplitudeLikelihood(_LogAmplitudeLikelihood):
    """Gains that are independent between time stamps."""

    def __init__(self, data: Visibilities, variance: Array, width: Array) -> None:
        graph = GainGraph(data)
        self.loops = Loops(graph, AMPLITUDE, 1 / variance, width)
        super().__init__(data, self.loops.dof, self.loops.log_det_covariance)

    def _quadratic_form(self, residual: Array) -> tuple[float, Array]:
        closure = self.loops.close(residual)
        weighted = self.loops.weigh(closure)
        return float(closure @ weighted), self.loops.spread(weighted)


class CorrelatedAmplitudeLikelihood(_LogAmplitudeLikelihood):
    """Gains that persist or drift between time stamps."""

    def __init__(self, data: Visibilities, variance: Array, space: GainSpace) -> None:
        self._gains = LinearGains(space, 1 / variance)
        log_det = (
            float(np.log(variance).sum())
            + space.log_det_prior_covariance
            + self._gains.factor.log_det()
            - np.log(4) * space.gauge.odd_parts
        )
        super().__init__(data, len(data) - space.flat_count, log_det)

    def _quadratic_form(self, residual: Array) -> tuple[float, Array]:
        return self._gains.misfit(residual, self._gains.solve(residual))
