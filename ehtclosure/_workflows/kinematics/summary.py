"""What the ``summary.json`` of kinematics holds."""

from typing import NotRequired, TypedDict

from ehtclosure._results.contents import Contents
from ehtclosure._results.summary import Summary


class EpochEntry(TypedDict):
    """One epoch. Those from visibilities have the χ²/dof of the joint fit, and their `warnings`.

    `fit` is its folder, if that is within ours; and `core` is east and north in that fit's maps.
    """

    date: str
    epoch: float
    fit: NotRequired[str]
    core: NotRequired[list[float]]
    chi2: NotRequired[float]
    warnings: NotRequired[list[str]]


class KinematicsSummary(Summary):
    """The summary of kinematics. `features` and `robust` count those beside the core."""

    epochs: list[EpochEntry]
    features: int
    robust: int


KinematicsContents = Contents[KinematicsSummary]
