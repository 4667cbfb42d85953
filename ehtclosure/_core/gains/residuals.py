"""What self-calibration leaves of the data, and how a small change of the model would fit that.

To first order the gains are linear, so least squares for the model can marginalise them. With X the
change of each row in sigmas and H the part of it that gains can take up, the normal matrix is
XᵀX − HᵀH. This holds at any S/N, since the complex residuals are Gaussian.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.gains.solver import GainSolver
from ehtclosure._core.gains.space import linear_phase_space

_LEAST_WEIGHT = 1e-6  # keeps a gain solvable that only nulls of the model touch


class Changes(NamedTuple):
    """Some changes of the model, a row for each: X, with its real parts first, and H."""

    whitened: Array
    absorbed: Array

    def products(self, other: Changes) -> Array:
        """The normal matrix between ours and the `other` ones."""
        return self.whitened @ other.whitened.T - self.absorbed @ other.absorbed.T


class Residuals:
    """The residuals of `data` against `model` times the gains that fit best."""

    def __init__(self, data: Visibilities, prior: GainPrior, model: Array) -> None:
        solver = GainSolver(data, prior)
        solution = solver.solve(model)
        self.data = data
        self.chi2 = solution.chi2
        self.gains = solver.baseline_gains(solution)
        expected = self.gains * model
        per_sigma = np.exp(-1j * np.angle(expected)) / data.sigma
        self.values = (data.vis - expected) * per_sigma
        self._per_jansky = self.gains * per_sigma
        self._snr = np.abs(expected) / data.sigma
        weight = np.maximum(self._snr**2, _LEAST_WEIGHT)
        self._spaces = solver.amplitudes, linear_phase_space(data, solver.widths["phase"])
        self._linear = [LinearGains(space, weight) for space in self._spaces]

    @property
    def gain_count(self) -> float:
        """How many gains the data have determined. One that its prior holds counts for less."""
        pairs = zip(self._spaces, self._linear, strict=True)
        counts = [gains.weight @ gains.factor.covariance(s.rows, s.rows) for s, gains in pairs]
        return float(np.sum(counts))

    @property
    def weight(self) -> Array:
        """The natural weight of each calibrated row, in 1/Jy²."""
        return np.abs(self._per_jansky) ** 2

    @property
    def weighted(self) -> Array:
        """Each calibrated residual in Jy, times its `weight`."""
        return self._per_jansky.conj() * self.values

    def changes(self, visibilities: Array) -> Changes:
        """From the visibilities of each change, as (change, row)."""
        whitened = visibilities * self._per_jansky
        parts = whitened.real, whitened.imag
        absorbed = [
            gains.factor.half_solve(gains.design_transposed @ (self._snr * part).T).T
            for gains, part in zip(self._linear, parts, strict=True)
        ]
        return Changes(np.hstack(parts), np.hstack(absorbed))

    def slopes(self, changes: Changes) -> Array:
        """How fast each change lowers χ²/2."""
        return changes.whitened @ np.r_[self.values.real, self.values.imag]
