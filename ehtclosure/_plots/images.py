"""Pictures of images."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Ellipse

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.images import align, sky_coordinates
from ehtclosure._core.sky.placement import Placement
from ehtclosure._plots.style import drawing, literal

BRIGHTNESS = "mJy per pixel"

_ANGLES = (("arcmin", 6e7, 1.8e8), ("arcsec", 1e6, 2e6), ("mas", 1e3, 2e3), ("µas", 1.0, 0.0))
_SHOWN_FLUX = 0.92  # the stretch makes the pixels that hold this share of the flux visible
_PLAIN_RANGE, _WIDEST_RANGE = 10, 3000
_PLAIN_AREA = 0.008  # a source that fills this much of the field at half its peak needs no stretch
_VISIBLE = 0.003  # of the restored peak; fainter emission is black even with the stretch
RESIDUAL_LIMIT = 6.0


class Field(NamedTuple):
    """Its width, and how far north and east of the phase centre its middle lies, all in µas."""

    fov: float
    middle: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def of(cls, fov: float, placement: Placement | None) -> Field:
        return cls(fov, placement.middle) if placement else cls(fov)

    def coordinates(self, npix: int) -> Array:
        """East and north of each pixel, in the unit of the axes."""
        east, north = sky_coordinates(npix, self.fov)
        return np.array([east + self.middle[1], north + self.middle[0]]) / angle_unit(self.fov)[1]


def angle_unit(fov: float) -> tuple[str, float]:
    """A name that suits a field of `fov` µas, and its size in µas."""
    return next((name, size) for name, size, least in _ANGLES if fov >= least)


def stretch(pixels: Array, top: float) -> Normalize:
    """Linear, unless much of the flux is too faint to see beside a small core. In mJy."""
    ordered = np.sort(pixels, axis=None)[::-1]
    faint = ordered[np.searchsorted(np.cumsum(ordered), _SHOWN_FLUX * ordered.sum())]
    if faint * _PLAIN_RANGE >= ordered[0] or np.mean(ordered > ordered[0] / 2) > _PLAIN_AREA:
        return Normalize(0, 1e3 * top)
    return AsinhNorm(2e3 * max(faint, ordered[0] / _WIDEST_RANGE), 0, 1e3 * top)


def panel(
    axes: Axes,
    pixels: Array,
    field: Field,
    title: str,
    *,
    beam: Beam,
    like: Array,
    label: str | None = BRIGHTNESS,
    lit: Array | None = None,
    **style: Any,
) -> None:
    """An image with the beam, stretched to suit `like`. Any other `label` means it is no flux.

    Given the pixels that are `lit`, it shows only the square about them.
    """
    if label in (BRIGHTNESS, None):
        style.setdefault("norm", stretch(like, pixels.max()))
        picture = show(axes, pixels, field, title, vmin=None, **style)
    else:
        picture = show(axes, pixels / 1e3, field, title, **style)
    if lit is not None:
        frame_on(axes, field, beam.major, lit)
        axes.set_facecolor(picture.cmap(0.0))  # the square may reach past the field
    axes.add_patch(beam_patch(axes, beam, angle_unit(field.fov)[1], fill=False, color="#8fa8b8"))
    if label:
        _colour_bar(axes, picture, label)


def visible(pixels: Array, field: Field, beam: Beam) -> Array:
    """Which pixels of an image show in its picture."""
    restored = beam.restore(pixels, field.fov / len(pixels))
    return restored > _VISIBLE * restored.max()


def if_compact(lit: Array) -> Array | None:
    """The `lit` pixels, if they span under half the field.

    A field that has grown for faint emission would leave the bright part a speck.
    """
    span = np.ptp(np.argwhere(lit), axis=0).max()
    return lit if span < len(lit) / 2 else None


def frame_on(axes: Axes, field: Field, resolution: float, lit: Array) -> None:
    """Show a square about the `lit` pixels, with a margin to suit a `resolution` in µas."""
    east, north = field.coordinates(len(lit))
    margin = 0.6 * resolution / angle_unit(field.fov)[1]
    x, y = ((each[lit].max() + each[lit].min()) / 2 for each in (east, north))
    half = 0.55 * max(np.ptp(east[lit]), np.ptp(north[lit])) + margin
    axes.set(xlim=(x + half, x - half), ylim=(y - half, y + half), aspect="equal")


def beam_patch(axes: Axes, beam: Beam, unit: float, **style: Any) -> Ellipse:
    """In the lower left corner of axes whose `unit` is so many µas."""
    (left, right), bottom = axes.get_xlim(), axes.get_ylim()[0]
    inset = 0.03 * (left - right) + beam.major / 2 / unit
    centre = left - inset, bottom + inset
    return Ellipse(centre, beam.minor / unit, beam.major / unit, angle=-beam.angle, **style)


def label_sky(axes: Axes, field: Field, title: str) -> None:
    unit = angle_unit(field.fov)[0]
    axes.set(title=title, xlabel=f"Relative RA ({unit})", ylabel=f"Relative Dec ({unit})")


def _colour_bar(axes: Axes, picture: AxesImage, label: str) -> None:
    bar = axes.inset_axes((1.03, 0, 0.04, 1))
    ticks = None
    if isinstance(picture.norm, AsinhNorm):  # its own ticks crowd near zero
        ticks = [float(f"{x:.1g}") for x in picture.norm.inverse(np.linspace(0, 0.9, 6)).round(12)]
    axes.figure.colorbar(picture, cax=bar, label=label, ticks=ticks, format="%.3g")


def residual_histogram(axes: Axes, values: Array, title: str) -> None:
    """Beside the unit normal. The outer bins hold all that lies beyond them."""
    edges = np.linspace(-RESIDUAL_LIMIT, RESIDUAL_LIMIT, 37)
    x = np.linspace(-RESIDUAL_LIMIT, RESIDUAL_LIMIT, 200)
    axes.hist(np.clip(values, edges[0], edges[-1]), edges.tolist(), density=True, alpha=0.7)
    axes.plot(x, np.exp(-x * x / 2) / np.sqrt(2 * np.pi), "k", linewidth=1)
    axes.set_title(f"{title}: rms {np.sqrt(np.mean(values**2)):.2f}")


def show(axes: Axes, pixels: Array, field: Field, title: str, **style: Any) -> AxesImage:
    """Draw Jy per pixel, with east to the left."""
    unit = angle_unit(field.fov)[1]
    north, east = np.divide(field.middle, unit)
    half = field.fov / 2 / unit
    style = {"cmap": "afmhot", "vmin": 0, **style}
    picture = axes.imshow(
        1e3 * pixels, extent=(east + half, east - half, north - half, north + half), **style
    )
    label_sky(axes, field, literal(title))
    return picture


def show_row(
    figure: Figure, row: Any, images: Mapping[str, Array], field: Field, **style: Any
) -> None:
    """Images side by side on one colour scale."""
    if "vmin" not in style:
        top = style.pop("vmax", 1e3 * max(pixels.max() for pixels in images.values())) / 1e3
        style |= {"vmin": None, "norm": stretch(next(iter(images.values())), top)}
    for axes, (title, pixels) in zip(row, images.items(), strict=True):
        picture = show(axes, pixels, field, title, **style)
    for axes in row[1:]:
        axes.set(ylabel="", yticklabels=[])
    _colour_bar(row[-1], picture, BRIGHTNESS)


def aligned(images: Mapping[str, Array]) -> dict[str, Array]:
    """All images shifted onto the first."""
    first = next(iter(images.values()))
    return {name: align(pixels, first) for name, pixels in images.items()}


def draw_result(
    path: Path,
    pixels: Array,
    field: Field,
    beam: Beam,
    title: str,
    chi2: Mapping[str, float],
    creator: str,
) -> None:
    with drawing():
        figure = Figure(figsize=(5.6, 5), layout="constrained")
        scores = ", ".join(f"{name} {value:.2f}" for name, value in chi2.items())
        figure.suptitle(literal(title), fontsize=12)
        lit = if_compact(visible(pixels, field, beam))
        axes = figure.subplots()
        panel(axes, pixels, field, f"χ²/dof: {scores}", beam=beam, like=pixels, lit=lit)
        figure.savefig(path, dpi=150, format="png", metadata={"Software": creator})


def draw_row(path: Path, images: Mapping[str, Array], field: Field, correlation: Any) -> None:
    """The first image, then each of the others with its correlation to it."""
    with drawing():
        figure = Figure(figsize=(2.2 * len(images) + 1, 2.75), layout="constrained")
        titled = {
            f"{name} ({correlation[name]:.3f})" if k else name: pixels
            for k, (name, pixels) in enumerate(aligned(images).items())
        }
        show_row(figure, figure.subplots(1, len(images)), titled, field)
        figure.savefig(path, dpi=120, format="png")
