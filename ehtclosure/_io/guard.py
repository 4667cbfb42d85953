"""The one guard through which every output is written.

It refuses to replace an input, or an existing file without leave. Outputs are prepared in a
scratch folder, so they appear whole or not at all, and a failure leaves the earlier ones.
"""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock

from ehtclosure._errors import InputError

_SCRATCH = ".ehtclosure-", ".partial"  # how a scratch folder's name begins and ends
_LOCK = ".ehtclosure.lock"
_ENDING = "SIGTERM", "SIGHUP"
_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None  # astropy and numpy give no number


@dataclass(frozen=True)
class Guard:
    """Checks and stages the files of an output. It never replaces or removes its `inputs`."""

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
        names = list(names)
        present = [name for name in names if os.path.lexists(folder.resolve() / name)]
        for name in present:
            path, shown = folder.resolve() / name, folder / name
            if path.is_dir():
                raise InputError(f"cannot write {shown}: it is a folder")
            if self.is_input(path):
                raise InputError(f"the output {shown} is one of the inputs; choose another name")
            if not visibilities and is_uvfits(path):
                raise InputError(f"the output {shown} holds visibilities; choose another name")
        self.check_owner(folder, names)
        if present and not self.overwrite:
            raise InputError(
                f"{folder / present[0]} exists; replace it with --overwrite (overwrite=True)"
            )

    def check_owner(self, folder: Path, names: list[str]) -> None:
        """A guard that knows what it writes refuses here to replace anything else."""

    def outdated(self, folder: Path, written: Iterable[str]) -> list[str]:
        """The names of the files that go once these are `written`."""
        return []

    def is_input(self, path: Path) -> bool:
        """Under any name, so links count."""
        return path.exists() and any(each.exists() and each.samefile(path) for each in self.inputs)

    @contextlib.contextmanager
    def staged(self, folder: Path) -> Iterator[Path]:
        """A scratch folder whose files move into `folder` only once all of them are complete."""
        self.check(folder)
        with _cleaning_up_if_terminated(), _scratch_beside(folder) as scratch:
            (new := scratch / "new").mkdir()
            try:
                yield new
            except OSError as error:
                if error.errno not in _NO_ROOM:
                    raise
                cause = error.strerror or f"there is no room ({error})"
                raise OSError(f"cannot write to {folder}: {cause}; it is as it was") from None
            files = (path for path in new.rglob("*") if path.is_file())
            names = sorted(path.relative_to(new).as_posix() for path in files)
            of_data = [name for name in names if is_uvfits(new / name)]
            self.check(folder, of_data, visibilities=True)
            self.check(folder, [name for name in names if name not in of_data])
            _move(names, self.outdated(folder, names), new, folder)


@contextlib.contextmanager
def _scratch_beside(folder: Path) -> Iterator[Path]:
    scratch = Path(tempfile.mkdtemp(_SCRATCH[1], _SCRATCH[0], _nearest_existing(folder)))
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _move(names: list[str], outdated: list[str], new: Path, folder: Path) -> None:
    """All of them, or none: links keep the earlier files until the last new one is in place."""
    existed = {name for name in (*names, *outdated) if os.path.lexists(folder / name)}
    kept = {name: new.with_name(f"earlier-{number}") for number, name in enumerate(existed)}
    for name, link in kept.items():
        with contextlib.suppress(OSError):  # a few file systems have no links
            os.link(folder / name, link, follow_symlinks=False)
    try:
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            os.replace(new / name, folder / name)
        for name in outdated:
            (folder / name).unlink(missing_ok=True)
    except BaseException:
        for name in set(names) - existed:
            (folder / name).unlink(missing_ok=True)
        for name, link in kept.items():
            with contextlib.suppress(OSError):
                os.rename(link, folder / name)
        raise


@contextlib.contextmanager
def _cleaning_up_if_terminated() -> Iterator[None]:
    """A signal that would end the process first unwinds this block, and then does end it."""
    received: list[int] = []

    def unwind(number: int, frame: object) -> None:
        received.append(number)
        if len(received) == 1:  # a second one must not cut the cleaning short
            raise SystemExit(128 + number)

    is_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in _ENDING if is_main and hasattr(signal, name)]
    numbers = [each for each in numbers if signal.getsignal(each) == signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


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
    try:
        lock = filelock.FileLock(folder / _LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(refusal) from None
    with lock:
        for depth in ("", "*/"):
            for leftover in folder.glob(depth + "*".join(_SCRATCH)):
                shutil.rmtree(leftover, ignore_errors=True)
        yield


def remove_if_empty(folder: Path) -> None:
    """Remove a folder that holds nothing but our lock."""
    with contextlib.suppress(OSError):  # it holds a user's files, so it stays
        (folder / _LOCK).unlink(missing_ok=True)
        folder.rmdir()


def is_uvfits(path: Path) -> bool:
    """Random groups are the only FITS data whose fourth card gives the first axis no length."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        cards = file.read(320)
    return cards.startswith(b"SIMPLE") and cards[240:270].split() == [b"NAXIS1", b"=", b"0"]


def _nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.absolute().parents) if place.exists())
