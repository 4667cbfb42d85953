"""The likelihood of log visibility amplitudes, with the gain amplitudes marginalised."""

from abc import abstractmethod
from typing import Any

import numpy as np

from ehtclosure._core.arrays import LOG_TWO_PI, Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import AMPLITUDE, GainGraph
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.loops import Loops
from ehtclosure._core.gains.space import GainSpace
from ehtclosure._core.likelihoods import kernels
from ehtclosure._core.likelihoods.base import Likelihood


class _LogAmplitudeLikelihood(Likelihood):
    """χ² = rᵀ (S + A Σ_g Aᵀ)⁻¹ r for the residual log amplitudes r.

    With unknown gains this is the χ² of any minimal set of log closure amplitudes with their
    covariance. Do not trust it below S/N of about 3, where log amplitudes are biased and skewed.
    """

    def __init__(self, data: Visibilities, dof: int, log_det_covariance: float) -> None:
        self.log_det_covariance = log_det_covariance
        self._measured = np.log(np.abs(data.vis))
        self._row_count, self.dof, self._zeros = len(data), dof, np.zeros(max(len(data), dof))
        self._log_normalisation = -0.5 * (dof * LOG_TWO_PI + log_det_covariance)

    def _evaluate(self, model: Array) -> tuple[float, Array]:
        power, reciprocal = kernels.model_power(model)
        chi2, slope = self.misfit(0.5 * np.log(power))
        return chi2, kernels.by_model(model, reciprocal, slope, self._zeros, 2.0)

    @abstractmethod
    def misfit(self, log_amplitude: Array) -> tuple[float, Array]:
        """rᵀ P r and P r, where P is the inverse covariance."""


class AmplitudeLikelihood(_LogAmplitudeLikelihood):
    """Gains that are independent between time stamps."""

    def __init__(self, data: Visibilities, variance: Array, width: Array) -> None:
        loops = Loops(GainGraph(data), AMPLITUDE, 1 / variance, width)
        self._arrays = kernels.loop_arrays(loops)
        super().__init__(data, loops.dof, loops.log_det_covariance)

    def misfit(self, log_amplitude: Array) -> tuple[float, Array]:
        return _misfit(log_amplitude, self._measured, self._zeros, *self._arrays)


@compiled
def _misfit(model: Array, measured: Array, zeros: Array, *loops: Any) -> tuple[float, Array]:
    closure = kernels.close(model, measured, loops[0], loops[1], loops[2])
    return kernels.loop_misfit(closure, zeros, len(model), *loops)[:2]


class GainCovariance:
    """The `Covariance` of log amplitudes under gains that persist or drift, solved as a band."""

    def __init__(self, space: GainSpace, variance: Array) -> None:
        self.gains = gains = LinearGains(space, 1 / variance)
        matrices = map(kernels.rows_of, (gains.design, gains.whitening))
        self._arrays: tuple[Any, ...] = gains.weight, *matrices, *gains.factor.factors()
        self.log_det = (
            float(np.log(variance).sum())
            + space.log_det_prior_covariance
            + gains.factor.log_det()
            - np.log(4) * space.gauge.odd_parts
        )

    def misfit(self, residual: Array) -> tuple[float, Array]:
        return kernels.banded_misfit(residual, *self._arrays)


class CorrelatedAmplitudeLikelihood(_LogAmplitudeLikelihood):
    """Gains that persist or drift between time stamps."""

    def __init__(self, data: Visibilities, variance: Array, space: GainSpace) -> None:
        self.covariance = GainCovariance(space, variance)
        self.gains = self.covariance.gains
        super().__init__(data, len(data) - space.flat_count, self.covariance.log_det)

    def misfit(self, log_amplitude: Array) -> tuple[float, Array]:
        return self.covariance.misfit(log_amplitude - self._measured)
