"""A contour map, as jets are published."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Ellipse
from matplotlib.patheffects import withStroke
from scipy import ndimage

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.calibrated import Calibrated
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._plots.images import (
    Field,
    angle_unit,
    beam_patch,
    frame_on,
    label_sky,
    show,
    stretch,
)

SIGNIFICANT = 3.0
DRAWS = 100  # they give each pixel's error to 7 %
_MOST_DOUBLINGS, _DOUBLINGS_WITHOUT_DATA, _FEWEST_DOUBLINGS = 11, 7, 3
FAINTEST_CONTOUR = 1e-5  # of the peak; data without noise would otherwise be all contours
_OUTLINE = "#0050c8"
_SHADING = LinearSegmentedColormap.from_list("shading", ["white", "#ffd27f", "#e8590c"])


class ComponentOutline(NamedTuple):
    """A component's label, place and full widths in µas, and its angle in degrees."""

    label: str
    east: float
    north: float
    major: float
    minor: float
    angle: float

    def patch(self, unit: float, **style: Any) -> Ellipse:
        place = self.east / unit, self.north / unit
        axes = self.minor / unit, self.major / unit
        return Ellipse(place, *axes, angle=-self.angle, fill=False, zorder=3, **style)


@dataclass(frozen=True, eq=False)
class Restored:
    """An image in Jy per beam, its error if it is a posterior's, and a lowest level to suit it.

    `sharp` is the image before it was restored. Without one, the restored image is shaded.
    """

    sharp: Array | None
    pixels: Array
    std: Array | None
    field: Field
    beam: Beam
    lowest: float
    outlines: Sequence[ComponentOutline] = ()

    @property
    def levels(self) -> Array:
        return self.lowest * 2.0 ** np.arange(np.ceil(np.log2(self.pixels.max() / self.lowest)))

    @property
    def grid(self) -> Grid:
        return Grid(self.field.fov, len(self.pixels), self.field.middle)

    @property
    def lit(self) -> Array:
        """The pixels that are worth showing. A one-sided jet leaves most of its field empty."""
        lit = self.pixels >= self.lowest
        # With a residual map in it, the lowest contour also holds peaks of the noise.
        if self.outlines or self.pixels.min() < -self.lowest:
            parts = ndimage.label(lit)[0]
            lit = np.isin(parts, parts[self.pixels >= 2 * self.lowest])
        for each in self.outlines:
            distance = np.linalg.norm(self.grid.places - (each.north, each.east), axis=-1)
            lit |= distance <= distance.min() + each.major / 2
        return lit

    @classmethod
    def of(
        cls,
        pixels: Array,
        draws: Array | None,
        field: Field,
        beam: Beam,
        fit: Calibrated | None,
        rms: float | None = None,
    ) -> Restored:
        """The contours start from the `rms` of the residual map, if that is known."""
        step = field.fov / len(pixels)
        # A wide beam reaches past the field, and its contours should close.
        margin = min(int(beam.major / step), len(pixels) // 2)
        pixels = np.pad(pixels, margin)
        field = field._replace(fov=field.fov + 2 * margin * step)
        peak = (restored := beam.restore(pixels, step)).max()
        std = None
        if draws is not None:
            restorations = (beam.restore(np.pad(each, margin), step) for each in draws)
            std = np.std([each.astype(np.float32) for each in restorations], axis=0)
        lowest = peak / 2**_DOUBLINGS_WITHOUT_DATA
        if fit:
            lowest = SIGNIFICANT * fit.data.map_noise
        lowest = np.clip(lowest, peak / 2**_MOST_DOUBLINGS, peak / 2**_FEWEST_DOUBLINGS)
        if rms:
            lowest = np.clip(
                SIGNIFICANT * rms, peak * FAINTEST_CONTOUR, peak / 2**_FEWEST_DOUBLINGS
            )
        return cls(pixels, restored, std, field, beam, float(f"{lowest:.2g}"))


def contour_panel(axes: Axes, image: Restored) -> None:
    pixels, beam, (unit, size) = image.pixels, image.beam, angle_unit(image.field.fov)
    east, north = image.field.coordinates(len(pixels))
    levels = image.levels
    caption = (
        f"Peak {pixels.max():.3g} Jy/beam; contours double from {1e3 * image.lowest:g} mJy/beam\n"
        f"Beam {beam.major / size:.3g} × {beam.minor / size:.3g} {unit} at {beam.angle:.0f}°"
    )
    shaded = pixels
    if image.sharp is not None:
        shaded = image.sharp
        caption += "\nShading is the image before restoring"
    # The beam fills in a ring, which the shading still shows.
    norm = stretch(shaded, 1.3 * shaded.max())
    show(axes, shaded, image.field, "", cmap=_SHADING, vmin=None, norm=norm)
    sure = np.ones(pixels.shape, bool)
    if image.std is not None:
        sure = pixels > SIGNIFICANT * image.std
        axes.contour(east, north, pixels, levels, colors="0.72", linewidths=0.6)
        caption += f"; grey contours are under {SIGNIFICANT:g}σ"
    if sure.any():
        axes.contour(
            east, north, np.ma.array(pixels, mask=~sure), levels, colors="k", linewidths=0.8
        )
    frame_on(axes, image.field, beam.major, image.lit)
    label_sky(axes, image.field, caption)
    draw_outlines(axes, image.outlines, size)
    axes.title.set_fontsize("medium")
    axes.add_patch(beam_patch(axes, beam, size, facecolor="0.8", edgecolor="k", linewidth=0.6))


def draw_outlines(
    axes: Axes, outlines: Sequence[ComponentOutline], unit: float, scale: float = 1.0
) -> None:
    """On axes whose `unit` is so many µas. Labels take turns on the two sides of the jet.

    A small figure takes a `scale` under 1.
    """
    if not outlines:
        return
    east, north = np.transpose([(each.east, each.north) for each in outlines])
    across = np.arctan2(north[-1] - north[0], east[0] - east[-1]) + np.pi / 2
    for number, each in enumerate(outlines):
        place = each.east / unit, each.north / unit
        axes.add_patch(each.patch(unit, color=_OUTLINE, linewidth=1.2 * scale))
        axes.plot(*place, "+", color=_OUTLINE, markersize=4)
        distance = (-1) ** number * scale * (45 + 14 * (number // 2 % 3))
        axes.annotate(
            each.label,
            place,
            (distance * np.cos(across), distance * np.sin(across)),
            textcoords="offset points",
            color=_OUTLINE,
            ha="center",
            va="center",
            path_effects=[withStroke(linewidth=3, foreground="white")],  # legible over contours
            arrowprops={"arrowstyle": "-", "color": _OUTLINE, "linewidth": 0.4},
        )
