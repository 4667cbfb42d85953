"""Noise as a sum of covariances.

An error that enters the data linearly, and has a normal prior, need not be solved for. It only adds
a covariance, and the likelihood of the residuals r stays normal:

    −2 log L = rᵀ C⁻¹ r + log det C,        C = diagonal + Σ U Λ⁻¹ Uᵀ

Each U says how some unknowns reach the rows, and Λ is the inverse of their prior covariance.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy import linalg

from ehtclosure._core.arrays import Array


class Covariance(Protocol):
    """The covariance C of some real residuals, with the logarithm of its determinant."""

    log_det: float

    def misfit(self, residual: Array) -> tuple[float, Array]:
        """χ² = rᵀ C⁻¹ r, and half its gradient, C⁻¹ r."""


class Marginalised:
    """A `base` covariance plus U Λ⁻¹ Uᵀ, for a real `design` U, by Woodbury's identity.

    The base keeps its own fast solver. The rest costs the rows times the unknowns, and setting it
    up costs the cube of the unknowns. That suits a few hundred of them.

    Attributes
    ----------
    weighted_design
        The base's inverse times U.
    """

    def __init__(
        self, base: Covariance, weighted_design: Array, matrix: Array, precision: Array
    ) -> None:
        """`matrix` is Uᵀ times the `weighted_design`."""
        self._base = base
        self.weighted_design = weighted_design
        prior_root = linalg.cholesky(precision, check_finite=False)
        self._root = linalg.cholesky(precision + matrix)
        growth = np.diag(self._root) / np.diag(prior_root)
        self.log_det = base.log_det + 2 * float(np.log(growth).sum())

    def misfit(self, residual: Array) -> tuple[float, Array]:
        chi2, weighted = self._base.misfit(residual)
        explained = self.explained(residual)
        return chi2 - float(residual @ explained), weighted - explained

    def explained(self, residual: Array) -> Array:
        """The part of the base's C⁻¹ r that the unknowns take away."""
        return self.weighted_design @ self.unknowns(residual)

    def explained_products(self, columns: Array) -> Array:
        """Xᵀ times what is `explained` of X, for many `columns` X at once."""
        pulls = self.weighted_design.T @ columns
        half = linalg.solve_triangular(self._root, pulls, trans="T", check_finite=False)
        return half.T @ half

    def variances(self) -> Array:
        """Those of the unknowns' posterior."""
        inverse = linalg.lapack.dtrtri(self._root)[0] if len(self._root) else self._root
        return np.einsum("ij,ij->i", inverse, inverse)

    def unknowns(self, residual: Array, rng: np.random.Generator | None = None) -> Array:
        """Their best values; or with `rng`, a draw from their posterior."""
        pull = self.weighted_design.T @ residual
        if rng:
            pull = pull + self._root.T @ rng.standard_normal(len(pull))
        return self._solve(pull)

    def _solve(self, right: Array) -> Array:
        return linalg.cho_solve((self._root, False), right, check_finite=False)
