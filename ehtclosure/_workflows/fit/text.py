"""A fit in words, for the terminal and the report."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ehtclosure._core.components.table import SUFFIXES
from ehtclosure._results.contents import Row
from ehtclosure._results.text import note_lines, with_error
from ehtclosure._workflows.fit.summary import FitContents, FitSummary

_TITLES = {
    "flux": "flux (Jy)",
    "east": "east (µas)",
    "north": "north (µas)",
    "fwhm": "FWHM (µas)",
    "ratio": "ratio",
    "angle": "angle (°)",
    "temperature": "T (K)",
}


def summary_lines(contents: FitContents) -> list[str]:
    titles, *rows = component_rows(contents.values["components"])
    table = pd.DataFrame(rows, columns=titles).to_string(index=False).splitlines()
    return [*note_lines(contents), *table, *run_lines(contents.summary)]


def component_rows(table: pd.DataFrame) -> list[Row]:
    """Medians with 1σ errors, or 95 % limits. Columns that hold nothing are left out."""
    names = [name for name in table if f"{name}_std" in table and table[name].notna().any()]
    if not (table["kind"] == "elliptical").any():
        names = [name for name in names if name not in ("ratio", "angle")]
    rows: list[Row] = [("", *(_TITLES.get(name, name) for name in names))]
    for _, row in table.iterrows():
        rows.append((str(row["component"]), *(_cell(row, name) for name in names)))
    return rows


def rival_rows(table: pd.DataFrame) -> list[Row]:
    """Its best values, which have no errors of their own."""
    rows = (
        (str(number), *(f"{value:.3g}" if abs(value) < 1e3 else f"{value:.0f}" for value in row))
        for number, row in enumerate(table.to_numpy(), 1)
    )
    return [("", *(_TITLES[name] for name in table)), *rows]


def run_lines(summary: FitSummary) -> list[str]:
    residual = {name: 1e3 * value for name, value in summary["residual"].items()}
    errors = summary["errors"]
    source = "a chain" if errors["method"] == "chain" else "Laplace's method"
    rivals = ", ".join(
        f"{each:+.1f} for {number}"
        for number, each in summary["evidence_by_number"].items()
        if int(number) != summary["components"]
    )
    return [
        *_position_lines(summary),
        f"all fluxes and temperatures share {summary['flux_scale']['total']:.1%} of their error",
        f"errors are 1σ and limits 95 %, from {source}, with {errors['effective']:.0f} "
        "effective draws",
        f"log evidence of other numbers of components: {rivals or 'none was tried'}",
        "the residual map has an rms of {rms:.2g} and a peak of {peak:.2g} mJy/beam; the file's "
        "weights give {thermal:.2g}".format(**residual),
    ]


def _position_lines(summary: FitSummary) -> list[str]:
    if not summary["core_std"]:
        return []
    east, north = map(with_error, summary["core"], summary["core_std"])
    return [f"the phases put the core {east} µas east and {north} µas north of the phase centre"]


def _cell(row: pd.Series, name: str) -> str:
    value, std, low, high = (row[name + suffix] for suffix in SUFFIXES)
    if np.isnan(value) or (name in ("ratio", "angle") and row["kind"] != "elliptical"):
        return ""
    if np.isinf(high):
        return f"> {low:.1e}"
    if low == 0 < high:
        return f"< {float(f'{high:.2g}'):g}"
    if std == 0:
        return f"{value:.4g}"
    if name == "temperature":
        return f"{value:.1e} ± {std / value:.0%}"
    return with_error(value, std)
