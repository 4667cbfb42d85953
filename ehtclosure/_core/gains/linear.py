"""Gains that are linear in the residuals, as log amplitudes are."""

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.space import GainSpace


class LinearGains:
    """The Gaussian posterior of the unknowns of a `GainSpace`, given baseline residuals."""

    def __init__(self, space: GainSpace, weight: Array) -> None:
        self.weight = weight
        self.design = space.design
        self.design_transposed = self.design.T
        self.whitening = space.whitening
        self.whitening_transposed = self.whitening.T
        self.size = space.size
        self.factor = space.normal_matrix.factor([weight])

    def solve(self, residual: Array) -> Array:
        return self.factor.solve(self.design_transposed @ (self.weight * residual))

    def misfit(self, residual: Array, unknowns: Array) -> tuple[float, Array]:
        """χ² with the prior's share, and the weighted residuals that the gains leave."""
        left = residual - self.design @ unknowns
        innovation = self.whitening @ unknowns
        # A sum of squares at its minimum, so rounding in the solve enters only at second order.
        return float(left @ (self.weight * left) + innovation @ innovation), self.weight * left

    def scatter(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Two sets of `count` random columns.

        The first has the posterior covariance of the unknowns. The second has for its covariance
        the precision of the residuals, with the gains marginalised.
        """
        weight = self.weight[:, None]
        pull = rng.standard_normal((len(weight), count)) * np.sqrt(weight)
        forcing = self.whitening_transposed @ rng.standard_normal((self.whitening.shape[0], count))
        unknowns = self.factor.solve(self.design_transposed @ pull + forcing)
        return unknowns, pull - weight * (self.design @ unknowns)
