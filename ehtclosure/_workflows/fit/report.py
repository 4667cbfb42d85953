"""A fit's report. Importing this loads matplotlib."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ehtclosure._plots.contours import SIGNIFICANT, Outline, Restored
from ehtclosure._plots.front import Findings, warning_count
from ehtclosure._plots.report import component_pages
from ehtclosure._plots.style import write_pages
from ehtclosure._results.contents import Contents
from ehtclosure._workflows.fit import text
from ehtclosure._workflows.sample.report import field_of
from ehtclosure._workflows.sample.text import result_rows


def write_report(contents: Contents, path: Path) -> None:
    summary = contents.summary
    values = contents.values
    warnings = summary["warnings"]
    count = summary["components"]
    findings = Findings(
        verdict=f"{count} component{'s' * (count > 1)}, {warning_count(warnings)}",
        sound=not warnings,
        warnings=warnings,
        results=[("Quantity", "Median", "95 % interval"), *result_rows(contents)],
        notes=[f"data: {', '.join(summary['data'])}", *summary["notes"], *text.run_lines(summary)],
        details=contents.details,
    )
    target = contents.target
    pages = component_pages(
        f"{target.source}, MJD {target.mjd}, {target.frequency / 1e9:.4g} GHz",
        restored_of(contents),
        findings,
        text.component_rows(values["components"]),
        {
            "Data less the components": values["residual"],
            "Less the misfit too": values["unexplained"],
        },
        values["calibrated"],
        values["gains"],
    )
    write_pages(path, pages)


def restored_of(contents: Contents) -> Restored:
    """With an outline for each component."""
    values = contents.values
    core_east, core_north = contents.summary["core"]
    outlines = []
    for _, row in values["components"].iterrows():
        size = np.nan_to_num(row["fwhm"] if np.isfinite(row["fwhm"]) else row.get("diameter", 0))
        place = core_east + row["east"], core_north + row["north"]
        ratio = np.nan_to_num(row["ratio"], nan=1)
        outlines.append(
            Outline(str(row["component"]), *place, size, size * ratio, np.nan_to_num(row["angle"]))
        )
    restored = values["restored"]
    lowest = min(SIGNIFICANT * values["residual"].std(), restored.max() / 4)
    # A folder does not keep the sharp image, so a loaded fit is shaded with the restored one.
    sharp = np.maximum(values.get("sharp", restored - values["residual"]), 0)
    return Restored(
        sharp, restored, None, field_of(contents), contents.beam, float(f"{lowest:.2g}"), outlines
    )
