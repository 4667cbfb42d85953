"""Regularised maximum-likelihood imaging on log pixels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from ehtclosure._core.arrays import Array
from ehtclosure._core.fourier.nufft import FourierOperator
from ehtclosure._core.likelihoods.base import Likelihood
from ehtclosure._core.sky.regularisers import Regularisers

# ehtim keeps 50 steps, which would cost several times as much as our whole objective.
_REMEMBERED_STEPS = 10
_STOP = 1e-7
_FAINT = 0.01  # of the peak
# No pixel of a trial step may exceed the total flux by more e-folds than this.
_BRIGHTEST = 30.0

WeightedTerms = Sequence[tuple[Likelihood, float]]


@dataclass(frozen=True, eq=False)
class Objective:
    """Σ weight · χ²/dof plus the regularisers, as in ehtim's ``Imager``.

    `fixed` are the visibilities of any emission that is not fitted.
    """

    operator: FourierOperator
    terms: WeightedTerms
    regularisers: Regularisers
    fixed: Array | float = 0.0

    def __call__(self, flat_log_pixels: Array) -> tuple[float, Array]:
        ceiling = np.log(self.regularisers.flux) + _BRIGHTEST
        log_pixels = np.minimum(flat_log_pixels, ceiling).reshape(self.operator.shape)
        pixels = np.exp(log_pixels)
        value, gradient = self.regularisers.evaluate(pixels, log_pixels)
        model = self.operator.forward(pixels) + self.fixed
        pull = np.zeros_like(model)
        for term, weight in self.terms:
            chi2, slope = term.chi2_and_gradient(model)
            value += weight * chi2 / term.dof
            pull += weight / term.dof * slope
        return value, (gradient.ravel() + self.operator.adjoint(pull)) * pixels.ravel()

    def minimise(self, start: Array, iterations: int) -> Array:
        options = {"maxiter": iterations, "maxcor": _REMEMBERED_STEPS, "ftol": _STOP, "gtol": 0}
        log_start = np.log(np.maximum(start, 1e-30 * start.max())).ravel()
        # The curvature in a log pixel grows with its brightness. Steps scaled to even that out
        # reach in 200 iterations what plain log pixels reach in 2000, and leave no speckle.
        scale = (start.ravel() / start.max() + _FAINT) ** -0.5

        def scaled(step: Array) -> tuple[float, Array]:
            value, gradient = self(log_start + scale * step)
            return value, scale * gradient

        step = minimize(scaled, 0 * scale, jac=True, method="L-BFGS-B", options=options).x
        return np.exp(log_start + scale * step).reshape(start.shape)
