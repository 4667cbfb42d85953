"""Which result a file belongs to, so that `overwrite` replaces only an earlier one of its kind.

A folder's summary tells its files. A file that stands alone tells its kind by its content.
"""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from astropy.io import fits

from ehtclosure._errors import InputError
from ehtclosure._io.guard import Guard, is_uvfits
from ehtclosure._results import migration
from ehtclosure._results.kinds import REPORT, SUMMARY, kind_named

SURVEY_MANIFEST = "survey.json"
SURVEY_MAPS = "mean.fits", "scatter.fits", "uncertainty.fits"
SURVEY_SUMMARIES = "results.csv", REPORT, *SURVEY_MAPS
DEMO_FILES = "truth.fits", "demo.png"
CALIBRATED = "self-calibrated against"  # in the history of a calibrated copy

# The results that have no summary, and so no `Kind`. All but a survey stand alone as files.
_ALONE = {
    "image": "a quick image",
    "calibration": "a calibrated copy",
    "map": "a restored map",
    "inspection": "the plots of inspect",
}
_TITLES = _ALONE | {"survey": "a survey"}
# How the tables beside a calibrated copy begin.
_CALIBRATION_TABLES = {".gains.csv": b"time,station,amp,phase,", ".leakage.csv": b"band,station,"}


class _Stored(NamedTuple):
    """The result that a folder holds, and the names of its files."""

    kind: str
    files: frozenset[str]


@dataclass(frozen=True, kw_only=True)
class ResultGuard(Guard):
    """A guard that also spares every file that is not of an earlier result of this `kind`."""

    kind: str

    def check_owner(self, folder: Path, names: list[str]) -> None:
        stored = _stored_in(folder.resolve())
        if stored and stored.kind != self.kind and self.kind not in _ALONE:
            raise InputError(
                f"{folder} holds {_title(stored.kind)}; give {_title(self.kind)} a folder of "
                "its own"
            )
        # The outer folder comes first, since the posteriors within a comparison are its own.
        here = folder.resolve()
        owners = _owners(here, stored) | _owners(here.parent, _stored_in(here.parent))
        for name in names:
            self._require_ours(folder / name, owners.get(here / name))

    def _require_ours(self, path: Path, owner: str | None) -> None:
        """`owner` is the kind of the result that lists this file, if any does."""
        if not owner:
            real = path.parent.resolve() / path.name
            if _holds_nothing(real):
                return
            owner = _kind_of_file(real)
        if owner == self.kind:
            return
        if owner:
            raise InputError(f"{path} belongs to {_title(owner)}; choose another name")
        raise InputError(
            f"{path} exists, and is not part of {_title(self.kind)} that ehtclosure wrote; move "
            "it away, or choose another name"
        )

    def outdated(self, folder: Path, written: Iterable[str]) -> list[str]:
        """Files that only the earlier result had would mislead beside the new one."""
        written = set(written)
        stored = _stored_in(folder)
        # A survey's table, and the truth of a demo, are written beside a result and replace none.
        is_whole = written & {SUMMARY, REPORT}
        if not stored or self.kind in _ALONE or not is_whole:
            return []
        lasting = SURVEY_MANIFEST, *(name for name in stored.files if name.startswith("runs/"))
        left = sorted(stored.files.difference(written, lasting))
        return [name for name in left if not self.is_input(folder / name)]


def signature(kind: str) -> str:
    """What a picture that stands alone gives as its creator."""
    return f"ehtclosure {kind}"


def _title(name: str) -> str:
    kind = None if name in _TITLES else kind_named(name)
    return kind.title if kind else _TITLES[name]


def _owners(folder: Path, stored: _Stored | None) -> dict[Path, str]:
    return {folder / name: stored.kind for name in stored.files} if stored else {}


def _holds_nothing(path: Path) -> bool:
    """An empty file may be replaced, since programs reserve a name with one."""
    return not path.is_symlink() and not (path.exists() and path.stat().st_size)


def _stored_in(folder: Path) -> _Stored | None:
    try:
        if "version" in _read_json(folder / SURVEY_MANIFEST):
            return _Stored("survey", frozenset(_survey_files(folder)))
        summary = _read_json(folder / SUMMARY)
        if "ehtclosure" not in summary:
            return None
        if not (kind := kind_named(migration.kind_name(summary))):
            return None
        files = list(kind.files(summary))
        for name in kind.inner:
            if inner := _stored_in(folder / name):
                files += (f"{name}/{each}" for each in inner.files)
    except (ValueError, KeyError, TypeError, AttributeError, InputError):
        return None  # a damaged summary vouches for no file
    of_demo = DEMO_FILES if _record(folder / DEMO_FILES[0]) is not None else ()
    return _Stored(kind.name, frozenset([*files, *of_demo]))


def _survey_files(folder: Path) -> list[str]:
    """A survey may lack any of its maps, and then a user's own file can have that name."""
    foreign = [n for n in SURVEY_MAPS if (folder / n).exists() and _record(folder / n) is None]
    runs = (f"runs/{path.name}" for path in folder.glob("runs/run-*.fits"))
    return [SURVEY_MANIFEST, *(name for name in SURVEY_SUMMARIES if name not in foreign), *runs]


def _kind_of_file(path: Path) -> str | None:
    if not path.is_file():
        return None
    if is_uvfits(path):
        history = str(_header(path).get("HISTORY", ""))
        return "calibration" if "ehtclosure" in history and CALIBRATED in history else None
    if (record := _record(path)) is not None:
        return "image" if "gain_prior" in record else "map" if record.get("kind") == "map" else None
    if start := _CALIBRATION_TABLES.get("".join(path.suffixes[-2:])):
        with path.open("rb") as file:
            return "calibration" if file.read(len(start)) == start else None
    return _kind_of_picture(path) if path.suffix.lower() in (".png", ".pdf") else None


def _kind_of_picture(path: Path) -> str | None:
    content = path.read_bytes()
    for kind in ("image", "inspection"):
        if signature(kind).encode() in content:
            return kind
    # Releases up to 0.4 signed no picture, and gave the image beside it no kind.
    stem = path.name.removesuffix(".png").removesuffix(".report.pdf")
    beside = (_record(each) for each in path.parent.iterdir() if each.stem == stem)
    is_unsigned = any(each and "gain_prior" in each and "kind" not in each for each in beside)
    return "image" if is_unsigned and b"Matplotlib" in content else None


def _record(path: Path) -> dict[str, Any] | None:
    """That of a FITS image of ours, even if its pixels are cut short."""
    try:
        return dict(json.loads(_header(path)["RECORD"]))
    except (KeyError, ValueError, TypeError):
        return None


def _header(path: Path) -> fits.Header:
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            is_fits = file.peek(6).startswith(b"SIMPLE")
            return fits.Header.fromfile(file) if is_fits else fits.Header()
    except (OSError, ValueError, EOFError):
        return fits.Header()


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError, RecursionError):
        return {}
