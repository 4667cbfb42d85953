"""The page of residual maps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure

from ehtclosure._core.arrays import Array
from ehtclosure._plots.contours import ComponentOutline, draw_outlines
from ehtclosure._plots.images import Field, angle_unit, show
from ehtclosure._plots.style import COLOURS, page


def residual_maps_page(
    field: Field,
    maps: Mapping[str, Array],
    outlines: Sequence[ComponentOutline] = (),
    rival: Sequence[ComponentOutline] = (),
) -> Figure:
    figure = page("Residual maps, under natural weights" + "; the rival is dashed" * bool(rival))
    unit = angle_unit(field.fov)[1]
    for axes, (title, pixels) in zip(
        figure.subplots(1, len(maps), squeeze=False)[0], maps.items(), strict=True
    ):
        top = 1e3 * abs(pixels).max()
        caption = f"{title}: rms {1e3 * pixels.std():.2g} mJy/beam"
        picture = show(axes, pixels, field, caption, cmap="RdGy_r", vmin=-top, vmax=top)
        draw_outlines(axes, outlines, unit)
        for each in rival:
            axes.add_patch(each.patch(unit, color=COLOURS[2], linestyle="--"))
        figure.colorbar(picture, ax=axes, label="mJy/beam", location="bottom", shrink=0.8)
    return figure
