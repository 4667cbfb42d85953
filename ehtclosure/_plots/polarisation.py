"""Ticks of the polarisation angle, and the polarised pages of a report."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.draws import ImageDraws
from ehtclosure._plots.contours import SIGNIFICANT
from ehtclosure._plots.images import (
    RESIDUAL_LIMIT,
    Field,
    frame_on,
    residual_histogram,
    show,
    stretch,
)
from ehtclosure._plots.style import COLOURS, literal, page, say_empty

_MOST_TICKS = 36  # across the picture
_MARGIN = 8  # in spacings of the ticks, so that those of a point source do not fill the picture


@dataclass(frozen=True, eq=False)
class Ticks:
    """I, Q + iU and the error of each of those two, at half the resolution.

    `spacing` is the least distance between ticks, in pixels.
    """

    stokes_i: Array
    polarised: Array
    error: Array
    spacing: float

    @classmethod
    def of(cls, stokes: Mapping[str, ImageDraws], resolution: float) -> Ticks:
        fwhm = resolution / 2 / stokes["I"].grid.step
        i, q, u = (stokes[name].moments(fwhm) for name in "IQU")
        return cls(i[0], q[0] + 1j * u[0], np.hypot(q[1], u[1]) / 2**0.5, fwhm / 2)


@dataclass(frozen=True, eq=False)
class PolarisedPictures:
    """What the polarised pages of a report show.

    Attributes
    ----------
    measured, expected, sigma
        The calibrated cross-hands, the model's with leakage, and the noise: (draw, row, RL or LR).
    traces
        Whitened residuals of the closure traces.
    """

    ticks: Ticks
    leakage: pd.DataFrame
    uv_distance: Array
    measured: Array
    expected: Array
    sigma: Array
    traces: Array


def tick_panel(axes: Axes, pictures: Ticks, field: Field) -> None:
    """Stokes I in grey, and ticks along the electric vector, coloured by |m|."""
    stokes_i = pictures.stokes_i
    size = np.abs(pictures.polarised)
    grey = {"cmap": "Greys", "vmin": None, "norm": stretch(stokes_i, 1.6 * stokes_i.max())}
    show(
        axes,
        stokes_i,
        field,
        f"Polarisation over {SIGNIFICANT:g}σ, at half the resolution",
        **grey,
    )
    east, north = field.coordinates(len(size))
    wanted = size > SIGNIFICANT * pictures.error
    shown = wanted | (stokes_i > 0.05 * stokes_i.max())
    pixel = abs(north[1, 0] - north[0, 0])
    frame_on(axes, field, _MARGIN * pictures.spacing * field.fov / len(size), shown)
    across = np.ptp(axes.get_ylim()) / pixel
    stride = max(1, round(max(pictures.spacing, across / _MOST_TICKS)))
    wanted &= np.all(np.indices(size.shape) % stride == 0, axis=0)
    if not wanted.any():
        return
    angle, length = np.angle(pictures.polarised[wanted]) / 2, np.sqrt(size[wanted] / size.max())
    ticks = axes.quiver(
        east[wanted],
        north[wanted],
        length * np.sin(angle),
        length * np.cos(angle),
        100 * size[wanted] / stokes_i[wanted],
        angles="xy",
        scale_units="xy",
        scale=0.75 / (stride * pixel),
        pivot="middle",
        width=0.007,
        headwidth=0,
        headlength=0,
        headaxislength=0,
        cmap="turbo",
    )
    ticks.set_clim(0, None)
    axes.figure.colorbar(ticks, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label="|m| (%)")


def leakage_page(pictures: PolarisedPictures, field: Field) -> Figure:
    figure, table = page("Polarisation, and the leakage with 1σ errors"), pictures.leakage
    axes = figure.subplot_mosaic("ttR;ttL")
    tick_panel(axes["t"], pictures.ticks, field)
    stations, bands = (list(dict.fromkeys(table[name])) for name in ("station", "band"))
    markers = {band: "osD^v<>"[k % 7] for k, band in enumerate(bands)}
    for row in table.itertuples():
        colour, place = (
            COLOURS[stations.index(row.station) % len(COLOURS)],
            (100 * row.real, 100 * row.imag),
        )
        errors = 100 * row.imag_error, 100 * row.real_error
        axes[row.hand].errorbar(*place, *errors, markers[row.band], color=colour, markersize=3.5)
        if row.band == bands[0]:
            axes[row.hand].annotate(
                literal(row.station), place, (4, 4), textcoords="offset points", color=colour
            )
    reach = 115 * np.max(
        table[["real", "imag"]].abs().to_numpy() + table[["real_error", "imag_error"]].to_numpy()
    )
    for hand in "RL":
        axes[hand].set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        axes[hand].set(title=f"$D_{hand}$", xlabel="Real (%)", ylabel="Imaginary (%)")
        axes[hand].grid(linewidth=0.3)
    keys = [Line2D([], [], color="k", marker=each, linestyle="") for each in markers.values()]
    figure.legend(keys, map(literal, bands), loc="outside lower center", ncols=3, frameon=False)
    return figure


def cross_hands_page(pictures: PolarisedPictures) -> Figure:
    figure = page("Calibrated cross-hands against the model with its leakage, and closure traces")
    axes = figure.subplot_mosaic("aab;ccd;eef")
    present = np.isfinite(pictures.sigma[0])
    length = np.broadcast_to(pictures.uv_distance[:, None] / 1e9, present.shape)[present]
    measured, expected = pictures.measured[:, present], pictures.expected[:, present]
    style: dict[str, Any] = {"markersize": 3, "rasterized": True}
    for key, label, part in (
        ("a", "Amplitude (Jy)", np.abs),
        ("c", "Phase (°)", lambda z: np.angle(z, deg=True)),
    ):
        axes[key].plot(length, part(measured[0]), ".", label="data", **style)
        axes[key].plot(
            length, part(expected[0]), "x", label="one draw", markeredgewidth=0.5, **style
        )
        axes[key].set_ylabel(label)
    axes["a"].set_yscale("log")
    axes["a"].legend()
    residuals = (measured - expected) / pictures.sigma[:, present]
    for part in (residuals.real, residuals.imag):
        axes["e"].plot(
            length,
            np.clip(part[0], -RESIDUAL_LIMIT, RESIDUAL_LIMIT),
            ".",
            color=COLOURS[0],
            **style,
        )
    axes["e"].set(xlabel="Baseline length (Gλ)", ylabel="Residual (σ)")
    residual_histogram(axes["b"], residuals.real.ravel(), "Real parts")
    residual_histogram(axes["d"], residuals.imag.ravel(), "Imaginary parts")
    if pictures.traces.size:
        residual_histogram(
            axes["f"], pictures.traces.ravel(), f"{pictures.traces.shape[1]} closure traces"
        )
    else:
        say_empty(axes["f"], "No quadrangle is strong enough\nfor a closure trace.")
    return figure
