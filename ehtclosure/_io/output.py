"""JSON and CSV in which users' text stays text."""

from __future__ import annotations

import io
import json
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._errors import InputError
from ehtclosure._io.content import decode, read_bytes

_FORMULA = "=", "+", "-", "@", "\t", "\r"


def to_json(value: Any, indent: int | None = 2) -> str:
    """Strict JSON in ASCII, with infinite and undefined numbers as strings."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA) else cell

    table.map(inert).to_csv(path, index=False, errors="backslashreplace")


def read_csv(path: Path, texts: Sequence[str], numbers: Sequence[str]) -> pd.DataFrame:
    """The inverse of `write_csv`, also once a spreadsheet has saved the file again.

    A station called NA or 01 keeps its name.
    """
    text = decode(read_bytes(path)).strip(" \n")
    text = _from_titles(text, [*texts, *numbers])
    cells: dict[str, Any] = {"dtype": str, "keep_default_na": False, "skipinitialspace": True}
    table = pd.read_csv(io.StringIO(text), sep=None, engine="python", index_col=False, **cells)
    table.columns = [*map(column_name, table)]
    if missing := [name for name in (*texts, *numbers) if name not in table]:
        raise InputError(f"it lacks the columns {', '.join(missing)}")
    if table.empty or table.isna().any(axis=None):
        raise InputError("its rows do not match its titles")
    table = table.map(lambda cell: cell.strip(" "))
    table = table[(table != "").any(axis=1)].reset_index(drop=True)
    for name in texts:
        table[name] = [c[1:] if c[:1] == "'" and c[1:2] in _FORMULA else c for c in table[name]]
    # An empty cell is a quantity that its row does not have.
    return table.assign(**{name: [*map(_number, table[name])] for name in numbers})


def _from_titles(text: str, names: Sequence[str]) -> str:
    """Without what stands above the line that has all these `names`, such as a heading."""
    for line in re.finditer(r"^.+$", text, re.MULTILINE):
        if all(name in column_name(line[0]) for name in names):
            return text[line.start() :]
    return text


def column_name(title: str) -> str:
    return "_".join(title.lower().split())


def _number(cell: str) -> float:
    """We write no separator of thousands, so a comma is a decimal one."""
    return float(cell.strip().replace(",", ".") or "nan")


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
