"""The animated picture of a source that varies."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.animation import PillowWriter
from matplotlib.figure import Figure

from ehtclosure._core.arrays import Array
from ehtclosure._plots.images import stretch
from ehtclosure._plots.posterior import Frame
from ehtclosure._plots.style import drawing, literal

_MOST_FRAMES = 60  # each takes a tenth of a second to draw


def draw_movie(path: Path, frame: Frame, mean: Array, std: Array, curve: pd.DataFrame) -> None:
    with drawing():
        figure = Figure(figsize=(8.6, 5.8), layout="constrained")
        figure.suptitle(literal(frame.title), fontsize=12)
        axes = figure.subplot_mosaic("ab;cc", height_ratios=(5, 2))
        panels = {"a": ("Expected frame", mean), "b": ("Its standard deviation", std)}
        for key, (title, frames) in panels.items():
            frame.show(axes[key], frames[0], title, norm=stretch(frame.mean, frames.max()))
        axes["c"].errorbar(curve["time"], curve["relative"], curve["relative_error"], fmt=".")
        axes["c"].set(xlabel="Time (h)", ylabel="Flux over its mean")
        now, writer = axes["c"].axvline(curve["time"][0], color="grey"), PillowWriter(fps=3)
        with writer.saving(figure, path, dpi=80):
            for k in np.arange(len(mean))[:: -(-len(mean) // _MOST_FRAMES)]:
                for key, (_, frames) in panels.items():
                    axes[key].images[0].set_data(1e3 * frames[k])
                now.set_xdata([curve["time"][k]] * 2)
                writer.grab_frame()
                figure.set_layout_engine("none")  # or the panels would shift from frame to frame
