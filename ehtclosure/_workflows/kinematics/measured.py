"""What either kind of input leads to, before it is put into words and files."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.kinematics.features import Features
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._errors import InputError
from ehtclosure._results.products import Products

MOST_EPOCHS = 1000  # the longest monitoring has a few hundred
CORE, NO_FEATURE = -2, -1
_SAME_DAY = 0.5  # days between the middles of two tracks


class EpochMap(NamedTuple):
    """A restored map on a `grid` about the core, and the level of its `lowest` contour."""

    pixels: Array
    grid: Grid
    beam: Beam
    lowest: float


@dataclass(frozen=True, eq=False)
class Measured:
    """The features of some epochs.

    Attributes
    ----------
    components
        `fit`'s columns, the number of the ``day``, and the ``number`` of the feature. That is
        `CORE`, or `NO_FEATURE`, or its place among the `features`.
    labels
        Those that a user gave to any of these numbers.
    maps
        One for each epoch, if there were visibilities.
    details
        Entries that each epoch adds to the summary.
    """

    source: str
    data: list[str]
    mjds: Array
    features: Features
    components: pd.DataFrame
    products: Products
    labels: dict[int, str] = field(default_factory=dict)
    maps: list[EpochMap] = field(default_factory=list)
    details: list[dict[str, object]] = field(default_factory=list)


def days_of(mjds: Array) -> Array:
    """The number of each one's epoch, in order of time. It refuses too few epochs, or too many."""
    distinct, places = np.unique(mjds, return_inverse=True)
    days = np.cumsum(np.diff(distinct, prepend=-np.inf) > _SAME_DAY) - 1
    if (count := days.max(initial=-1) + 1) < 2:
        raise InputError("all the data are of one epoch, and a speed takes two or more")
    if count > MOST_EPOCHS:
        raise InputError(f"{count} epochs are past the limit of {MOST_EPOCHS}")
    return days[places]
