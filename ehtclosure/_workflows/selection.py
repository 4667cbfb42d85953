"""Rows that users ask to drop, and wild ones."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ehtclosure._core import units
from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Band
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.data.wild_rows import wild_factors
from ehtclosure._core.gains.prior import station_index
from ehtclosure._errors import InputError

WILD = "a wild amplitude"
_MOST_LISTED = 12
_PREFIXES = {"k": 1e3, "M": 1e6, "G": 1e9}
_RANGE = re.compile(r"(.+?)\s*(?<![eE])[-–]\s*(.+)")


@dataclass(frozen=True)
class Selection:
    """Lists are text, as on the command line."""

    drop_stations: str | None = None
    drop_baselines: str | None = None
    drop_times: str | None = None
    drop_uv: str | None = None
    wild_rows: str = "drop"

    @classmethod
    def of(cls, settings: Any) -> Selection:
        return cls(**{name: getattr(settings, name) for name in NAMES})

    def apply(self, bands: Sequence[Band]) -> list[Band]:
        """What was asked for is noted; wild rows are counted among those left out."""
        stations = tuple(sorted({name for band in bands for name in band.data.stations}))
        single = [
            stations[station_index(name, stations, "drop_stations")]
            for name in _items(self.drop_stations)
        ]
        pairs = [_baseline(text, stations) for text in _items(self.drop_baselines)]
        unwanted = [self._unwanted(band.data, single, pairs) for band in bands]
        kept = [band.select(~rows) for band, rows in zip(bands, unwanted, strict=True)]
        kept = [band for band in kept if len(band.data)]
        if not kept:
            raise InputError("no visibility is left once the rows asked for are dropped")
        if self != Selection(wild_rows=self.wild_rows):
            count, total = sum(map(np.sum, unwanted)), sum(map(len, unwanted))
            kept[0] = kept[0].noting(f"dropped {count} of {total} visibilities, as asked")
        return [_without_wild(band) for band in kept] if self.wild_rows == "drop" else kept

    def _unwanted(
        self, data: Visibilities, single: list[str], pairs: list[tuple[str, str]]
    ) -> Array:
        one, other = data.station1, data.station2
        rows = np.isin(one, single) | np.isin(other, single)
        for pair in pairs:
            rows |= np.isin(one, pair) & np.isin(other, pair)
        for name, values in (("drop_times", data.time), ("drop_uv", data.uv_distance)):
            for low, high in _ranges(getattr(self, name), name):
                rows |= (low <= values) & (values <= high)
        return rows


NAMES = tuple(item.name for item in fields(Selection))


def checked(name: str, value: Any) -> str | None:
    """A setting as text. In Python, a list serves too, with pairs for baselines and ranges."""
    items = value if isinstance(value, list | tuple) else [value]
    text = ",".join(
        "-".join(map(str, each)) if isinstance(each, list | tuple) else str(each) for each in items
    )
    if name in ("drop_times", "drop_uv"):
        _ranges(text, name)
    return ",".join(_items(text)) or None


def list_wild(data: Visibilities) -> list[dict[str, Any]]:
    factors, ends = wild_factors(data), np.array(data.stations)
    return [
        {
            "baseline": f"{ends[data.first[row]]}-{ends[data.second[row]]}",
            "time": float(data.time[row]),
            "factor": float(factors[row]),
            "row": int(row),
        }
        for row in np.flatnonzero(factors)
    ]


def describe_wild(rows: Sequence[dict[str, Any]]) -> str:
    listed = ["{baseline} at {time:.4f} h ({factor:.0f} times)".format(**row) for row in rows]
    more = f", and {len(rows) - _MOST_LISTED} more (see inspect --json)"
    return ", ".join(listed[:_MOST_LISTED]) + more * (len(rows) > _MOST_LISTED)


def _without_wild(band: Band) -> Band:
    if not (wild := list_wild(band.data)):
        return band
    kept = band.select(np.delete(np.arange(len(band.data)), [each["row"] for each in wild]))
    note = f"wild rows left out of {band.name} (see --wild-rows): {describe_wild(wild)}"
    return replace(kept, left_out=band.left_out | {WILD: len(wild)}).noting(note)


def _items(text: str | None) -> list[str]:
    return [item.strip() for item in re.split("[,;]", text or "") if item.strip()]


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


def _ranges(text: str | None, name: str) -> list[tuple[float, float]]:
    bound, example = (_hours, "3.5-4:15") if name == "drop_times" else (_wavelengths, "0-100M")
    ranges = []
    for item in _items(text):
        if not (match := _RANGE.fullmatch(item)):
            raise InputError(f"{name} takes ranges such as {example}, not {item!r}")
        low, high = bound(match[1]), bound(match[2])
        if low > high:
            raise InputError(f"the range {item!r} in {name} runs backwards")
        ranges.append((low, high))
    return ranges


def _hours(text: str) -> float:
    return sum(
        units.number(part, "a time in drop_times", "h") / 60**k
        for k, part in enumerate(text.split(":"))
    )


def _wavelengths(text: str) -> float:
    bare = re.sub(r"\s*(λ|lambda)$", "", text)
    scale = _PREFIXES.get(bare[-1:], 1.0)
    return scale * units.number(bare[:-1] if scale > 1 else bare, "a length in drop_uv")
