"""Noise as a sum of covariances.

An error that enters the data linearly, and has a normal prior, need not be solved for. It only adds
a covariance, and the likelihood of the residuals r stays normal:

    −2 log L = rᵀ C⁻¹ r + log det C,        C = diagonal + Σ U Λ⁻¹ Uᵀ

Each U says how some unknowns reach the rows, and Λ is the inverse of their prior covariance. Few
unknowns make a term of low rank. Unknowns that drift in time have a banded Λ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from ehtclosure._core.arrays import Array, label_rows, value_per_label


class Covariance(Protocol):
    """The covariance C of some real residuals, with the logarithm of its determinant."""

    log_det: float

    def misfit(self, residual: Array) -> tuple[float, Array]:
        """χ² = rᵀ C⁻¹ r, and half its gradient, C⁻¹ r."""


class Diagonal:
    """Independent errors."""

    def __init__(self, variance: Array) -> None:
        self._weight = 1 / variance
        self.log_det = float(np.log(variance).sum())

    def misfit(self, residual: Array) -> tuple[float, Array]:
        weighted = self._weight * residual
        return float(residual @ weighted), weighted


@dataclass(frozen=True, eq=False)
class LinearErrors:
    """Errors that multiply each row's visibility by exp(U a), for real unknowns a.

    Attributes
    ----------
    design
        U, as (row, unknown). Its real part changes the log amplitude, and its imaginary part the
        phase.
    precision
        Λ, the inverse of the unknowns' prior covariance.
    """

    design: Array
    precision: Array

    @classmethod
    def low_rank(cls, design: Array) -> LinearErrors:
        """Each column of `design` is an independent error of one standard deviation."""
        return cls(design, np.eye(design.shape[1]))

    @classmethod
    def drifting(cls, size: Array, series: Array, hours: Array, timescale: float) -> LinearErrors:
        """Each row has an error of rms `size`, which is complex.

        Rows with the same label in `series` are correlated as exp(−lag / `timescale`). So each
        unknown depends only on the one before it, and Λ has a single band beside its diagonal.
        """
        unknown = label_rows(series, hours)
        count = unknown.max() + 1
        design = np.zeros((len(unknown), count), complex)
        design[np.arange(len(unknown)), unknown] = size

        continues = np.diff(value_per_label(unknown, series)) == 0
        lag = np.where(continues, np.diff(value_per_label(unknown, hours)), np.inf)
        kept = np.exp(-lag / timescale)
        innovation = np.sqrt(1 - np.r_[0, kept] ** 2)
        whitening = (np.eye(count) - np.diag(kept, -1)) / innovation[:, None]
        return cls(design, whitening.T @ whitening)

    @classmethod
    def summed(cls, terms: Sequence[LinearErrors]) -> LinearErrors:
        design = np.hstack([term.design for term in terms])
        return cls(design, linalg.block_diag(*(term.precision for term in terms)))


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
        self._prior_root = linalg.cholesky(precision, check_finite=False)
        self._root = linalg.cholesky(precision + matrix)
        growth = np.diag(self._root) / np.diag(self._prior_root)
        self.log_det = base.log_det + 2 * float(np.log(growth).sum())

    @classmethod
    def of(cls, base: Covariance, design: Array, precision: Array) -> Marginalised:
        columns = np.ascontiguousarray(design.T)
        weighted = np.column_stack([base.misfit(column)[1] for column in columns])
        return cls(base, weighted, design.T @ weighted, precision)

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

    def absorbed(self, pulls: Array, rng: np.random.Generator) -> Array:
        """The unknowns that some random gradients g would move, given Uᵀ g in each column.

        If g has the base's inverse for its covariance, then g less `weighted_design` times these
        has the inverse of the sum.
        """
        return self._solve(pulls + self._prior_root.T @ rng.standard_normal(pulls.shape))

    def _solve(self, right: Array) -> Array:
        return linalg.cho_solve((self._root, False), right, check_finite=False)
