"""Closure quantities against time, and their whitened residuals."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ehtclosure._core.arrays import Array, wrap
from ehtclosure._core.closures.series import ClosureSeries, telling_walks
from ehtclosure._core.closures.sets import build_closure_set
from ehtclosure._core.data.calibrated import Calibrated
from ehtclosure._core.data.power import GAUSSIAN_SNR
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE
from ehtclosure._plots.images import RESIDUAL_LIMIT, residual_histogram
from ehtclosure._plots.style import literal, page, say_empty
from ehtclosure._plots.visibilities import length_unit, limit_angles, model_over_data, point_style

NAMES = {PHASE: "closure phases", AMPLITUDE: "log closure amplitudes"}
LOOPS = {PHASE: "triangle", AMPLITUDE: "quadrangle"}
_PANELS = 6
_MOST_ROWS = 10_000  # whitening more takes seconds on a large array, and shows nothing new


@dataclass(frozen=True, eq=False)
class Whitened:
    """Residuals of one draw, each with its time and its longest baseline.

    Weak baselines are left out, because closures through them are far from normal.
    """

    values: Array
    time: Array
    longest: Array

    @classmethod
    def of(cls, fit: Calibrated, sign: int) -> Whitened:
        fit = fit.thinned(_MOST_ROWS)
        data = (fit := fit.select(fit.data.snr >= GAUSSIAN_SNR)).data
        if not len(data) or not (closures := build_closure_set(data, sign)).walks:
            return cls(*np.empty((3, 0)))
        design = closures.design
        longest = np.maximum.reduceat(data.uv_distance[design.indices], design.indptr[:-1])
        return cls(closures.whiten(fit.models[-1]), data.time[closures.first_rows], longest)


def series_panel(axes: Axes, series: ClosureSeries, names: Sequence[str], sign: int) -> None:
    phases = sign == PHASE
    # Phases are kept in one piece about their mean, so that a series near 180° is not torn.
    middle = np.angle(np.exp(1j * series.value).mean())
    values = middle + wrap(series.value - middle) if phases else series.value
    model_over_data(axes, series.time, values, series.error, series.models, angles=phases)
    axes.set(title=literal("–".join(names)), xlabel="Time (h)")
    axes.set_ylabel("Closure phase (°)" if phases else "Log closure amplitude")
    if phases:
        limit_angles(axes, np.degrees(middle))


def closure_pages(fit: Calibrated) -> Iterator[Figure]:
    """A page of triangles and one of quadrangles; with a model, one of residuals too."""
    for sign, name in NAMES.items():
        figure = page(f"The {name} that differ most from a point source's")
        walks = telling_walks(fit.data, sign, _PANELS)
        columns = 1 + (len(walks) > 3)
        grid = figure.subplots(max(1, -(-len(walks) // columns)), columns, squeeze=False).ravel()
        for axes, walk in zip(grid, walks, strict=False):
            names = [fit.data.stations[k] for k in walk]
            series_panel(axes, ClosureSeries.of(fit, walk, sign), names, sign)
        for axes in grid[len(walks) :]:
            say_empty(axes, f"The data have no {LOOPS[sign]}." * (not walks))
        if walks:
            keys = grid[0].get_legend_handles_labels()
            figure.legend(*keys, loc="outside lower center", ncols=3, frameon=False)
        yield figure
    if len(fit.models):
        yield _whitened_page(fit)


def _whitened_page(fit: Calibrated) -> Figure:
    figure = page("Whitened closure residuals: independent and unit normal, if the image is right")
    unit, size = length_unit(fit.data)
    grid = figure.subplots(2, 3, width_ratios=(2, 2, 1.3))
    for row, (sign, name) in zip(grid, NAMES.items(), strict=True):
        if not len((found := Whitened.of(fit, sign)).values):
            for axes in row:
                say_empty(axes, f"No {name} are strong enough." * (axes is row[1]))
            continue
        against = {"Time (h)": found.time, f"Longest baseline ({unit})": found.longest / size}
        shown = np.clip(found.values, -RESIDUAL_LIMIT, RESIDUAL_LIMIT)
        for axes, (label, x) in zip(row, against.items(), strict=False):
            axes.axhspan(-2, 2, color="0.92")
            axes.plot(x, shown, **point_style(len(x)))
            axes.set(xlabel=label, ylabel=f"{name.capitalize()} (σ)")
        residual_histogram(row[2], found.values, f"{len(shown)} closures")
    which = "one draw" if len(fit.models) > 1 else "the image"
    some = ", at evenly spread times" * (len(fit.data) > _MOST_ROWS)
    figure.supxlabel(
        f"Against {which}, on baselines above S/N {GAUSSIAN_SNR:g}{some}. The grey band should "
        f"hold 95 %. Points beyond {RESIDUAL_LIMIT:g}σ are drawn there.",
        fontsize=9,
    )
    return figure
