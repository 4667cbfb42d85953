"""TOML, as editors on any system save it."""

import tomllib
from pathlib import Path
from typing import Any

from ehtclosure._errors import InputError
from ehtclosure._io.content import decode, read_bytes

LARGEST_SETTINGS_FILE = 2**20
_MOST_LEVELS = 20  # our files need four
_TOO_DEEP = f"its lists or tables are nested more than {_MOST_LEVELS} deep"


def read_toml(path: Path) -> dict[str, Any]:
    """Errors leave it to the caller to name the file."""
    text = decode(read_bytes(path, LARGEST_SETTINGS_FILE))
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}") from None
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    level: list[Any] = [table]
    for _ in range(_MOST_LEVELS):
        nested = (each for each in level if isinstance(each, dict | list))
        level = [x for each in nested for x in (each.values() if isinstance(each, dict) else each)]
    if level:
        raise InputError(_TOO_DEEP)
    return table
