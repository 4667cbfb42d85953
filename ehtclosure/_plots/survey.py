"""The PDF report of a survey."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ehtclosure._core.arrays import Array
from ehtclosure._plots.images import Field, show_row
from ehtclosure._plots.style import literal, page, plain_log_ticks, write_pages

_LISTED_RUNS = 14
_SETTINGS_PER_PAGE = 6
_LONGEST_LABEL = 24


def draw_report(
    path: Path,
    title: str,
    maps: Mapping[str, Array],
    field: Field,
    table: pd.DataFrame,
    swept: Sequence[str],
    max_chi2: float,
) -> None:
    """`table` is the survey's, with each run's largest χ² in ``worst_chi2``."""
    finished = table[table["status"] == "ok"].sort_values("worst_chi2", kind="stable")
    terms = [
        name
        for name in finished.columns
        if name.startswith("chi2_") and finished[name].notna().any()
    ]

    def pages() -> Iterator[Figure]:
        yield _overview(title, maps, field, finished, [*swept, *terms], len(table) - len(finished))
        for start in range(0, len(swept) * bool(terms), _SETTINGS_PER_PAGE):
            yield _dependence(table, swept[start : start + _SETTINGS_PER_PAGE], terms, max_chi2)

    write_pages(path, pages())


def _overview(
    title: str,
    maps: Mapping[str, Array],
    field: Field,
    runs: pd.DataFrame,
    columns: list[str],
    failed: int,
) -> Figure:
    figure = page(title)
    grid = figure.add_gridspec(2, 1, height_ratios=(1.1, 1))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    if maps:
        for axes, (name, pixels) in zip(top.subplots(1, len(maps)), maps.items(), strict=True):
            show_row(figure, [axes], {name: pixels}, field)
    else:
        top.text(0.5, 0.5, "No run fits the data, so there is no mean image.", ha="center")
    axes = bottom.subplots()
    axes.axis("off")
    axes.set_title(
        f"The best runs, by their largest χ²/dof. results.csv lists all; {failed} failed."
    )
    if len(runs):
        best = runs.head(_LISTED_RUNS)[["run", *columns, "fits_data"]]
        cells = [[_label(value) for value in row] for row in best.itertuples(index=False)]
        listing = axes.table(cells, colLabels=list(best), loc="upper center", cellLoc="center")
        listing.auto_set_column_width(range(best.shape[1]))
        listing.set_in_layout(False)
    return figure


def _dependence(
    table: pd.DataFrame, settings: Sequence[str], terms: list[str], limit: float
) -> Figure:
    figure = page("χ²/dof against each setting: every run, and the median")
    columns = min(3, len(settings))
    grid = figure.subplots(-(-len(settings) // columns), columns, sharey=True, squeeze=False)
    for axes in grid.flat[len(settings) :]:
        axes.axis("off")
    for axes, setting in zip(grid.flat, settings, strict=False):
        place, values = pd.factorize(table[setting], use_na_sentinel=False)
        for number, term in enumerate(terms):
            offset, colour = 0.08 * (number - (len(terms) - 1) / 2), f"C{number}"
            axes.plot(
                place + offset,
                table[term],
                ".",
                color=colour,
                alpha=0.35,
                rasterized=len(place) > 500,
            )
            median = table[term].groupby(place).median()
            axes.plot(
                median.index + offset, median, "_-", color=colour, label=term.removeprefix("chi2_")
            )
        axes.axhline(limit, color="grey", linestyle="--", label="limit")
        shown = range(0, len(values), -(-len(values) // 10))
        axes.set_xticks(shown, [_label(values[k]) for k in shown], rotation=20)
        axes.set(xlabel=setting, yscale="log", xlim=(-0.5, len(values) - 0.5))
        plain_log_ticks(axes.yaxis)
    grid[0, 0].set_ylabel("χ²/dof")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    return figure


def _label(value: object) -> str:
    if isinstance(value, float):
        return "–" if np.isnan(value) else f"{value:.4g}"
    text = str(value)
    return literal(text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…")
