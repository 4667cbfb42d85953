"""What the reports of all results share. Importing this loads matplotlib."""

from __future__ import annotations

from collections.abc import Sequence

from ehtclosure._plots.front import Findings, warning_count
from ehtclosure._plots.images import Field
from ehtclosure._plots.posterior import Frame
from ehtclosure._results.contents import Contents, MapContents
from ehtclosure._results.summary import MapSummary, Summary
from ehtclosure._results.text import result_rows


def field_of(contents: MapContents[MapSummary]) -> Field:
    return Field.of(contents.grid.fov, contents.placement)


def findings_of(contents: Contents[Summary], headline: str, lines: Sequence[str] = ()) -> Findings:
    """For the front page. The `lines` follow the notes."""
    summary = contents.summary
    warnings = summary["warnings"]
    return Findings(
        verdict=f"{headline}, {warning_count(warnings)}",
        sound=not warnings,
        warnings=warnings,
        results=[("Quantity", "Median", "95 % interval"), *result_rows(contents)],
        notes=[f"data: {', '.join(summary['data'])}", *summary["notes"], *lines],
        details=contents.details,
    )


def frame_of(contents: MapContents[MapSummary]) -> Frame:
    target = contents.target
    title = f"{target.source}, MJD {target.mjd}, {contents.summary['settings']['method']}"
    return Frame(title, field_of(contents), contents.beam, contents.stokes["I"].mean)
