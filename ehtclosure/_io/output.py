"""Outputs that are written whole or not at all, and text that stays text inside them."""

from __future__ import annotations

import contextlib
import json
import math
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._errors import InputError

STAGING_PREFIX = ".ehtclosure-"


def check_writable(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Refuse now what would fail after the work is done."""
    existing = _nearest_existing(folder)
    if not existing.is_dir():
        raise InputError(f"cannot write to {folder}: {existing} is not a folder")
    if not os.access(existing, os.W_OK):
        raise InputError(f"cannot write to {folder}: permission denied")
    for path in (folder / name for name in names):
        if path.is_dir():
            raise InputError(f"cannot write {path}: it is a folder")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; replace it with --overwrite (overwrite=True)")


@contextlib.contextmanager
def staged(folder: Path, overwrite: bool = True) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` only once all of them are complete."""
    check_writable(folder, (), overwrite)
    scratch = Path(tempfile.mkdtemp(prefix=STAGING_PREFIX, dir=_nearest_existing(folder)))
    try:
        yield scratch
        names = sorted(path.name for path in scratch.iterdir())
        check_writable(folder, names, overwrite)
        folder.mkdir(parents=True, exist_ok=True)
        for name in names:
            os.replace(scratch / name, folder / name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextlib.contextmanager
def locked(folder: Path, refusal: str) -> Iterator[None]:
    """Create or reopen a folder for one run at a time, and clear what a killed one half wrote."""
    import fcntl  # not on Windows, where everything that needs no lock should still load

    folder.mkdir(parents=True, exist_ok=True)
    with (folder / ".lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(refusal) from None
        except OSError:
            pass  # some cluster file systems have no locks
        for pattern in (f"{STAGING_PREFIX}*", f"*/{STAGING_PREFIX}*"):
            for leftover in folder.glob(pattern):
                shutil.rmtree(leftover, ignore_errors=True)
        yield


def to_json(value: Any, indent: int | None = 2) -> str:
    """Strict JSON in ASCII, with infinite and undefined numbers as strings."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False)


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def inert(cell: Any) -> Any:
        risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        return f"'{cell}" if risky else cell

    table.map(inert).to_csv(path, index=False, errors="backslashreplace")


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.absolute().parents) if place.exists())
