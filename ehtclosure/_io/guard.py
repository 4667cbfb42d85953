"""The one guard through which every output is written.

It refuses to replace an input, or an existing file without leave. Outputs are prepared in a
scratch folder, so they appear whole or not at all.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ehtclosure._errors import InputError

_SCRATCH = ".ehtclosure-", ".partial"  # how a scratch folder's name begins and ends
_LOCK = ".lock"


@dataclass(frozen=True)
class Guard:
    """`inputs` are never replaced or removed, even with `overwrite`."""

    overwrite: bool = True
    inputs: tuple[Path, ...] = ()

    def check(self, folder: Path, names: Iterable[str] = (), *, visibilities: bool = False) -> None:
        """Refuse now what would fail after the work is done.

        Only `visibilities` may replace visibilities. An ``Obsdata`` does not know its file, so
        this is what protects that file.
        """
        existing = _nearest_existing(folder)
        if not existing.is_dir():
            raise InputError(f"cannot write to {folder}: {existing} is not a folder")
        if not os.access(existing, os.W_OK):
            raise InputError(f"cannot write to {folder}: permission denied")
        # Resolved, because "new/../file" does not exist until "new" has been created.
        present = [name for name in names if os.path.lexists(folder.resolve() / name)]
        for name in present:
            path, shown = folder.resolve() / name, folder / name
            if path.is_dir():
                raise InputError(f"cannot write {shown}: it is a folder")
            if self.is_input(path):
                raise InputError(f"the output {shown} is one of the inputs; choose another name")
            if not visibilities and _is_uvfits(path):
                raise InputError(f"the output {shown} holds visibilities; choose another name")
        if present and not self.overwrite:
            raise InputError(
                f"{folder / present[0]} exists; replace it with --overwrite (overwrite=True)"
            )

    def is_input(self, path: Path) -> bool:
        """Under any name, so links count."""
        return path.exists() and any(each.exists() and each.samefile(path) for each in self.inputs)

    @contextlib.contextmanager
    def staged(self, folder: Path) -> Iterator[Path]:
        """A scratch folder whose files move into `folder` only once all of them are complete."""
        self.check(folder)
        scratch = Path(tempfile.mkdtemp(_SCRATCH[1], _SCRATCH[0], _nearest_existing(folder)))
        try:
            yield scratch
            names = sorted(path.name for path in scratch.iterdir())
            for name in names:
                self.check(folder, [name], visibilities=_is_uvfits(scratch / name))
            folder.mkdir(parents=True, exist_ok=True)
            for name in names:
                os.replace(scratch / name, folder / name)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def files_named(*values: Any, folder: Path = Path()) -> tuple[Path, ...]:
    """The files that these arguments name, however deep in lists or dictionaries."""
    found: list[Path] = []
    for value in values:
        if isinstance(value, Mapping | list | tuple):
            inner = value.values() if isinstance(value, Mapping) else value
            found += files_named(*inner, folder=folder)
        elif isinstance(value, str | os.PathLike) and os.path.isfile(
            path := folder / os.path.expanduser(value)
        ):
            found.append(path.resolve())
    return tuple(found)


@contextlib.contextmanager
def locked(folder: Path, refusal: str) -> Iterator[None]:
    """Create or reopen a folder for one run at a time, and clear what a killed one half wrote."""
    import fcntl  # not on Windows, where everything that needs no lock should still load

    folder.mkdir(parents=True, exist_ok=True)
    with (folder / _LOCK).open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(refusal) from None
        except OSError:
            pass  # some cluster file systems have no locks
        for depth in ("", "*/"):
            for leftover in folder.glob(depth + "*".join(_SCRATCH)):
                shutil.rmtree(leftover, ignore_errors=True)
        yield


def remove_if_empty(folder: Path) -> None:
    """Remove a folder that holds nothing but our lock."""
    with contextlib.suppress(OSError):  # it holds a user's files, so it stays
        if (lock := folder / _LOCK).exists() and not lock.stat().st_size:
            lock.unlink()
        folder.rmdir()


def _is_uvfits(path: Path) -> bool:
    """Random groups are the only FITS data whose fourth card gives the first axis no length."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        cards = file.read(320)
    return cards.startswith(b"SIMPLE") and cards[240:270].split() == [b"NAXIS1", b"=", b"0"]


def _nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.absolute().parents) if place.exists())
