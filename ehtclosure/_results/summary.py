"""The entries that all summaries share. Each kind adds its own, and JSON has the same keys."""

from typing import Any, NotRequired, TypedDict


class Interval(TypedDict):
    """A quantity's median, its standard deviation and its central 95 % interval."""

    median: float
    std: float
    low: float
    high: float


class Summary(TypedDict):
    """What ``summary.json`` holds. `settings` were given, and the data decided what is `chosen`."""

    version: int
    kind: str
    ehtclosure: str
    source: str
    data: list[str]
    settings: dict[str, Any]
    chosen: dict[str, Any]
    converged: bool
    notes: list[str]
    warnings: list[str]
    warning_kinds: NotRequired[list[str]]
    seconds: NotRequired[float]


class MapSummary(Summary):
    """The summary of a result with maps, which says when and where they are."""

    date: str
    mjd: float
    beam: dict[str, float]
    position: dict[str, Any]
