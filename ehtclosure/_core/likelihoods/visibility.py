"""Likelihoods of the complex visibilities, whose noise is Gaussian at any S/N."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import i0e

from ehtclosure._core.arrays import LOG_TWO_PI, Array
from ehtclosure._core.data.power import floored_power
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.gains.solver import GainSolver
from ehtclosure._core.likelihoods.base import Likelihood


class CalibratedLikelihood(Likelihood):
    """χ² = Σ |V − m|² / σ², for data whose gains are taken as known."""

    def __init__(self, data: Visibilities) -> None:
        self._vis, self._weight = data.vis, data.sigma**-2
        self._row_count, self.dof = len(data), 2 * len(data)
        self._log_normalisation = float(np.log(self._weight / (2 * np.pi)).sum())

    def _evaluate(self, model: Array) -> tuple[float, Array]:
        residual = model - self._vis
        weighted = self._weight * residual
        return float(np.vdot(residual, weighted).real), 2 * weighted


class MarginalVisibilityLikelihood(Likelihood):
    """χ² = min over gains of Σ |V − g_i g_j* m|² / σ² plus the gains' prior.

    The gains sit at a minimum, so the gradient at fixed gains is exact. The log likelihood adds
    the Laplace approximation of the integral over them; an unknown phase is uniform, and an
    unknown log amplitude has unit density. χ² lacks that volume term, and so favours too bright a
    model wherever a station's summed S/N is near 1.
    """

    def __init__(self, data: Visibilities, prior: GainPrior) -> None:
        self._solver = solver = GainSolver(data, prior)
        self._row_count, self.dof = len(data), solver.dof
        self._log_normalisation = float(
            -np.log(2 * np.pi * data.sigma**2).sum()
            - 0.5 * solver.amplitudes.log_det_prior_covariance
            + 0.5 * LOG_TWO_PI * (solver.amplitudes.flat_count - solver.phases.size)
            - np.log(i0e(solver.phase_prior_snr**2)).sum()
        )

    def log_likelihood(self, model: ArrayLike) -> float:
        solution = self._solver.solve(self._checked(model))
        log_det = sum(factor.log_det() for factor in self._solver.curvature(solution))
        return self._log_normalisation - 0.5 * (solution.chi2 + log_det)

    def _evaluate(self, model: Array) -> tuple[float, Array]:
        solution = self._solver.solve(model)
        fit = solution.fit
        slope = (fit.power - fit.in_phase - 1j * fit.quadrature)[: len(model)]
        return solution.chi2, 2 * slope * model * floored_power(model)[1]
