"""TOML, as editors on any system save it."""

import tomllib
from pathlib import Path
from typing import Any

from ehtclosure._errors import InputError
from ehtclosure._io.content import decode, read_bytes

LARGEST_SETTINGS_FILE = 2**20


def read_toml(path: Path) -> dict[str, Any]:
    """Errors leave it to the caller to name the file."""
    text = decode(read_bytes(path, LARGEST_SETTINGS_FILE))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}") from None
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply") from None
