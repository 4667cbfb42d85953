"""The pages of the report of a comparison."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ehtclosure._core.arrays import Array
from ehtclosure._plots.images import Field, aligned, residual_histogram, show_row
from ehtclosure._plots.style import page, paragraphs


def images_page(
    title: str, images: Mapping[str, Array], field: Field, remarks: Sequence[str]
) -> Figure:
    figure = page(f"{title}: aligned images and their differences")
    figure.set_layout_engine("none")  # it would shrink the square panels to make room for labels
    margins: dict[str, Any] = {"left": 0.07, "right": 0.92, "top": 0.92, "bottom": 0.02}
    grid = figure.add_gridspec(
        3, len(images), height_ratios=(1, 1, 0.45), wspace=0.06, hspace=0.2, **margins
    )
    top, bottom = ([figure.add_subplot(grid[k, n]) for n in range(len(images))] for k in (0, 1))
    shifted = aligned(images)
    show_row(figure, top, shifted, field)
    (base, first), *others = shifted.items()
    differences = {f"{name} − {base}": pixels - first for name, pixels in others}
    limit = 1e3 * max(np.abs(pixels).max() for pixels in differences.values())
    bottom[0].axis("off")
    show_row(figure, bottom[1:], differences, field, cmap="RdBu_r", vmin=-limit, vmax=limit)
    notes = figure.add_subplot(grid[2, :])
    notes.axis("off")
    notes.text(0, 1, paragraphs(remarks), va="top", fontsize=7.5)
    return figure


def scores_page(
    chi2: pd.DataFrame, correlation: pd.DataFrame, seconds: Mapping[str, float]
) -> Figure:
    figure = page("Scores and run times")
    axes = figure.subplot_mosaic([["chi2", "chi2"], ["pairs", "time"]])
    _table(axes["chi2"], chi2, np.log10(np.maximum(chi2, 1)), ".2f")
    axes["chi2"].set_title(
        "χ² per degree of freedom of each image under each term "
        "(cphase and logcamp are ehtim's, without covariance)"
    )
    _table(axes["pairs"], correlation, 5 * (1 - correlation.to_numpy()), ".3f")
    axes["pairs"].set_title("Normalised cross-correlation")
    bars = axes["time"].barh(list(seconds), list(seconds.values()))
    axes["time"].bar_label(bars, fmt="%.1f", padding=3)
    axes["time"].invert_yaxis()
    axes["time"].margins(x=0.1)
    axes["time"].set(
        xlabel="Seconds", title="Run time, with any closure image and prior estimate it needs"
    )
    return figure


def _table(axes: Axes, values: pd.DataFrame, shade: Array, style: str) -> None:
    axes.imshow(shade, cmap="Oranges", vmin=0, vmax=1.5, aspect="auto")
    axes.set_xticks(range(values.shape[1]), values.columns)
    axes.set_yticks(range(values.shape[0]), values.index)
    for (row, column), value in np.ndenumerate(values.to_numpy()):
        axes.text(column, row, format(value, style), ha="center", va="center")


def whitened_page(residuals: Mapping[str, Mapping[str, Array]]) -> Figure:
    figure = page("Whitened residuals, beside the unit normal that a perfect fit would give")
    columns = len(next(iter(residuals.values())))
    grid = figure.subplots(len(residuals), columns, sharex=True, sharey=True)
    for row, (kind, by_method) in zip(grid, residuals.items(), strict=True):
        for axes, (method, values) in zip(row, by_method.items(), strict=True):
            residual_histogram(axes, values, method)
        row[0].set_ylabel(f"Density of {len(values)} {kind}")
    figure.supxlabel("Residual in standard deviations; the outer bins hold all beyond them")
    return figure
