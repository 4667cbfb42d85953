"""The first pages of a report: a contour map beside the verdict, the warnings and the results."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from ehtclosure._plots.contours import Restored, contour_panel
from ehtclosure._plots.style import literal, page

Table = Sequence[Sequence[str]]  # its first row holds the titles
Line = list[tuple[float, str, dict[str, Any]]]  # pieces of text, and how far across each begins

# The text has two columns. These are shares of the page, and characters of the 9.5 point type.
_LEFT, _RIGHT, _WIDTH, _TOP = 0.04, 0.525, 0.44, 0.89
_LINES, _LINE_HEIGHT, _CHARACTERS, _POINTS = 38, 0.0225, 70, 9.5
_BOLD = {"weight": "bold"}
_GOOD, _BAD = "#00694d", "#b03a00"


@dataclass(frozen=True)
class Findings:
    """The `verdict` is shown in green if it is `sound`. `details` follow the `notes`."""

    verdict: str
    sound: bool
    warnings: Sequence[str]
    results: Table
    notes: Sequence[str]
    details: Mapping[str, Table]


def warning_count(warnings: Sequence[str]) -> str:
    return f"with {len(warnings) or 'no'} warning" + "s" * (len(warnings) != 1)


def front_pages(title: str, image: Restored | None, findings: Findings) -> Iterator[Figure]:
    """What the first page cannot hold goes on over the next."""
    verdict = _BOLD | {"size": 13, "color": _GOOD if findings.sound else _BAD}
    opening: list[Line] = [[(0, findings.verdict, verdict)], []]
    opening += _list("Warnings", findings.warnings, {"color": _BAD}) + _table(findings.results)
    blocks = [opening, _list("Notes", findings.notes, {})]
    blocks += [[[(0, name, _BOLD)], *_table(rows)] for name, rows in findings.details.items()]
    columns: list[list[Line]] = [[]]
    for block in blocks:
        if columns[-1] and len(columns[-1]) + len(block) > _LINES + 1:
            columns.append([])
        for line in block:
            if len(columns[-1]) >= _LINES and line:
                columns.append([])
            columns[-1].append(line)
    for number, lines in enumerate(columns):
        if not number or number % 2:
            figure = page(title)
            figure.set_layout_engine("none")
        if image and not number:
            contour_panel(figure.add_axes((0.075, 0.12, 0.41, 0.72)), image)
        _write(figure, _LEFT if number % 2 else _RIGHT, lines)
        if not number % 2 or number == len(columns) - 1:
            yield figure


def _list(title: str, texts: Sequence[str], style: dict[str, Any]) -> list[Line]:
    lines: list[Line] = []
    for text in texts:
        for k, part in enumerate(textwrap.wrap(text, _CHARACTERS, break_on_hyphens=False)):
            lines.append([(0, "•" * (not k), style), (0.025, part, style)])
    return [[(0, title, _BOLD | style)], *lines, []] if lines else []


def _table(rows: Table) -> list[Line]:
    """Each column gets room in proportion to its longest entry."""
    widths = [2 + max(map(len, column)) for column in zip(*rows, strict=True)]
    starts = [sum(widths[:k]) / sum(widths) for k in range(len(widths))]
    size = {"size": _POINTS * min(1, _CHARACTERS / sum(widths))}
    lines = [
        [(x, cell, size if k else size | _BOLD) for x, cell in zip(starts, row, strict=True)]
        for k, row in enumerate(rows)
    ]
    return [*lines, []]


def _write(figure: Figure, left: float, lines: list[Line]) -> None:
    for k, line in enumerate(lines):
        for across, text, style in line:
            place = left + _WIDTH * across, _TOP - _LINE_HEIGHT * k
            figure.text(*place, literal(text), {"size": _POINTS} | style)
