"""Rows that users ask to drop, and amplitude outliers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Band
from ehtclosure._core.data.outliers import outlier_factors
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.prior import station_index
from ehtclosure._errors import InputError
from ehtclosure._workflows.options.data import RowOptions, items, ranges

_MOST_LISTED = 12


def select_rows(bands: Sequence[Band], options: RowOptions) -> list[Band]:
    """What was asked for is noted; outliers are counted among the rows left out."""
    stations = tuple(sorted({name for band in bands for name in band.data.stations}))
    single = [
        stations[station_index(name, stations, "drop_stations")]
        for name in items(options.drop_stations)
    ]
    pairs = [_baseline(text, stations) for text in items(options.drop_baselines)]

    def unwanted(data: Visibilities) -> Array:
        one, other = data.station1, data.station2
        rows = np.isin(one, single) | np.isin(other, single)
        for pair in pairs:
            rows |= np.isin(one, pair) & np.isin(other, pair)
        for name, values in (("drop_times", data.time), ("drop_uv", data.uv_distance)):
            for low, high in ranges(getattr(options, name), name):
                rows |= (low <= values) & (values <= high)
        return rows

    dropped = [unwanted(band.data) for band in bands]
    kept = [band.select(~rows) for band, rows in zip(bands, dropped, strict=True) if not rows.all()]
    if not kept:
        raise InputError("no visibility is left once the rows asked for are dropped")
    if single or pairs or options.drop_times or options.drop_uv:
        count, total = sum(map(np.sum, dropped)), sum(map(len, dropped))
        kept[0] = kept[0].noting(f"dropped {count} of {total} visibilities, as asked")
    return [_without_outliers(band) for band in kept] if options.wild_rows == "drop" else kept


def list_outliers(data: Visibilities) -> list[dict[str, Any]]:
    factors, ends = outlier_factors(data), np.array(data.stations)
    return [
        {
            "baseline": f"{ends[data.first[row]]}-{ends[data.second[row]]}",
            "time": float(data.time[row]),
            "factor": float(factors[row]),
            "row": int(row),
        }
        for row in np.flatnonzero(factors)
    ]


def describe_outliers(rows: Sequence[dict[str, Any]]) -> str:
    listed = ["{baseline} at {time:.4f} h ({factor:.0f} times)".format(**row) for row in rows]
    more = f", and {len(rows) - _MOST_LISTED} more (see inspect --json)"
    return ", ".join(listed[:_MOST_LISTED]) + more * (len(rows) > _MOST_LISTED)


def _without_outliers(band: Band) -> Band:
    if not (outliers := list_outliers(band.data)):
        return band
    kept = band.select(np.delete(np.arange(len(band.data)), [each["row"] for each in outliers]))
    note = f"outliers left out of {band.name} (see --outliers): {describe_outliers(outliers)}"
    return replace(kept, left_out=band.left_out | {"an outlying amplitude": len(outliers)}).noting(
        note
    )


def _baseline(text: str, stations: tuple[str, ...]) -> tuple[str, str]:
    """Station names may hold hyphens too, so every hyphen is tried."""
    known = {name.casefold(): name for name in stations}
    for hyphen in re.finditer("[-–]", text):
        one, other = (
            part.strip().casefold() for part in (text[: hyphen.start()], text[hyphen.end() :])
        )
        if one in known and other in known and one != other:
            return known[one], known[other]
    raise InputError(
        f"drop_baselines names {text!r}, which is no pair A-B among {' '.join(stations)}"
    )
