"""What the ``summary.json`` of a fit holds."""

from typing import TypedDict

from ehtclosure._results.contents import MapContents
from ehtclosure._results.summary import Interval, MapSummary


class ErrorMethod(TypedDict):
    """How the errors were found, and from how many draws."""

    method: str
    draws: int
    effective: float


class RivalModel(TypedDict):
    """A model that fits nearly as well, with its log evidence less that of the best."""

    log_evidence: float
    components: list[dict[str, float]]


class FitSummary(MapSummary):
    """The summary of a fit. The `core` and its error are east and north, in µas."""

    frequency: float
    components: int
    core: list[float]
    core_std: list[float] | None
    flux: Interval
    flux_scale: dict[str, float]
    log_evidence: float
    evidence_by_number: dict[str, float]
    rivals: list[RivalModel]
    chi2: dict[str, float]
    errors: ErrorMethod
    residual: dict[str, float]


FitContents = MapContents[FitSummary]
