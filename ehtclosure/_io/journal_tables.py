"""Tables as journals print them: rounded to their errors, with limits as limits.

A measure X is the columns X and e_X, and l_X if any is a limit, as in the journals'
machine-readable form.
"""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Column, MaskedColumn, Table

from ehtclosure._core.arrays import Array
from ehtclosure._core.units import decimals

SUFFIXES = ".ecsv", ".tex", ".mrt"
_PLAIN_ERROR = 0.01  # a number that has no error is rounded as if it had this share
_LIMIT_ERROR = 1.0  # and a limit to two digits
_MOST_COLUMNS = 8  # that fit across a page in the usual type
_SPECIAL = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SPECIAL |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}"}
_SPECIAL |= {each: "\\" + each for each in "&%$#_{}"}


def add_text(table: Table, name: str, meaning: str, texts: Any) -> None:
    cells = ["".join(c if c.isprintable() else " " for c in str(each)) for each in texts]
    table[name] = MaskedColumn(cells, mask=[not each for each in cells], description=meaning)


def add_count(table: Table, name: str, meaning: str, counts: Any) -> None:
    table[name] = Column(np.asarray(counts, int), description=meaning)


def add_number(table: Table, name: str, meaning: str, values: Any, unit: Any, digits: int) -> None:
    table[name] = _rounded(np.asarray(values, float), np.full(len(values), digits), unit, meaning)


def add_measure(
    table: Table, name: str, meaning: str, measure: Array, unit: Any, limits: Array | None = None
) -> None:
    """`measure` is the values and their errors. Where `limits` has < or >, the value is that limit.

    A measure that no row has is left out.
    """
    values, errors = np.array(measure, float)
    values[~np.isfinite(values)] = np.nan
    if np.isnan(values).all():
        return
    is_limit = np.zeros(len(values), bool) if limits is None else limits != ""
    errors[is_limit | np.isnan(values) | ~np.isfinite(errors) | (errors == 0)] = np.nan
    scales = np.where(is_limit, _LIMIT_ERROR, _PLAIN_ERROR) * np.abs(values)
    scales = np.where(np.isnan(errors), scales, errors)
    digits = np.array([decimals(each) if each > 0 else 0 for each in scales])
    if is_limit.any():
        add_text(table, f"l_{name}", f"Limit flag on {name}, at 95 percent", limits)
    table[name] = _rounded(values, digits, unit, meaning)
    table[name].meta["decimals"] = digits.tolist()
    if not np.isnan(errors).all():
        table[f"e_{name}"] = _rounded(errors, digits, unit, f"Standard deviation of {name}")


def write_table(table: Table, stem: Path) -> None:
    """In each form of `SUFFIXES`."""
    table.write(stem.with_suffix(".ecsv"))
    printed = _printed(table)
    layout = {"caption": _escaped(table.meta["title"])}
    if len(printed.columns) > _MOST_COLUMNS:
        layout["preamble"] = r"\tabletypesize{\scriptsize}"
    printed.write(stem.with_suffix(".tex"), format="ascii.aastex", latexdict=layout)
    stem.with_suffix(".mrt").write_text(_machine_readable(table))


def _rounded(values: Array, digits: Array, unit: Any, meaning: str) -> MaskedColumn:
    rounded = [round(value, int(count)) + 0.0 for value, count in zip(values, digits, strict=True)]
    about = {"unit": unit, "description": meaning, "format": f".{digits.max()}f"}
    return MaskedColumn(np.nan_to_num(rounded), mask=np.isnan(values), **about)


def _printed(table: Table) -> Table:
    """A column of text for each measure. Units stand in the titles, where astropy reads them."""
    printed = Table()
    for name, column in table.columns.items():
        if not name.startswith(("e_", "l_")):
            unit = f" ({_in_latex(column.unit)})" if column.unit else ""
            printed[name + unit] = [_cell(table, name, row) for row in range(len(table))]
    return printed


def _in_latex(unit: units.UnitBase) -> str:
    text = re.sub(r"1e\+?(\d+)", r"$10^{\1}$", unit.to_string()).replace(" / ", "/")
    text = text.replace("yr2", "yr$^2$")
    return text.replace("uas", r"$\mu$as")


def _cell(table: Table, name: str, row: int) -> str:
    def entry(title: str) -> Any:
        return table[title][row] if title in table.colnames else np.ma.masked

    column = table[name]
    value, error, limit = (entry(prefix + name) for prefix in ("", "e_", "l_"))
    if value is np.ma.masked:
        return r"\nodata"
    if column.dtype.kind != "f":
        return _escaped(str(value))
    style = f".{column.meta['decimals'][row]}f" if column.meta else column.format
    if error is not np.ma.masked:
        return rf"${value:{style}} \pm {error:{style}}$"
    return f"${'' if limit is np.ma.masked else limit}{value:{style}}$"


def _escaped(text: str) -> str:
    return "".join(_SPECIAL.get(each, each) for each in text)


def _machine_readable(table: Table) -> str:
    """It counts bytes, so it is ASCII throughout."""
    plain = Table(table, meta={})
    for name, column in table.columns.items():
        if column.dtype.kind == "U":
            texts = np.char.encode(column.filled(""), "ascii", "backslashreplace").astype(str)
            plain[name] = MaskedColumn(texts, mask=column.mask, description=column.description)
    plain.write(text := io.StringIO(), format="ascii.mrt")
    title = table.meta["title"].encode("ascii", "backslashreplace").decode()
    return text.getvalue().replace("Table:", f"Table: {title}", 1)
