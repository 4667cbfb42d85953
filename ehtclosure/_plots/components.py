"""The pages of a fit of components: its table, and its residual maps."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from matplotlib.figure import Figure

from ehtclosure._core.arrays import Array
from ehtclosure._plots.contours import Restored, draw_outlines
from ehtclosure._plots.front import Table
from ehtclosure._plots.images import angle_unit, show
from ehtclosure._plots.style import literal, page

_ROWS = 28  # on a page


def table_pages(table: Table) -> Iterator[Figure]:
    titles, *rows = table
    for first in range(0, len(rows), _ROWS):
        figure = page("Components, from the core: medians with 1σ errors, or 95 % limits")
        axes = figure.subplots()
        axes.axis("off")
        cells = [[*map(literal, row)] for row in rows[first : first + _ROWS]]
        drawn = axes.table(cells, colLabels=titles, loc="upper center", edges="horizontal")
        drawn.auto_set_font_size(False)
        drawn.set_fontsize(min(10, 75 / len(titles)))
        drawn.auto_set_column_width(range(len(titles)))
        drawn.scale(1, 1.3)
        yield figure


def residual_maps_page(image: Restored, maps: Mapping[str, Array]) -> Figure:
    figure = page("Residual maps, under natural weights")
    for axes, (title, pixels) in zip(figure.subplots(1, len(maps)), maps.items(), strict=True):
        top = 1e3 * abs(pixels).max()
        caption = f"{title}: rms {1e3 * pixels.std():.2g} mJy/beam"
        picture = show(axes, pixels, image.field, caption, cmap="RdGy_r", vmin=-top, vmax=top)
        draw_outlines(axes, image.outlines, angle_unit(image.field.fov)[1])
        figure.colorbar(picture, ax=axes, label="mJy/beam", location="bottom", shrink=0.8)
    return figure
