"""A quantity with its interval."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ehtclosure._core import units
from ehtclosure._core.arrays import Array
from ehtclosure._errors import InputError


@dataclass(frozen=True, eq=False)
class Estimate:
    """A quantity's `values`, one for each draw."""

    values: Array

    def __repr__(self) -> str:
        median, low, high = (
            np.array2string(np.asarray(x), precision=4) for x in (self.median, *self.interval())
        )
        return f"<{median}, 95 % from {low} to {high}>"

    @property
    def median(self) -> Any:
        """Over the draws, for each element of the quantity."""
        return np.median(self.values, axis=0)

    @property
    def std(self) -> Any:
        """The standard deviation over the draws."""
        return np.std(self.values, axis=0)

    def interval(self, probability: float = 0.95) -> tuple[Any, Any]:
        """The central interval that holds this share of the draws."""
        if not 0 < (share := units.number(probability, "the probability")) < 1:
            raise InputError(f"the probability must lie between 0 and 1, not {probability!r}")
        low, high = np.quantile(self.values, [(1 - share) / 2, (1 + share) / 2], axis=0)
        return low, high


def described(estimate: Estimate) -> dict[str, float]:
    low, high = estimate.interval()
    values = {"median": estimate.median, "std": estimate.std, "low": low, "high": high}
    return {name: float(value) for name, value in values.items()}
