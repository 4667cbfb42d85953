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
        figure = page(title, left=0.08, right=0.97, bottom=0.14, top=0.92, wspace=0.17, hspace=0.12)
        grid = figure.subplots(len(shown), 2, sharex=True, squeeze=False)
        for (left, right), station in zip(grid, shown, strict=True):
            gain_panel(left, gains, station, "amp")
            gain_panel(right, gains, station, "phase")
        for axes in grid[-1]:
            axes.set_xlabel("Time (h)")
        handles = grid[0, 0].containers
        figure.legend(handles, map(literal, bands), loc="lower center", ncols=2, fontsize=8)
        yield figure


def gain_panel(axes: Axes, gains: pd.DataFrame, station: str, kind: str) -> None:
    """`kind` is "amp" or "phase". Each band has a colour."""
    scale = 1.0 if kind == "amp" else 180 / np.pi
    for k, band in enumerate(dict.fromkeys(gains["band"])):
        rows = gains[(gains["station"] == station) & (gains["band"] == band)]
        error = scale * rows[f"{kind}_err"].replace(np.inf, np.nan)
        style: dict[str, Any] = {"color": f"C{k}", "linestyle": "", "rasterized": len(rows) > 200}
        axes.errorbar(rows["time"], scale * rows[kind], error, marker="o", markersize=2.5, **style)
        if f"ehtim_{kind}" in rows:
            axes.plot(rows["time"], scale * rows[f"ehtim_{kind}"], marker="x", alpha=0.5, **style)
    if kind == "amp":
        axes.axhline(1, color="grey", linewidth=0.5)
        axes.set_ylabel(f"{literal(station)} amplitude")
    else:
        axes.set(ylabel=f"{literal(station)} phase (°)", ylim=(-195, 195), yticks=(-180, 0, 180))
