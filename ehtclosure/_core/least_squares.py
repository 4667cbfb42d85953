"""Linear least squares from its normal equations, with bounds and a choice of the unknowns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import nnls

from ehtclosure._core.arrays import Array

_RIDGE = 1e-9  # of each diagonal element, for unknowns that do exactly the same


class NormalEquations(NamedTuple):
    """χ²/2 = ½ xᵀ `matrix` x − `right` · x, plus a constant."""

    matrix: Array
    right: Array

    def take(self, unknowns: Array) -> NormalEquations:
        """With all others held at 0."""
        return NormalEquations(self.matrix[np.ix_(unknowns, unknowns)], self.right[unknowns])

    def given(self, fitted: Array, wanted: Array) -> NormalEquations:
        """Those of the `wanted` unknowns, once the `fitted` ones are solved for."""
        upper = self.take(fitted)._factor()
        coupling = linalg.solve_triangular(upper, self.matrix[np.ix_(fitted, wanted)], trans="T")
        half = linalg.solve_triangular(upper, self.right[fitted], trans="T")
        matrix, right = self.take(wanted)
        return NormalEquations(matrix - coupling.T @ coupling, right - coupling.T @ half)

    def covariance(self) -> Array:
        return linalg.cho_solve((self._factor(), False), np.eye(len(self.right)))

    def scatter(self, count: int, rng: np.random.Generator) -> Array:
        """So many draws with that `covariance`, a row for each."""
        normals = rng.standard_normal((len(self.right), count))
        return linalg.solve_triangular(self._factor(), normals).T

    def solve_above(self, lowest: Array) -> Array:
        upper = self._factor()
        unit = 1 / np.linalg.norm(upper, axis=0)
        target = linalg.solve_triangular(upper, self.right - self.matrix @ lowest, trans="T")
        return lowest + unit * nnls(upper * unit, target, maxiter=30 * len(unit))[0]

    def forward_selection(self, thresholds: Array) -> Array:
        """Unknowns one by one, while any passes its threshold in sigmas, given the earlier."""
        matrix, right = self.matrix.copy(), self.right.copy()
        least = _RIDGE * np.diag(matrix).max(initial=0) + 1e-300
        chosen: list[int] = []
        while len(chosen) < len(right):
            excess = right / np.sqrt(np.maximum(np.diag(matrix), least)) / thresholds
            excess[chosen] = 0
            best = int(excess.argmax())
            if excess[best] < 1:
                break
            chosen.append(best)
            share = matrix[best] / matrix[best, best]
            right -= share * right[best]
            matrix -= np.outer(share, matrix[best])
        return np.array(chosen, int)

    def _factor(self) -> Array:
        return linalg.cholesky(self.matrix + np.diag(_RIDGE * np.abs(np.diag(self.matrix)) + 1e-12))


def backward_elimination(values: Array, covariance: Array, thresholds: Array) -> Array:
    """Unknowns to set to 0 one by one, until all the others are over their thresholds in sigmas."""
    removed: list[int] = []
    while len(removed) < len(values):
        excess = values / np.sqrt(np.maximum(np.diag(covariance), 1e-300)) / thresholds
        excess[removed] = np.inf
        worst = int(excess.argmin())
        if excess[worst] >= 1:
            break
        removed.append(worst)
        share = covariance[worst] / covariance[worst, worst]
        values = values - share * values[worst]
        covariance = covariance - np.outer(share, covariance[worst])
    return np.array(removed, int)
