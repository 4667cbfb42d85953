"""What the ``summary.json`` of kinematics holds."""

from typing import NotRequired, TypedDict

from ehtclosure._results.contents import Contents
from ehtclosure._results.summary import Summary


class EpochEntry(TypedDict):
    """One epoch. Those from visibilities have the χ²/dof of the joint fit, and their `warnings`."""

    date: str
    epoch: float
    chi2: NotRequired[float]
    warnings: NotRequired[list[str]]


class KinematicsSummary(Summary):
    """The summary of kinematics. `features` and `robust` count those beside the core."""

    epochs: list[EpochEntry]
    features: int
    robust: int


KinematicsContents = Contents[KinematicsSummary]
