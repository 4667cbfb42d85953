"""The pages of a spectrum's report."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ehtclosure._core.arrays import Array
from ehtclosure._core.spectrum.core_shift import PowerLaw
from ehtclosure._plots.contours import Restored
from ehtclosure._plots.images import angle_unit, beam_patch, frame_on, show
from ehtclosure._plots.style import COLOURS, between_gaps, page, plain_log_ticks

_BAND: dict[str, Any] = {"color": COLOURS[0], "alpha": 0.25, "linewidth": 0}


def index_colours(index: Array) -> dict[str, Any]:
    least, most = np.nanpercentile(index, [1, 99])
    return {"cmap": "turbo", "vmin": least, "vmax": most}


def index_page(image: Restored, index: Array, std: Array, is_curved: Array) -> Figure:
    figure = page("Spectral index α of S ∝ ν^α, over the lowest frequency's contours")
    left, right = figure.subplots(1, 2)
    title = "Index" + "; a single one does not fit where hatched" * bool(is_curved.any())
    _map(left, image, index, title, "α", **index_colours(index))
    _map(right, image, std, "Its error", "1σ", cmap="viridis_r", vmax=np.nanpercentile(std, 99))
    if is_curved.any():
        east, north = image.field.coordinates(len(index))
        left.contourf(east, north, is_curved, [0.5, 1.5], colors="none", hatches=["///"])
    return figure


def trends_page(
    along_jet: pd.DataFrame, hertz: Array, distances: Array, angle: float, law: PowerLaw | None
) -> Figure:
    """The core's `distances` along the `angle` are (frequency, draw), in µas."""
    figure = page("Along the jet")
    upper, lower = figure.subplots(2)
    _index_along(upper, along_jet)
    lower.axhline(0, color="0.7", linewidth=0.6)
    gigahertz = hertz / 1e9
    errors = distances.std(axis=1)
    lower.errorbar(gigahertz, np.median(distances, axis=1), errors, fmt="ko", label="core, ± 1σ")
    if law:
        between = np.geomspace(gigahertz[0], gigahertz[-1], 50)
        low, median, high = np.percentile(law.distances(between / between[-1]), [2.5, 50, 97.5], 0)
        lower.plot(between, median, label=f"ν^(−1/k), with k = {np.median(law.k):.2g}")
        lower.fill_between(between, low, high, label="its 95 % band", **_BAND)
    lower.set(
        xscale="log",
        xlabel="Frequency (GHz)",
        ylabel=f"Shift towards {angle:.0f}° (µas)",
        title="The core, from that at the highest frequency",
    )
    plain_log_ticks(lower.xaxis)
    lower.set_xticks(gigahertz, [f"{each:.3g}" for each in gigahertz])
    lower.legend()
    return figure


def _index_along(axes: Axes, table: pd.DataFrame) -> None:
    unit, size = angle_unit(np.ptp(table["distance"]))
    for piece in between_gaps(table):
        distance = piece["distance"] / size
        axes.plot(distance, piece["index"], ".-", color=COLOURS[0])
        axes.fill_between(distance, piece["index_low"], piece["index_high"], **_BAND)
    axes.axhline(0, color="0.7", linewidth=0.6)
    axes.set(
        xlabel=f"Distance from the core ({unit})",
        ylabel="α",
        title="The mean index across the jet, with its 95 % band",
    )


def _map(axes: Axes, image: Restored, values: Array, title: str, label: str, **style: Any) -> None:
    picture = show(axes, values / 1e3, image.field, title, **style)
    east, north = image.field.coordinates(len(image.pixels))
    axes.contour(east, north, image.pixels, image.levels, colors="k", linewidths=0.4)
    frame_on(axes, image.field, image.beam.major, np.isfinite(values))
    unit = angle_unit(image.field.fov)[1]
    axes.add_patch(beam_patch(axes, image.beam, unit, facecolor="0.8", edgecolor="k"))
    axes.figure.colorbar(picture, ax=axes, label=label, location="bottom", shrink=0.8)
