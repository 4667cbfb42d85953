"""What every likelihood offers, and how it reads model visibilities."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from ehtclosure._core.arrays import Array
from ehtclosure._errors import InputError


class Likelihood(ABC):
    """The likelihood of fixed data, as a function of model visibilities, one for each data row.

    Attributes
    ----------
    dof
        Degrees of freedom: the expectation of χ² at the true model.
    """

    dof: int
    _row_count: int
    _log_normalisation: float

    def chi2(self, model: ArrayLike) -> float:
        """χ², not divided by `dof`."""
        return self.chi2_and_gradient(model)[0]

    def gradient(self, model: ArrayLike) -> Array:
        """∂χ²/∂Re V + i ∂χ²/∂Im V, for each model visibility V."""
        return self.chi2_and_gradient(model)[1]

    def chi2_and_gradient(self, model: ArrayLike) -> tuple[float, Array]:
        """Both, for the cost of one."""
        return self._evaluate(self._checked(model))

    def log_likelihood(self, model: ArrayLike) -> float:
        """The natural log of the normalised density of the data."""
        return self._log_normalisation - 0.5 * self.chi2(model)

    def _checked(self, model: ArrayLike) -> Array:
        values = np.asarray(model, dtype=complex)
        if values.shape != (self._row_count,):
            raise InputError(
                f"the model has shape {values.shape}; it needs one visibility for each of the "
                f"{self._row_count} data rows"
            )
        return values

    @abstractmethod
    def _evaluate(self, model: Array) -> tuple[float, Array]: ...


class OnRows(Likelihood):
    """A likelihood of some of the rows that takes, and differentiates, a model of all of them."""

    def __init__(self, inner: Likelihood, keep: Array) -> None:
        self._inner, self._rows = inner, np.flatnonzero(keep)
        self._row_count, self.dof = len(keep), inner.dof

    def log_likelihood(self, model: ArrayLike) -> float:
        return self._inner.log_likelihood(self._checked(model)[self._rows])

    def _evaluate(self, model: Array) -> tuple[float, Array]:
        gradient = np.zeros(self._row_count, dtype=complex)
        chi2, gradient[self._rows] = self._inner._evaluate(model[self._rows])
        return chi2, gradient


def on_rows(inner: Likelihood, keep: Array) -> Likelihood:
    return inner if keep.all() else OnRows(inner, keep)
