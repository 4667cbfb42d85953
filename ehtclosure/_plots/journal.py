"""Panels for a journal's column: lines and plain colours, with no title."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.offsetbox import AnchoredText
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2D
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.grid import MOST_PIXELS
from ehtclosure._plots.contours import Restored
from ehtclosure._plots.images import angle_unit, beam_patch, frame_on, label_sky
from ehtclosure._plots.spectrum import index_colours
from ehtclosure._plots.style import COLOURS, between_gaps, literal, plain_log_ticks

_SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # of a ring's peak; doubling would hide its hole
_MARGIN = 1.25  # the frame over the source, which leaves room for the beam and the captions
_PIXELS_PER_BEAM = 10
_BAR = 0.25  # of the frame, at most
_LINES: Any = "-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1))  # so that methods differ in grey too
_BAND: dict[str, Any] = {"color": COLOURS[1], "alpha": 0.3, "linewidth": 0}


def contour_map(axes: Axes, image: Restored, is_ring: bool, parsecs: float | None) -> None:
    """`parsecs` are those in a µas."""
    levels, caption = _levels(image, is_ring)
    _draw(axes, image, levels, colors="k", linewidths=0.5)
    if not is_ring and image.pixels.min() < -image.lowest:
        _draw(axes, image, [-image.lowest], colors="0.5", linewidths=0.4, linestyles="dashed")
    _finish(axes, image, image.pixels >= levels[0] if is_ring else image.lit, caption, parsecs)


def method_contours(
    axes: Axes, images: Mapping[str, Restored], is_ring: bool, parsecs: float | None
) -> None:
    """All have the levels of the first, of which only every other is drawn."""
    first = next(iter(images.values()))
    levels, caption = _levels(first, is_ring, every=2)
    handles = []
    for (name, image), colour, line in zip(images.items(), COLOURS, _LINES, strict=False):
        _draw(axes, image, levels, colors=colour, linewidths=0.7, linestyles=[line])
        handles.append(Line2D([], [], color=colour, linestyle=line, lw=0.9, label=literal(name)))
    lit = first.pixels >= levels[0]
    _finish(axes, first, lit, caption, parsecs)
    where: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": 3}
    axes.legend(handles=handles, frameon=False, columnspacing=1, **where)


def index_map(axes: Axes, image: Restored, index: Array, parsecs: float | None) -> None:
    east, north = image.field.coordinates(len(index))
    style = index_colours(index)
    levels = np.array(MaxNLocator(24, steps=[1, 2, 5]).tick_values(style["vmin"], style["vmax"]))
    filled = axes.contourf(east, north, index, levels, cmap=style["cmap"], extend="both")
    _draw(axes, image, image.levels, colors="k", linewidths=0.3)
    _finish(axes, image, image.pixels >= image.lowest, _levels(image, False)[1], parsecs)
    bar = axes.inset_axes((0, 1.03, 1, 0.04))
    label = r"Spectral index $\alpha$, with $S \propto \nu^\alpha$"
    ticks = levels[np.round(levels / (levels[1] - levels[0])) % 5 == 0]
    axes.figure.colorbar(filled, cax=bar, location="top", label=label, ticks=ticks)


def ridge_line(axes: Axes, image: Restored, table: pd.DataFrame, core: Array) -> None:
    """Over the contours of the `image`, in which the `core` lies so far north and east."""
    size = angle_unit(image.field.fov)[1]
    for piece in between_gaps(table):
        middle, low, high = (
            (piece["distance"] * np.exp(1j * np.radians(piece[name])) + core @ [1, 1j]).to_numpy()
            / size
            for name in ("angle", "angle_low", "angle_high")
        )
        band = np.r_[low, high[::-1]]
        axes.fill(band.imag, band.real, **_BAND)
        axes.plot(middle.imag, middle.real, ".-", color=COLOURS[1], linewidth=0.9, markersize=1.5)


def width_law(axes: Axes, table: pd.DataFrame, law: tuple[Array, Array] | None) -> None:
    """The `law` is the draws of the index, and of the log of the width at 1 µas."""
    name, size = angle_unit(2 * table["distance"].max())
    resolved, limits = table[table["resolved"]], table[~table["resolved"]]
    style: dict[str, Any] = {"color": "k", "markersize": 2.5, "elinewidth": 0.6}
    distance, width, std = resolved[["distance", "width", "width_std"]].to_numpy().T / size
    axes.errorbar(distance, width, std, fmt="o", **style)
    axes.plot(limits["distance"] / size, limits["width_high"] / size, "v", color="0.5", ms=3)
    if law:
        index, level = law
        distance = np.geomspace(table["distance"].min(), table["distance"].max(), 30)
        widths = np.exp(level[:, None] + index[:, None] * np.log(distance))
        low, median, high = np.quantile(widths, [0.025, 0.5, 0.975], axis=0) / size
        label = rf"$k = {np.median(index):.2f} \pm {index.std():.2f}$"
        axes.plot(distance / size, median, color=COLOURS[1], linewidth=1, label=label)
        axes.fill_between(distance / size, low, high, **_BAND)
        axes.legend(frameon=False, loc="upper left")
    axes.set(xscale="log", xlabel=f"Distance from the core ({name})")
    axes.set(yscale="log", ylabel=f"Deconvolved FWHM ({name})")
    plain_log_ticks(axes.xaxis)
    plain_log_ticks(axes.yaxis)


def _levels(image: Restored, is_ring: bool, every: int = 1) -> tuple[Array, str]:
    peak = f"Peak {_flux_text(image.pixels.max())}"
    if is_ring:
        shares = _SHARES[::every]
        listed = ", ".join(f"{100 * each:.0f}" for each in shares)
        return shares * image.pixels.max(), f"{peak}\nContours at {listed} %"
    factors = ", ".join(str(2 ** (every * k)) for k in range(3))
    return image.levels[::every], f"{peak}\nContours {_flux_text(image.lowest)} × {factors}, …"


def _flux_text(jansky: float) -> str:
    return f"{jansky:.3g} Jy/beam" if jansky >= 1 else f"{1e3 * jansky:.3g} mJy/beam"


def _draw(axes: Axes, image: Restored, levels: Any, **style: Any) -> None:
    """On pixels that are fine enough for the lines to have no corners."""
    grid = image.grid
    npix = min(round(_PIXELS_PER_BEAM * grid.fov / image.beam.minor), MOST_PIXELS)
    pixels = (
        replace(grid, npix=npix).sampled(image.pixels, grid) if npix > grid.npix else image.pixels
    )
    axes.contour(*image.field.coordinates(len(pixels)), pixels, levels, **style)


def _finish(axes: Axes, image: Restored, lit: Array, caption: str, parsecs: float | None) -> None:
    size = angle_unit(image.field.fov)[1]
    frame_on(axes, image.field, image.beam.major, lit)
    for get, limit in ((axes.get_xlim, axes.set_xlim), (axes.get_ylim, axes.set_ylim)):
        middle = np.mean(get())
        limit(*(middle + _MARGIN * (np.array(get()) - middle)))
    label_sky(axes, image.field, "")
    axes.add_patch(beam_patch(axes, image.beam, size, facecolor="0.8", edgecolor="k", lw=0.5))
    text = AnchoredText(caption, "upper left", pad=0.1, prop={"size": 7})
    text.patch.set(edgecolor="none", alpha=0.85)
    axes.add_artist(text)
    if parsecs:
        _scale_bar(axes, parsecs * size)


def _scale_bar(axes: Axes, parsecs: float) -> None:
    """A round length, on axes whose unit is so many `parsecs`."""
    most = _BAR * np.ptp(axes.get_ylim()) * parsecs
    rounds = np.array([1, 2, 5]) * 10 ** np.floor(np.log10(most))
    length = rounds[rounds <= most].max()
    # The axis runs backwards, and the bar must not.
    along = Affine2D().scale(-1, 1) + axes.transData
    bar = AnchoredSizeBar(along, length / parsecs, f"{length:g} pc", "lower right", 0.5, sep=3)
    bar.patch.set(edgecolor="none", alpha=0.85)
    axes.add_artist(bar)
