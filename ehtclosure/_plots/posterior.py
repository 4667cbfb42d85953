"""Pictures of a posterior's images and chains."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.beam import Beam
from ehtclosure._plots.images import Field, if_compact, panel, visible
from ehtclosure._plots.style import drawing, literal, page, paragraphs


@dataclass(frozen=True, eq=False)
class Frame:
    """What all pictures of one posterior share. Its `mean` sets their stretch."""

    title: str
    field: Field
    beam: Beam
    mean: Array

    def show(self, axes: Axes, pixels: Array, title: str, **style: Any) -> None:
        panel(axes, pixels, self.field, title, beam=self.beam, like=self.mean, **style)

    @cached_property
    def visible(self) -> Array:
        """The pixels of the mean that show."""
        return visible(self.mean, self.field, self.beam)

    def close_up(self, others: Iterable[Array] = ()) -> Array | None:
        """The pixels to frame, so that the mean and any `others` show whole."""
        lit = [self.visible, *(visible(each, self.field, self.beam) for each in others)]
        return if_compact(np.any(lit, axis=0))


@dataclass(frozen=True, eq=False)
class Pictures(Frame):
    """The images that a posterior's report shows.

    Attributes
    ----------
    half_resolution
        The mean and the standard deviation of draws blurred by that much.
    panels
        Each draws one further panel of the overview.
    """

    std: Array
    half_resolution: tuple[Array, Array]
    draws: Array
    chain_means: Mapping[str, Array]
    other_means: Mapping[str, Array]
    doubtful: bool
    panels: Sequence[Callable[[Axes], None]]


def draw_overview(path: Path, pictures: Pictures, truth: Array | None = None) -> None:
    images = {} if truth is None else {"Truth": truth}
    images |= {"Mean": pictures.mean, "Standard deviation": pictures.std}
    images |= pictures.other_means
    with drawing():
        count = len(images) + len(pictures.panels)
        figure = Figure(figsize=(4.3 * count, 3.9), layout="constrained")
        warning = ": see the warnings in the report" * pictures.doubtful
        figure.suptitle(literal(pictures.title + warning), fontsize=12)
        row = list(figure.subplots(1, count))
        for draw in pictures.panels:
            draw(row.pop(1))
        lit = pictures.close_up(pictures.other_means.values())
        for axes, (title, pixels) in zip(row, images.items(), strict=True):
            pictures.show(axes, pixels, title, lit=lit)
        figure.savefig(path, dpi=110, format="png")


def difference_page(
    title: str,
    moments: Mapping[str, tuple[Array, Array]],
    difference: Array,
    field: Field,
    beam: Beam,
    remarks: Sequence[str],
) -> Figure:
    figure = page(title)
    axes = figure.subplot_mosaic("abe;cdt")
    shared: dict[str, Any] = {"beam": beam, "like": moments["marginal"][0]}
    for (name, (mean, std)), top, bottom in zip(moments.items(), "ab", "cd", strict=True):
        panel(axes[top], mean, field, f"{name}: mean", **shared)
        panel(axes[bottom], std, field, f"{name}: standard deviation", **shared)
    shared |= {"label": "σ", "cmap": "RdBu_r", "vmin": -4, "vmax": 4}
    panel(axes["e"], difference, field, "closure − marginal", **shared)
    axes["t"].axis("off")
    axes["t"].text(0, 1, paragraphs(remarks, 48), va="top", fontsize=8, in_layout=False)
    return figure


def moments_page(pictures: Pictures) -> Figure:
    figure = page("The mean of the draws, and their scatter")
    axes = figure.subplot_mosaic("ab;cd")
    lit = pictures.close_up()
    pictures.show(axes["a"], pictures.mean, "Mean", lit=lit)
    pictures.show(axes["b"], pictures.std, "Standard deviation", lit=lit)
    mean, std = pictures.half_resolution
    pictures.show(axes["c"], mean, "Mean at half the resolution", lit=lit)
    # Without a least error, the empty wings of a faint Gaussian would be as sure as its middle.
    significance = mean / np.hypot(std, 1e-5 * mean.max())
    title = "Its significance, over the whole field"
    pictures.show(axes["d"], significance, title, label="mean / σ", cmap="viridis", vmin=0, vmax=10)
    return figure


def gallery(title: str, pictures: Frame, images: Mapping[str, Array]) -> Figure:
    figure = page(title)
    rows = int(np.ceil(np.sqrt(len(images) / 2)))
    grid = figure.subplots(rows, -(-len(images) // rows), sharex=True, sharey=True, squeeze=False)
    lit = pictures.close_up(images.values())
    for axes, (name, pixels) in zip(grid.flat, images.items(), strict=False):
        pictures.show(axes, pixels, name, label=None, lit=lit)
        axes.label_outer()
    for axes in grid.flat[len(images) :]:
        axes.axis("off")
    return figure


def traces_page(traces: Mapping[str, Array]) -> Figure:
    figure = page("Traces: each colour is a chain, and they should look alike")
    sampled = {name: values for name, values in traces.items() if np.ptp(values) > 0}
    # If nothing moved at all, the flat lines are the news.
    sampled = sampled or dict(traces)
    grid = figure.subplots(len(sampled), sharex=True, squeeze=False)[:, 0]
    for axes, (name, values) in zip(grid, sampled.items(), strict=True):
        axes.plot(values.T, linewidth=0.5, rasterized=True)
        axes.set_ylabel(name.replace("_", "\n"))
    grid[-1].set_xlabel("Draw")
    return figure
