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
    """

    def __init__(self, base: Covariance, design: Array, matrix: Array, widths: Array) -> None:
        """`matrix` is Uᵀ B⁻¹ U for the base B. The unknowns have independent priors of `widths`."""
        self._base = base
        self._design = design
        self._root = linalg.cholesky(matrix + np.diag(widths**-2.0), check_finite=False)
        self.log_det = base.log_det + 2 * float(np.log(np.diag(self._root) * widths).sum())

    def misfit(self, residual: Array) -> tuple[float, Array]:
        weighted = self._base.misfit(residual - self._design @ self.unknowns(residual))[1]
        return float(residual @ weighted), weighted

    def explained_products(self, weighted: Array) -> Array:
        """Xᵀ (B⁻¹ − C⁻¹) X for many columns X at once, given the `weighted` ones, B⁻¹ X."""
        pulls = self._design.T @ weighted
        half = linalg.solve_triangular(self._root, pulls, trans="T", check_finite=False)
        return half.T @ half

    def variances(self) -> Array:
        """Those of the unknowns' posterior."""
        inverse = linalg.lapack.dtrtri(self._root)[0] if len(self._root) else self._root
        return np.einsum("ij,ij->i", inverse, inverse)

    def unknowns(self, residual: Array, rng: np.random.Generator | None = None) -> Array:
        """Their best values; or with `rng`, a draw from their posterior."""
        pull = self._design.T @ self._base.misfit(residual)[1]
        if rng:
            pull = pull + self._root.T @ rng.standard_normal(len(pull))
        return linalg.cho_solve((self._root, False), pull, check_finite=False)
