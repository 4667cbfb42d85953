"""A result in words, for the terminal and the report."""

from __future__ import annotations

from ehtclosure._core.units import decimals
from ehtclosure._results.contents import Contents, Quantity, Row
from ehtclosure._results.summary import Summary


def note_lines(contents: Contents[Summary]) -> list[str]:
    return [f"note: {note}" for note in contents.summary["notes"]]


def result_lines(contents: Contents[Summary]) -> list[str]:
    lines = []
    for label, median, interval in result_rows(contents):
        lines.append(f"{label}: {median}" + f" (95 %: {interval})" * bool(interval))
    for titles, *rows in contents.details.values():
        for column, title in enumerate(titles[1:], 1):
            lines.append(f"{title}: " + ", ".join(f"{row[0]} {row[column]}" for row in rows))
    return lines


def with_error(value: float, std: float) -> str:
    digits = decimals(std)
    return f"{value:.{digits}f} ± {std:.{digits}f}"


def result_rows(contents: Contents[Summary]) -> list[Row]:
    """Each quantity's name, median and 95 % interval."""
    return [*map(_row, contents.quantities)]


def _row(quantity: Quantity) -> Row:
    label, values, unit = quantity
    interval = ""
    if values.get("low") != values.get("high"):
        interval = f"{_rounded(values['low'])} to {_rounded(values['high'])}"
    return label, _rounded(values["median"]) + unit, interval


def _rounded(value: float) -> str:
    """Three digits, and no exponent for thousands of µas."""
    return f"{float(f'{value:.3g}'):g}"
