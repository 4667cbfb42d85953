"""The newest ``AIPS FG`` table. In it, 0 stands for all."""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._io.uvfits.file import Uvfits, text

_SLACK_DAYS = 0.1 / 86400  # its times are in single precision


def flagged(file: Uvfits) -> Array | None:
    """A mask as (row, IF, channel, product), or ``None`` if there is no such table."""
    tables = [
        table for table in file.tables("AIPS FG") if table.data is not None and len(table.data)
    ]
    if not tables:
        return None
    mask = np.zeros(file.cube.shape[:-1], dtype=bool)
    days = file.stated_days - _reference_day(file)
    order = np.argsort(days)
    ordered, (subarray, first, second) = days[order], file.antennas
    table = max(tables, key=lambda each: each.ver).data
    names = "TIME RANGE", "SOURCE", "SUBARRAY", "FREQ ID", "ANTS", "IFS", "CHANS", "PFLAGS"
    for times, *wanted, ants, ifs, channels, products in zip(
        *(table[n].tolist() for n in names), strict=True
    ):
        start, stop = times if any(times) else (-np.inf, np.inf)
        rows = order[slice(*np.searchsorted(ordered, [start - _SLACK_DAYS, stop + _SLACK_DAYS]))]
        for value, column in zip(wanted, (file.source_id, subarray, file.setup), strict=True):
            rows = rows[column[rows] == value] if value > 0 else rows
        if ants[0] == ants[1] > 0:
            rows = rows[first[rows] == second[rows]]
        for antenna in filter(None, ants if ants[0] else ()):  # a first of 0 means all baselines
            rows = rows[(first[rows] == antenna) | (second[rows] == antenna)]
        mask[rows, _span(ifs), _span(channels)] |= np.array(products, dtype=bool)[
            : len(file.products)
        ]
    return mask


def _span(limits: list[int]) -> slice:
    return slice(max(limits[0], 1) - 1, limits[1] if limits[1] > 0 else None)


def _reference_day(file: Uvfits) -> float:
    """The MJD from which the table counts its days."""
    for stated in (file.tables("AIPS AN")[0].header.get("RDATE"), file.header.get("DATE-OBS")):
        date = text(stated or "")[:10]
        if len(date) == 8 and date.isdigit():
            date = f"{date[:4]}-{date[4:6]}-{date[6:]}"
        try:
            return float(
                (np.datetime64(date or "?", "D") - np.datetime64("1858-11-17")).astype(int)
            )
        except ValueError:
            continue
    return float(np.floor(np.nanmin(file.stated_days)))
