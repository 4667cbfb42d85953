"""A jet's features against time, on the sky, and over each epoch's contours."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._plots.images import angle_unit
from ehtclosure._plots.style import COLOURS, literal, page, plain_log_ticks

_MARKERS = "osD^v"
_UNLINKED: dict[str, Any] = {"color": "0.65", "marker": "x", "linestyle": "", "markersize": 3.5}
_MOST_LEVELS = 14


@dataclass(frozen=True, eq=False)
class Tracks:
    """The tables of ``features.csv`` and ``components.csv``."""

    features: pd.DataFrame
    components: pd.DataFrame

    @classmethod
    def of(cls, features: pd.DataFrame, components: pd.DataFrame) -> Tracks:
        """Without unlinked components whose place is unknown, which could lie anywhere."""
        is_lost = np.hypot(components["east_std"], components["north_std"]) > np.abs(
            _places(components)
        )
        return cls(features, components[~(is_lost & components["feature"].isna())])

    @cached_property
    def unit(self) -> tuple[str, float]:
        return angle_unit(2 * float(np.abs(_places(self.components)).max()))

    def each(self) -> Iterator[tuple[pd.Series, pd.DataFrame, dict[str, Any]]]:
        """Each feature, with its components and the style of their points. The core comes first."""
        for number, (_, feature) in enumerate(self.features.iterrows()):
            rows = self.components[self.components["feature"].isin([feature["feature"]])]
            colour = COLOURS[(number - 1) % (len(COLOURS) - 1)] if number else "k"
            marker = _MARKERS[max(number - 1, 0) // (len(COLOURS) - 1) % len(_MARKERS)]
            style = {"color": colour, "marker": marker, "markersize": 4, "linestyle": ""}
            yield feature, rows, style | {"markerfacecolor": colour if feature["robust"] else "w"}

    @property
    def unlinked(self) -> pd.DataFrame:
        return self.components[self.components["feature"].isna()]

    def distances(self, axes: Axes) -> None:
        """A track is dotted back to its ejection."""
        name, size = self.unit
        axes.plot(self.unlinked["epoch"], np.abs(_places(self.unlinked)) / size, **_UNLINKED)
        for feature, rows, style in list(self.each())[1:]:
            errors = np.hypot(rows["east_std"], rows["north_std"]) / np.sqrt(2) / size
            distance = np.abs(_places(rows)) / size
            axes.errorbar(rows["epoch"], distance, errors, elinewidth=0.6, **style)
            years = np.linspace(rows["epoch"].min(), rows["epoch"].max(), 30)
            track = np.abs(_track(feature, years)) / size
            axes.plot(years, track, color=style["color"], linewidth=0.9)
            _label(axes, feature, (years[-1], track[-1]), style)
            if feature["robust"] and feature["ejection"] < years[0]:
                back = [feature["ejection"], years[0]], [0, track[0]]
                axes.plot(*back, ":", color=style["color"], linewidth=0.9)
        first, last = self.components["epoch"].agg(["min", "max"])
        axes.set_xlim(first - 0.1 * (last - first), last + 0.06 * (last - first))
        axes.set_ylim(bottom=0)
        if last - first < 5:  # the labels then have decimals
            axes.locator_params(axis="x", nbins=4)
        axes.ticklabel_format(axis="x", useOffset=False)
        axes.set(xlabel="Year", ylabel=f"Distance from the core ({name})")


def sky_page(tracks: Tracks) -> Figure:
    figure = page("The tracks on the sky, each to the arrow at its last epoch")
    axes = figure.subplots()
    name, size = tracks.unit
    axes.plot(tracks.unlinked["east"] / size, tracks.unlinked["north"] / size, **_UNLINKED)
    for feature, rows, style in tracks.each():
        axes.plot(rows["east"] / size, rows["north"] / size, **style)
        ends = _track(feature, rows["epoch"].agg(["min", "max"]).to_numpy()) / size
        start, end = ((each.imag, each.real) for each in ends)
        if start != end:
            axes.annotate("", end, start, arrowprops={"arrowstyle": "->", "color": style["color"]})
        _label(axes, feature, end, style)
    axes.set_aspect("equal", adjustable="datalim")
    axes.invert_xaxis()
    axes.set(xlabel=f"East of the core ({name})", ylabel=f"North of the core ({name})")
    return figure


def histories_page(tracks: Tracks) -> Figure:
    figure = page("Flux and size. The core is black")
    name, size = tracks.unit
    panels = {"flux": ("Flux (mJy)", 1e-3), "fwhm": (f"FWHM ({name})", size)}
    for axes, (column, (label, unit)) in zip(
        figure.subplots(2, sharex=True), panels.items(), strict=True
    ):
        for feature, rows, style in tracks.each():
            if len(rows := rows[rows[column] > 0]):
                values = rows[column] / unit
                axes.plot(rows["epoch"], values, **style | {"linestyle": "-", "linewidth": 0.6})
                _label(axes, feature, (rows["epoch"].iloc[-1], values.iloc[-1]), style)
        if axes.lines:
            axes.set_yscale("log")
            plain_log_ticks(axes.yaxis)
        axes.set_ylabel(label)
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.set_xlabel("Year")
    return figure


def contours_page(
    tracks: Tracks, years: Sequence[float], maps: Sequence[tuple[Array, Grid, Beam, float]]
) -> Figure:
    """Each map has its pixels, its grid about the core, its beam and its lowest contour."""
    figure = page("The epochs, turned so that the jet points up. Contours double")
    name, size = tracks.unit
    places = _places(tracks.components)
    turn = np.exp(-1j * np.angle(np.sum(places)))
    turned = places * turn / size
    margin = 1.2 * max(beam.major for _, _, beam, _ in maps) / size
    row = figure.subplots(1, len(maps), sharex=True, sharey=True)
    for axes, year, (pixels, grid, _, lowest) in zip(row, years, maps, strict=True):
        where = grid.places @ [1, 1j] * turn / size
        lowest = max(lowest, pixels.max() / 2**_MOST_LEVELS)
        if 0 < lowest < pixels.max():
            levels = lowest * 2.0 ** np.arange(_MOST_LEVELS)
            axes.contour(where.imag, where.real, pixels, levels, colors="0.35", linewidths=0.4)
        for _, rows, style in tracks.each():
            own = _places(rows[rows["epoch"] == year]) * turn / size
            axes.plot(own.imag, own.real, **style)
        axes.set_title(f"{year:.{2 if np.ptp(years) > 1 else 4}f}", fontsize=8)
        axes.set_aspect("equal")
        axes.set_xticks([])
    half = np.quantile(np.abs(turned.imag), 0.95) + margin
    row[0].set(xlim=(half, -half), ylim=(turned.real.min() - margin, turned.real.max() + margin))
    row[0].set_ylabel(f"Along the jet, at {-np.angle(turn, deg=True) % 360:.0f}° ({name})")
    return figure


def _places(rows: pd.DataFrame) -> Array:
    """As north + i east, so that the angle is east of north."""
    return (rows["north"] + 1j * rows["east"]).to_numpy()


def _track(feature: pd.Series, years: Array) -> Array:
    time = years - feature["epoch"]
    heading = np.nan_to_num(np.exp(1j * np.radians(feature["direction"])))
    speed, along, across = np.nan_to_num(
        feature[["speed", "acceleration", "acceleration_across"]].to_numpy(float)
    )
    path = speed * time + (along + 1j * across) * time**2 / 2
    return np.asarray(feature["north"] + 1j * feature["east"] + heading * path)


def _label(
    axes: Axes, feature: pd.Series, place: tuple[float, float], style: dict[str, Any]
) -> None:
    text = literal(feature["feature"])
    axes.annotate(text, place, (5, 2), textcoords="offset points", color=style["color"], fontsize=8)
