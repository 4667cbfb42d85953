"""What all figures share."""

from __future__ import annotations

import contextlib
import io
import textwrap
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import matplotlib.style
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.rcsetup import cycler
from matplotlib.ticker import LogLocator, NullFormatter

PAGE = 11.69, 8.27  # A4, landscape
COLUMN = 3.35  # inches; the narrowest column of the main journals
# They refuse the Type 3 fonts that matplotlib would embed, and type under 7 points.
JOURNAL = {"font.size": 8, "legend.fontsize": 7, "pdf.fonttype": 42}
# Okabe and Ito's palette, which stays distinct for colour-blind readers.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"


@contextlib.contextmanager
def drawing(style: Mapping[str, Any] | None = None) -> Iterator[None]:
    """Matplotlib's defaults and any `style`, whatever the user or ehtim has set."""
    settings = {"font.size": 9, "axes.prop_cycle": cycler(color=COLOURS)}
    with (
        matplotlib.style.context(["default", {**settings, **(style or {})}]),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def write_pages(
    path: Path,
    pages: Iterator[Figure],
    creator: str = "ehtclosure",
    style: Mapping[str, Any] | None = None,
) -> None:
    """`pages` come from a generator, so that each is drawn in our style and then let go."""
    content = io.BytesIO()  # on a full disk, matplotlib would hide the cause behind another error
    with drawing(style), PdfPages(content, metadata={"Creator": creator}) as pdf:
        for figure in pages:
            # Left to savefig, the layout would cost a second drawing of the whole page.
            if engine := figure.get_layout_engine():
                engine.execute(figure)
                figure.set_layout_engine(None)
            pdf.savefig(figure, dpi=170)
    path.write_bytes(content.getbuffer())


def literal(text: object) -> str:
    """Users' text, safe from being read as mathematics."""
    return "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")


def page(title: str, **margins: float) -> Figure:
    """Working out the `margins` of many panels takes longer than drawing them, so give those."""
    if margins:
        figure = Figure(figsize=PAGE)
        figure.subplots_adjust(**margins)
    else:
        figure = Figure(figsize=PAGE, layout=ConstrainedLayoutEngine(rect=(0.02, 0.02, 0.96, 0.96)))
    figure.suptitle(literal(title), fontsize=14)
    return figure


def paragraphs(lines: Iterable[str], width: int = 175) -> str:
    wrapped = (textwrap.wrap(line, width, subsequent_indent="    ") for line in lines)
    return "\n".join(literal(part) for parts in wrapped for part in parts)


def say_empty(axes: Axes, text: str) -> None:
    axes.axis("off")
    axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes)


def between_gaps(table: pd.DataFrame) -> list[pd.DataFrame]:
    """Its runs of evenly spaced `distance`, so that a line breaks where nothing is measured."""
    steps = table["distance"].diff()
    is_gap = steps > 1.6 * steps.rolling(5, center=True, min_periods=1).min()
    return [piece for _, piece in table.groupby(is_gap.cumsum())]


def plain_log_ticks(axis: Axis) -> None:
    axis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=12))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
