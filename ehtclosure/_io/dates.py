"""Dates as users write them, and as the years that kinematics counts in."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._errors import InputError

_J2000, _DAYS_IN_YEAR = 51544.5, 365.25  # Julian years, as in astropy's ``jyear``
_JULIAN_DATE_OF_MJD_ZERO = 2400000.5
_YEARS = 1960, 2100  # VLBI began in 1967
# A spreadsheet counts days from 1900, and reaches this in 2037. Smaller MJDs are before 1996.
_LAST_OF_SPREADSHEETS = 50000
_YEAR_LAST = re.compile(r"(\d{1,2})[-/. ](\d{1,2})[-/. ](\d{4})(.*)")
_ADVICE = "write dates as 2019-08-04"


def year_of(mjd: Array) -> Array:
    return 2000 + (mjd - _J2000) / _DAYS_IN_YEAR


def mjds_of(texts: Sequence[str]) -> Array:
    """Of calendar dates, decimal years, MJDs or Julian dates. The column is read as a whole."""
    distinct = list(dict.fromkeys(texts))
    if "" in distinct:
        raise InputError(f"row {texts.index('')}, counted from 0, has no date")
    in_order = _year_first(distinct)
    known = {text: _mjd(each, text) for text, each in zip(distinct, in_order, strict=True)}
    counted = [mjd for text, mjd in known.items() if _as_number(text) == mjd]
    if counted and max(counted) < _LAST_OF_SPREADSHEETS:
        raise InputError(f"the date {counted[0]:g} could be an MJD or a spreadsheet's; {_ADVICE}")
    return np.array([known[text] for text in texts])


def _year_first(texts: list[str]) -> list[str]:
    """Dates that end in the year are turned round, if some day past the 12th shows their order."""
    matches = [*filter(None, map(_YEAR_LAST.fullmatch, texts))]
    day_first, month_first = (any(int(each[k]) > 12 for each in matches) for k in (1, 2))
    differing = [each[0] for each in matches if int(each[1]) != int(each[2])]
    if differing and day_first == month_first:
        raise InputError(
            f"the date {differing[0]} could have its day or its month first; {_ADVICE}"
        )
    order = r"\3-\2-\1\4" if day_first else r"\3-\1-\2\4"
    return [
        match.expand(order) if (match := _YEAR_LAST.fullmatch(text)) else text for text in texts
    ]


def _as_number(text: str) -> float | None:
    return float(text.replace(",", ".")) if re.fullmatch(r"\d{1,7}([.,]\d*)?", text) else None


def _mjd(text: str, typed: str) -> float:
    if (number := _as_number(text)) is not None:
        candidates = [
            _J2000 + (number - 2000) * _DAYS_IN_YEAR,
            number,
            number - _JULIAN_DATE_OF_MJD_ZERO,
        ]
    elif not re.search(r"\d{4}", text):
        raise InputError(f"the date {typed!r} has no year of four digits; {_ADVICE}")
    else:
        moment = pd.to_datetime(text.replace("_", "-"), utc=True, errors="coerce", format="mixed")
        candidates = [] if pd.isna(moment) else [moment.to_julian_date() - _JULIAN_DATE_OF_MJD_ZERO]
    for mjd in candidates:
        if _YEARS[0] <= year_of(np.array(mjd)) <= _YEARS[1]:
            return float(mjd)
    raise InputError(f"{typed!r} is not a date from {_YEARS[0]} to {_YEARS[1]}; {_ADVICE}")
