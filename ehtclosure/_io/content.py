"""The bytes or the text of a file, however it was compressed or saved."""

from __future__ import annotations

import codecs
import gzip
import zlib
from pathlib import Path

from ehtclosure._errors import InputError

LARGEST_FILE = 4 * 2**30

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int = LARGEST_FILE) -> bytes:
    """The file's content, unzipped if need be. Errors leave it to the caller to name the file."""
    too_large = InputError(f"the file is larger than the limit of {limit / 2**20:.0f} MiB")
    try:
        if path.stat().st_size > limit:
            raise too_large
        with path.open("rb") as file:
            source = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            content = bytearray()
            while len(content) <= limit and (piece := source.read(2**24)):
                content += piece
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InputError("the gzip stream is truncated or damaged") from None
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    if len(content) > limit:
        raise too_large
    if not content or content.isspace():
        raise InputError("the file is empty")
    return bytes(content)


def decode(content: bytes) -> str:
    """Text with plain line ends and spaces."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    if encoding is None and len(content) > 1 and 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Numbers and station names are ASCII in every code page, so a wrong guess costs only an
        # accent in a comment or a source's name.
        text = content.decode("cp1252", errors="replace")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n")
    plain = {"\r": "\n", "\ufeff": "", "\x1a": "", "\xa0": " ", "\u202f": " ", "\u2212": "-"}
    for typed, meant in plain.items():
        text = text.replace(typed, meant)
    return text
