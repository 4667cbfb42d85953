"""Which source to take from a file, and where it lies."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._errors import InputError
from ehtclosure._io.uvfits.file import Uvfits, names_in, text


@dataclass(frozen=True, eq=False)
class Source:
    """The phase centre is in degrees. `entry` is the source's row in the SU table, if any."""

    name: str
    ra: float
    dec: float
    equinox: float
    rows: Array
    entry: Any


def same_name(one: str, other: str) -> bool:
    """Apart from case, spaces and underscores. A sign matters: 0235+164 is not 0235-164."""
    return len({re.sub(r"[\s_]", "", name.casefold()) for name in (one, other)}) == 1


def choose_source(file: Uvfits, wanted: str | None) -> Source:
    entries: dict[int, tuple[str, Any]] = {}
    for table in file.tables("AIPS SU")[-1:]:
        listed = zip(names_in(table, "SOURCE"), table.data, strict=True)
        entries = dict(zip(table.data["ID. NO."].tolist(), listed, strict=True))
    numbers, counts = np.unique(file.source_id[file.source_id >= 0], return_counts=True)
    if len(numbers) == len(entries) == 1:  # a split file may keep the number that it had before
        entries = dict(zip(numbers.tolist(), entries.values(), strict=True))
    lone = text(file.header.get("OBJECT", "")) if len(numbers) == 1 else None
    names = {k: entries[k][0] if k in entries else lone or f"{k}" for k in numbers.tolist()}
    chosen = [k for k, name in names.items() if wanted is None or same_name(name, wanted)]
    if len({names[k] for k in chosen}) != 1:
        listing = ", ".join(
            f"{name} ({n} rows)" for name, n in zip(names.values(), counts, strict=True)
        )
        problem = (
            "holds several sources; choose one with --source"
            if chosen
            else f"has no source {wanted!r}; it holds"
        )
        raise InputError(f"the file {problem}: {listing}")
    name, entry = entries.get(chosen[0], (lone or "", None))
    rows = np.isin(file.source_id, [*chosen, *[-1] * (len(numbers) == 1)])
    return Source(
        name or names[chosen[0]], *_phase_centre(file, entry), _equinox(file, entry), rows, entry
    )


def _phase_centre(file: Uvfits, entry: Any) -> tuple[float, float]:
    """``OBSRA`` is where the antennas pointed, so it is the last resort."""
    header = file.header
    candidates = [
        (entry["RAEPO"], entry["DECEPO"]) if entry is not None else (0, 0),
        tuple(header.get(f"CRVAL{file.axes.get(axis)}", 0) for axis in ("RA", "DEC")),
        (header.get("OBSRA", 0), header.get("OBSDEC", 0)),
    ]
    ra, dec = next((each for each in candidates if any(each)), (0, 0))
    return float(ra), float(dec)


def _equinox(file: Uvfits, entry: Any) -> float:
    """The source table's own is that of the position in it."""
    stated = file.header.get("EQUINOX", file.header.get("EPOCH"))
    if entry is not None and "EPOCH" in entry.array.names and entry["EPOCH"] > 0:
        stated = round(float(entry["EPOCH"]))
    return 1950.0 if "1950" in str(stated) else 2000.0
