"""Pictures of images."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.images import align
from ehtclosure._plots.style import drawing, literal

BRIGHTNESS = "mJy per pixel"


def show(axes: Axes, pixels: Array, fov: float, title: str, **style: Any) -> AxesImage:
    """Draw Jy per pixel over `fov` µas, with east to the left."""
    half, unit = (fov / 2000, "mas") if fov >= 2000 else (fov / 2, "µas")
    style = {"cmap": "afmhot", "vmin": 0, **style}
    picture = axes.imshow(1e3 * pixels, extent=(half, -half, -half, half), **style)
    axes.set(title=literal(title), xlabel=f"Relative RA ({unit})", ylabel=f"Relative Dec ({unit})")
    return picture


def show_row(
    figure: Figure, row: Any, images: Mapping[str, Array], fov: float, **style: Any
) -> None:
    """Images side by side on one colour scale."""
    style.setdefault("vmax", 1e3 * max(pixels.max() for pixels in images.values()))
    for axes, (title, pixels) in zip(row, images.items(), strict=True):
        picture = show(axes, pixels, fov, title, **style)
    for axes in row[1:]:
        axes.set(ylabel="", yticklabels=[])
    figure.colorbar(picture, cax=row[-1].inset_axes((1.05, 0, 0.05, 1)), label=BRIGHTNESS)


def aligned(images: Mapping[str, Array]) -> dict[str, Array]:
    """All images shifted onto the first."""
    first = next(iter(images.values()))
    return {name: align(pixels, first) for name, pixels in images.items()}


def draw_result(
    path: Path, pixels: Array, fov: float, title: str, chi2: Mapping[str, float]
) -> None:
    with drawing():
        figure = Figure(figsize=(5.6, 5), layout="constrained")
        scores = ", ".join(f"{name} {value:.2f}" for name, value in chi2.items())
        figure.suptitle(literal(title), fontsize=12)
        show_row(figure, [figure.subplots()], {f"χ²/dof: {scores}": pixels}, fov)
        figure.savefig(path, dpi=150, format="png")


def draw_row(path: Path, images: Mapping[str, Array], fov: float, correlation: Any) -> None:
    """The first image, then each of the others with its correlation to it."""
    with drawing():
        figure = Figure(figsize=(2.2 * len(images) + 1, 2.75), layout="constrained")
        titled = {
            f"{name} ({correlation[name]:.3f})" if k else name: pixels
            for k, (name, pixels) in enumerate(aligned(images).items())
        }
        show_row(figure, figure.subplots(1, len(images)), titled, fov)
        figure.savefig(path, dpi=120, format="png")
