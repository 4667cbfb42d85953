"""Gains that are linear in the residuals, as log amplitudes are."""

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.space import GainSpace


class LinearGains:
    """The Gaussian posterior of the unknowns of a `GainSpace`, given baseline residuals."""

    def __init__(self, space: GainSpace, weight: Array) -> None:
        self._weight = weight
        self._design = space.rows.matrix(space.size)
        self._design_transposed = self._design.T
        self.whitening = space.prior.matrix(space.size)
        self.factor = space.normal_matrix().factor([weight])

    def solve(self, residual: Array) -> Array:
        return self.factor.solve(self._design_transposed @ (self._weight * residual))

    def misfit(self, residual: Array, unknowns: Array) -> tuple[float, Array]:
        """χ² with the prior's share, and the weighted residuals that the gains leave."""
        left = residual - self._design @ unknowns
        innovation = self.whitening @ unknowns
        # A sum of squares at its minimum, so rounding in the solve enters only at second order.
        return float(left @ (self._weight * left) + innovation @ innovation), self._weight * left
