"""A table of the components of many epochs, as observers keep it."""

from __future__ import annotations

import csv
import numbers
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._core.components.table import QUANTITIES, SUFFIXES
from ehtclosure._errors import InputError
from ehtclosure._io.dates import mjds_of
from ehtclosure._io.output import column_name, read_csv

MOST_ROWS = 10_000  # MOJAVE's longest-watched jet has under 2,000
_NEEDED = "date", "flux", "east", "north", "fwhm"
_NUMBERS = [name + suffix for name in QUANTITIES for suffix in SUFFIXES]
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_MISSING = "", "nan", "na", "n/a", "none", "<na>", "nat", "-", "--", "..."


def read_components(given: pd.DataFrame | str | os.PathLike[str]) -> pd.DataFrame:
    """With ``mjd``, with `fit`'s columns as numbers, and with ``feature`` as text, maybe empty."""
    is_frame = isinstance(given, pd.DataFrame)
    try:
        return _checked(given if is_frame else read_csv(Path(given).expanduser(), _NEEDED, ()))
    except (InputError, csv.Error, pd.errors.ParserError) as error:
        raise InputError(f"{'the table' if is_frame else given}: {error}") from None


def _checked(table: pd.DataFrame) -> pd.DataFrame:
    table = table.rename(columns=lambda title: column_name(str(title))).reset_index(drop=True)
    if missing := [name for name in _NEEDED if name not in table]:
        raise InputError(f"it lacks the columns {', '.join(missing)}")
    if table.columns.has_duplicates:
        raise InputError(
            f"it has two columns called {table.columns[table.columns.duplicated()][0]}"
        )
    if not 0 < len(table) <= MOST_ROWS:
        raise InputError(f"it has {len(table)} rows, and must have from 1 to {MOST_ROWS}")

    numeric = _as_numbers(table[[name for name in (*_NUMBERS, "frequency") if name in table]])
    for name in ("flux", "east", "north"):
        if (is_bad := ~np.isfinite(numeric[name])).any():
            raise InputError(f"row {is_bad.idxmax()}, counted from 0, has no finite {name}")
    if (is_bad := (numeric["fwhm"] < 0) | np.isinf(numeric["fwhm"])).any():
        raise InputError(f"row {is_bad.idxmax()}, counted from 0, has a negative or infinite fwhm")
    texts = {name: table[name].map(_label) for name in ("feature", "source") if name in table}
    return numeric.assign(**{"feature": ""} | texts, mjd=mjds_of([*map(_label, table["date"])]))


def _label(cell: Any) -> str:
    """A whole number is the same label, whether a program has stored it as 3, 3.0 or "3"."""
    text = str(cell).strip()
    return "" if text.lower() in _MISSING else re.sub(r"^(\d+)\.0*$", r"\1", text)


def _as_numbers(cells: pd.DataFrame) -> pd.DataFrame:
    """A comma is a decimal one, or parts thousands; the other cells say which."""
    texts = [cell.strip() for cell in cells.to_numpy().ravel() if isinstance(cell, str)]
    with_comma = [text for text in texts if "," in text]
    parts_thousands = all(map(_THOUSANDS.fullmatch, with_comma))
    if with_comma and parts_thousands and not any("." in text for text in texts):
        raise InputError(f"{with_comma[0]} could have a decimal comma or not; save it with points")

    def number(cell: Any, row: int, name: str) -> float:
        if isinstance(cell, numbers.Real):
            return float(cell)
        try:
            return float(_label(cell).replace(",", "" if parts_thousands else ".") or "nan")
        except ValueError:
            raise InputError(
                f"the {name} of row {row}, counted from 0, is {cell!r}, and not a plain number"
            ) from None

    columns = {name: [number(cell, k, name) for k, cell in cells[name].items()] for name in cells}
    return pd.DataFrame(columns)
