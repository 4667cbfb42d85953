"""The table of a fit of components."""

from __future__ import annotations

from collections.abc import Iterator

from matplotlib.figure import Figure

from ehtclosure._plots.front import Table
from ehtclosure._plots.style import literal, page

_ROWS = 28  # on a page


def table_pages(title: str, table: Table) -> Iterator[Figure]:
    titles, *rows = table
    for first in range(0, len(rows), _ROWS):
        figure = page(title)
        axes = figure.subplots()
        axes.axis("off")
        cells = [[*map(literal, row)] for row in rows[first : first + _ROWS]]
        drawn = axes.table(cells, colLabels=titles, loc="upper center", edges="horizontal")
        drawn.auto_set_font_size(False)
        drawn.set_fontsize(min(10, 75 / len(titles)))
        drawn.auto_set_column_width(range(len(titles)))
        drawn.scale(1, 1.3)
        yield figure
