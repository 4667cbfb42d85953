"""Finding the commands. Each is a folder, so a new one needs no entry in any list."""

from __future__ import annotations

import importlib
import importlib.util
import pkgutil
from collections.abc import Iterator
from types import ModuleType

_COMMANDS = "ehtclosure._workflows"


def modules_of_commands(name: str) -> Iterator[ModuleType]:
    """The module of this name in each command's folder that has one."""
    for folder in pkgutil.iter_modules(importlib.import_module(_COMMANDS).__path__):
        if folder.ispkg and importlib.util.find_spec(whole := f"{_COMMANDS}.{folder.name}.{name}"):
            yield importlib.import_module(whole)
