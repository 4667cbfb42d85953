"""Pages of gains against time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ehtclosure._plots.style import literal, page

_STATIONS_PER_PAGE = 5


def gain_pages(gains: pd.DataFrame, title: str) -> Iterator[Figure]:
    stations, bands = sorted(set(gains["station"])), list(dict.fromkeys(gains["band"]))
    for shown in np.array_split(stations, -(-len(stations) // _STATIONS_PER_PAGE)):
        figure = page(title)
        grid = figure.subplots(len(shown), 2, sharex=True, squeeze=False)
        for (left, right), station in zip(grid, shown, strict=True):
            for number, band in enumerate(bands):
                rows = gains[(gains["station"] == station) & (gains["band"] == band)]
                _gain_panel(left, rows, "amp", 1.0, number)
                _gain_panel(right, rows, "phase", 180 / np.pi, number)
            left.axhline(1, color="grey", linewidth=0.5)
            left.set_ylabel(f"{literal(station)} amplitude")
            right.set(
                ylabel=f"{literal(station)} phase (°)", ylim=(-195, 195), yticks=(-180, 0, 180)
            )
        for axes in grid[-1]:
            axes.set_xlabel("Time (h)")
        handles = grid[0, 0].containers
        figure.legend(handles, map(literal, bands), loc="outside lower center", ncols=2, fontsize=8)
        yield figure


def _gain_panel(axes: Axes, rows: pd.DataFrame, kind: str, scale: float, band: int) -> None:
    error = scale * rows[f"{kind}_err"].replace(np.inf, np.nan)
    style: dict[str, Any] = {"color": f"C{band}", "linestyle": "", "rasterized": len(rows) > 200}
    axes.errorbar(rows["time"], scale * rows[kind], error, marker="o", markersize=2.5, **style)
    if f"ehtim_{kind}" in rows:
        axes.plot(rows["time"], scale * rows[f"ehtim_{kind}"], marker="x", alpha=0.5, **style)
