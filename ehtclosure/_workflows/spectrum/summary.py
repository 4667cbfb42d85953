"""What the ``summary.json`` of a spectrum holds."""

from typing import Any, NotRequired

from ehtclosure._results.contents import MapContents
from ehtclosure._results.summary import Interval, MapSummary


class SpectrumSummary(MapSummary):
    """The summary of a spectrum. The last two entries take three frequencies."""

    frequencies: list[float]
    core: list[float]
    core_index: Interval
    jet_angle: float
    registration: list[dict[str, float]]
    power_law: NotRequired[dict[str, Any]]
    curved_share: NotRequired[float]


SpectrumContents = MapContents[SpectrumSummary]
