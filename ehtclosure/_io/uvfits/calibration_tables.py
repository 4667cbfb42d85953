"""Tables of a UVFITS file that AIPS would apply to its data, and that we do not."""

from __future__ import annotations

from typing import Any

import numpy as np

from ehtclosure._io.uvfits.file import Uvfits

# What each column of a calibration table holds if it corrects nothing.
_NO_CORRECTION = {"REAL": 1, "IMAG": 0, "DELAY": 0, "RATE": 0}
# Each kind of table, and the adverb of AIPS that applies it.
_OF_GAINS = {"AIPS CL": "DOCALIB", "AIPS SN": "DOCALIB", "AIPS BP": "DOBAND"}


def unapplied_warning(file: Uvfits, name: str) -> list[str]:
    """None, if the file has no table of gains that would change its data."""
    if not (tables := _gain_tables(file)):
        return []
    return [
        f"{name} has {' and '.join(tables)} calibration that is not applied here; unless the data "
        f"have it already, apply it first with SPLIT ({_adverbs(tables)}) in AIPS"
    ]


def notes_on_copy(file: Uvfits) -> list[str]:
    """On what a calibrated copy carries over, and so could have applied to it twice."""
    notes = []
    if tables := _gain_tables(file):
        notes.append(
            f"the file's {' and '.join(tables)} calibration is copied, not applied; the copy is "
            f"calibrated already, so applying that too ({_adverbs(tables)}) would calibrate "
            "it twice"
        )
    of_leakage = ["AIPS PD table"] * bool(file.tables("AIPS PD"))
    of_leakage += ["antenna table"] * any(map(_has_leakages, file.tables("AIPS AN")))
    if of_leakage:
        notes.append(
            f"the leakages in the file's {' and '.join(of_leakage)} are copied, not applied; once "
            "leakage is removed, applying those too (DOPOL) would remove it twice"
        )
    return notes


def _gain_tables(file: Uvfits) -> list[str]:
    return [name for name in _OF_GAINS if any(map(_would_calibrate, file.tables(name)))]


def _adverbs(tables: list[str]) -> str:
    return ", ".join(dict.fromkeys(_OF_GAINS[name] for name in tables))


def _would_calibrate(table: Any) -> bool:
    """Every file from AIPS may carry a first CL table of unit gains, which does no harm."""
    if table.data is None:
        return False
    columns = [(name, name.rstrip(" 12")) for name in table.data.names]
    differences = [
        np.abs(table.data[name] - _NO_CORRECTION[kind])
        for name, kind in columns
        if kind in _NO_CORRECTION
    ]
    return not differences or any(np.any(each > 0) for each in differences)


def _has_leakages(antennas: Any) -> bool:
    columns = {"POLCALA", "POLCALB"}.intersection(antennas.data.names)
    return any(np.any(np.abs(antennas.data[name]) > 0) for name in columns)
