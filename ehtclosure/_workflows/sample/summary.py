"""What the ``summary.json`` of a posterior holds."""

from typing import Any, TypedDict

from ehtclosure._results.contents import MapContents
from ehtclosure._results.summary import Interval, MapSummary


class _OfParts(TypedDict, total=False):
    """The entries that only some posteriors have, from the parts that they were sampled with."""

    ring: dict[str, Interval]
    polarisation: dict[str, Any]
    residual: dict[str, float]
    faint: dict[str, float]
    errors: dict[str, Any]
    flicker: Interval
    flicker_length: Interval
    flicker_timescale: Interval
    flicker_amplitude: dict[str, float]
    flux_variation: Interval
    flux_timescale: Interval


class PosteriorSummary(MapSummary, _OfParts):
    """The summary of a posterior. Its numbers are those of the first of its `modes`."""

    flux: Interval
    extended_flux: Interval
    contrast: Interval
    smoothness: Interval
    chi2: dict[str, float]
    diagnostics: dict[str, Any]
    modes: list[dict[str, Any]]


PosteriorContents = MapContents[PosteriorSummary]
