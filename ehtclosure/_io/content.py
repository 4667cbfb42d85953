"""The bytes or the text of a file, however it was compressed or saved."""

from __future__ import annotations

import contextlib
import gzip
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from bs4 import UnicodeDammit

from ehtclosure._errors import InputError

LARGEST_FILE = 4 * 2**30
_MOST_COMPRESSION = 1032  # that gzip can reach

# In this order, unless a byte-order mark says otherwise. The last reads any bytes.
_ENCODINGS = "utf-8", "windows-1252", "latin-1"


@contextlib.contextmanager
def unpacked(path: Path, limit: int = LARGEST_FILE) -> Iterator[Path]:
    """The file, or an unzipped copy. Errors leave it to the caller to name the file."""
    with contextlib.ExitStack() as stack:
        try:
            _check_size(size := path.stat().st_size, limit)
            with path.open("rb") as file:
                zipped = file.read(2) == b"\x1f\x8b"
            if zipped:
                if size * _MOST_COMPRESSION > limit:
                    _unzip(path, limit, lambda piece: None)  # only counts, so a bomb fills nothing
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="ehtclosure-"))
                with (Path(folder) / "unzipped").open("wb") as copy:
                    _unzip(path, limit, copy.write)
                path = Path(copy.name)
        except (EOFError, gzip.BadGzipFile, zlib.error):
            raise InputError("the gzip stream is truncated or damaged") from None
        except OSError as error:
            raise InputError(f"cannot read the file: {error.strerror}") from None
        yield path


def read_bytes(path: Path, limit: int = LARGEST_FILE) -> bytes:
    with unpacked(path, limit) as plain:
        content = plain.read_bytes()
    if not content or content.isspace():
        raise InputError("the file is empty")
    return content


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"the file is larger than the limit of {limit / 2**20:.0f} MiB")


def _unzip(path: Path, limit: int, write: Callable[[bytes], object]) -> None:
    with gzip.open(path) as source:
        while piece := source.read(2**20):
            _check_size(source.tell(), limit)
            write(piece)


def decode(content: bytes) -> str:
    """Text with plain line ends and spaces."""
    text = UnicodeDammit(content, user_encodings=_ENCODINGS).unicode_markup or ""
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")
    plain = {"\r": "\n", "\ufeff": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "\u2212": "-"}
    for typed, meant in plain.items():
        text = text.replace(typed, meant)
    return text
