"""A fit's report. Importing this loads matplotlib."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ehtclosure._core.components.maps import grid_for, image_of
from ehtclosure._core.components.shapes import Gaussian
from ehtclosure._core.sky.beam import Beam
from ehtclosure._io.content import decode, read_bytes
from ehtclosure._io.difmap_model import parse_difmap_model
from ehtclosure._plots.contours import SIGNIFICANT, ComponentOutline, Restored
from ehtclosure._plots.report import component_pages
from ehtclosure._results.outputs import opened
from ehtclosure._results.report import field_of, findings_of
from ehtclosure._workflows.fit import text
from ehtclosure._workflows.fit.start import gaussian_of
from ehtclosure._workflows.fit.summary import FitContents


def pages(contents: FitContents) -> Iterator[Figure]:
    summary = contents.summary
    values = contents.values
    count = summary["components"]
    headline = f"{count} component{'s' * (count > 1)}"
    findings = findings_of(contents, headline, text.run_lines(summary))
    target = contents.target
    title = "Components, from the core: medians with 1σ errors, or 95 % limits"
    tables = {title: text.component_rows(values["components"])}
    outlines = []
    for rival in summary["rivals"][:1]:
        table = pd.DataFrame(rival["components"])
        title = f"The closest rival, with a log evidence of {rival['log_evidence']:+.1f} beside it"
        tables[title] = text.rival_rows(table)
        outlines = _outlines(table, summary["core"])
    return component_pages(
        f"{target.source}, MJD {target.mjd}, {target.frequency / 1e9:.4g} GHz",
        restored_of(contents),
        findings,
        tables,
        outlines,
        {
            "Data less the components": values["residual"],
            "Less the misfit too": values["unexplained"],
        },
        values["calibrated"],
        values["gains"],
    )


def restored_of(contents: FitContents, beam: Beam | None = None) -> Restored:
    """With an outline for each component, and by default with the fitted beam."""
    values = contents.values
    outlines = _outlines(values["components"], contents.summary["core"])
    field = field_of(contents)
    restored, residual = values["restored"], values["residual"]
    noise = residual.std()
    # A folder does not keep the sharp image, so a loaded fit is shaded with the restored one.
    sharp = np.maximum(values.get("sharp", restored - residual), 0)
    beam = beam or contents.beam
    if beam != contents.beam:
        own = contents.grid.moved(field.middle)
        grid = grid_for(own, beam)
        # As in Difmap, the residual map stays as it is.
        restored = image_of(_gaussians(contents), grid, beam) + grid.sampled(residual, own)
        sharp = None
        field = field._replace(fov=grid.fov)
        noise = contents.beam.noise_in(beam, noise)
    lowest = min(SIGNIFICANT * noise, restored.max() / 4)
    return Restored(sharp, restored, None, field, beam, float(f"{lowest:.2g}"), outlines)


def _gaussians(contents: FitContents) -> list[Gaussian]:
    """The best fit, as it is kept for Difmap."""
    model = contents.values.get("difmap")
    if not model:
        assert contents.folder
        path = contents.folder / "components.mod"
        model = opened(path, lambda _: parse_difmap_model(decode(read_bytes(path))))
    return [*map(gaussian_of, model)]


def _outlines(table: pd.DataFrame, core: list[float]) -> list[ComponentOutline]:
    outlines = []
    for number, row in enumerate(table.to_dict("records"), 1):
        size = np.nan_to_num(row["fwhm"] if np.isfinite(row["fwhm"]) else row.get("diameter", 0))
        place = core[0] + row["east"], core[1] + row["north"]
        shape = size, size * np.nan_to_num(row["ratio"], nan=1), np.nan_to_num(row["angle"])
        outlines.append(ComponentOutline(str(number), *place, *shape))
    return outlines
