"""Data terms that users write themselves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.likelihoods.base import Likelihood, on_rows
from ehtclosure._core.likelihoods.options import TermOptions
from ehtclosure._errors import InputError


@dataclass(frozen=True)
class UserTerm:
    """A data term that was added with `register_term`."""

    name: str
    value: Callable[[Array, Visibilities], float]
    gradient: Callable[[Array, Visibilities], ArrayLike]

    def build(self, data: Visibilities, options: TermOptions) -> Likelihood:
        """The term on the rows and sigmas that ehtim's options give its own ``vis`` term."""
        kept, keep = options.complex_rows(data, self.name)
        return on_rows(_UserLikelihood(self, kept), keep)


class _UserLikelihood(Likelihood):
    def __init__(self, term: UserTerm, data: Visibilities) -> None:
        self._term, self._data = term, data
        self._row_count, self.dof = len(data), 1  # the user's value is reported as it is

    def _evaluate(self, model: Array) -> tuple[float, Array]:
        # Copies, because the other terms share the model.
        value = float(self._term.value(model.copy(), self._data))
        gradient = np.asarray(self._term.gradient(model.copy(), self._data), dtype=complex)
        if gradient.shape != model.shape:
            raise InputError(
                f"the gradient of {self._term.name} has shape {gradient.shape}; "
                f"it needs one entry for each of the {len(model)} model visibilities"
            )
        if np.isnan(value) or np.isnan(gradient).any():
            raise InputError(f"{self._term.name} returned NaN")
        return value, gradient
