"""Gain priors from a CSV or TOML file, or from the short form ``0.1,LM=1.0``."""

from __future__ import annotations

import csv
import itertools
import os
import re
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from ehtclosure._core import units
from ehtclosure._core.gains.prior import GainPrior, Widths, as_mapping
from ehtclosure._errors import InputError, require_known
from ehtclosure._io.content import decode, read_bytes
from ehtclosure._io.toml import LARGEST_SETTINGS_FILE, read_toml

_COLUMNS = ("station", "amp", "phase", "amp_offset")
_SYNONYMS = {
    **dict.fromkeys(("site", "antenna", "telescope", "name"), "station"),
    **dict.fromkeys(("amplitude", "width", "gain_amp", "sigma"), "amp"),
    **{"gain_phase": "phase", "offset": "amp_offset", "gain_offset": "amp_offset"},
}
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*(e[-+]?\d+)?\s*%?|inf", re.IGNORECASE)
_SUMMARY_ROW = re.compile(r"(grand |sub)?(totals?|sum|mean|average|avg|median)\W*", re.IGNORECASE)
_TITLE_WITH_UNIT = re.compile(r"(.*?)\s*(?:[(\[](.*)[)\]])?")


def read_gain_prior(path: str | os.PathLike[str]) -> GainPrior:
    """Read a `GainPrior` from a TOML file of its arguments, or from a CSV table of stations."""
    file = Path(path).expanduser()
    try:
        if file.suffix.lower() == ".toml":
            arguments = _toml_arguments(read_toml(file))
        else:
            arguments = _csv_arguments(decode(read_bytes(file, LARGEST_SETTINGS_FILE)))
        if not arguments:
            raise InputError("the file gives no width")
        return GainPrior(**arguments)
    except (InputError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None


def parse_widths(text: str) -> dict[str, str]:
    widths: dict[str, str] = {}
    for entry in filter(str.strip, text.split(",")):
        name, _, value = entry.rpartition("=")
        name = name.strip() or "default"
        if name in widths:
            raise InputError(
                f"{text!r} gives two widths for {name}; write them like 0.1,LM=1.0, "
                "with decimal points"
            )
        widths[name] = value.strip()
    if not widths:
        raise InputError("no gain width was given; write them like 0.1,LM=1.0")
    return widths


def format_widths(widths: Widths) -> str:
    """The inverse of `parse_widths`."""
    named = as_mapping(widths)
    default = [repr(named.pop("default"))] if "default" in named else []
    return ",".join([*default, *(f"{name}={width!r}" for name, width in sorted(named.items()))])


def describe_prior(prior: GainPrior) -> str:
    """The amplitude widths, rounded for reading."""

    def rounded(widths: Widths) -> str:
        return format_widths({k: float(f"{w:.2g}") for k, w in as_mapping(widths).items()})

    has_offsets = any(as_mapping(prior.amp_offset).values())
    return (
        f"amplitude widths {rounded(prior.amp)}"
        + has_offsets * f"; offsets {rounded(prior.amp_offset)}"
    )


def _toml_arguments(table: Mapping[str, Any]) -> dict[str, Any]:
    def with_point(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {name: with_point(item) for name, item in value.items()}
        return value.replace(",", ".") if isinstance(value, str) else value

    for key in table:
        require_known(key.lower(), [field.name for field in fields(GainPrior)], "key")
    return {key.lower(): with_point(value) for key, value in table.items()}


def _csv_arguments(text: str) -> dict[str, dict[str, float]]:
    rows = _rows(text)
    start = next((k for k, (_, cells) in enumerate(rows) if "station" in map(_column, cells)), None)
    titles = rows[start][1] if start is not None else ["station", "amp"]
    columns = [_column(title) for title in titles]
    for column in _COLUMNS:
        if columns.count(column) > 1:
            raise InputError(f"two columns are titled {column!r}")

    arguments: dict[str, dict[str, float]] = {}
    stations = set()
    for line, cells in rows[0 if start is None else start + 1 :]:
        if cells == titles:
            continue
        _refuse_stray_numbers(line, cells, columns)
        record = {column: cell for column, cell in zip(columns, cells, strict=False) if cell}
        station = record.get("station", "")
        if not station or station.casefold() in stations:
            raise InputError(
                f"line {line} " + (f"repeats {station}" if station else "names no station")
            )
        if _SUMMARY_ROW.fullmatch(station):
            raise InputError(
                f"line {line}, {station!r}, sums up the table and is no station; remove it"
            )
        stations.add(station.casefold())
        given = [column for column in _COLUMNS[1:] if column in record]
        if not given:
            raise InputError(f"line {line} gives no width for {station!r}")
        for column in given:
            what, title = (
                f"line {line}: the {column} width of {station}",
                titles[columns.index(column)],
            )
            width = _width(record[column], title, what, "rad" if column == "phase" else "")
            arguments.setdefault(column, {})[station] = width
    return arguments


def _refuse_stray_numbers(line: int, cells: list[str], columns: list[str]) -> None:
    """Other columns may hold remarks. A number there is a mistyped title or half of a width."""
    for cell, column in itertools.zip_longest(cells, columns, fillvalue=""):
        if column not in _COLUMNS and _NUMBER.fullmatch(cell):
            if column:
                require_known(column, _COLUMNS, "column of numbers")
            raise InputError(
                f"line {line} has more cells than there are column titles; "
                "a decimal comma needs quotes, or semicolons between the cells"
            )


def _rows(text: str) -> list[tuple[int, list[str]]]:
    """The cells of each line that has any, with its number."""
    lines = [
        (number, line.strip(" "))
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"') and not line.lstrip(' "').startswith(("#", "sep="))
    ]
    # A separator is on nearly every line. The comma comes last because it may be a decimal one.
    counts = {mark: sum(mark in line for _, line in lines) for mark in "\t;|, "}
    mark = next((mark for mark, count in counts.items() if 2 * count > len(lines)), ",")
    return [
        (
            number,
            [
                cell.strip()
                for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=True))
            ],
        )
        for number, line in lines
    ]


def _split_title(title: str) -> tuple[str, str]:
    match = _TITLE_WITH_UNIT.fullmatch(title)
    return (match[1], match[2] or "") if match else (title, "")


def _column(title: str) -> str:
    name = re.sub(r"[\s-]+", "_", _split_title(title)[0].lower())
    return _SYNONYMS.get(name, name)


def _width(cell: str, title: str, what: str, unit: str) -> float:
    value = cell.replace(",", ".")  # no width is in the thousands, so a comma is a decimal one
    return units.number(value + _split_title(title)[1] * value[-1].isdigit(), what, unit)
