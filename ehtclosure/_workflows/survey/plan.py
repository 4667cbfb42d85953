"""A survey file, checked in full before any work starts."""

from __future__ import annotations

import glob
import itertools
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ehtclosure._core import units
from ehtclosure._errors import InputError, require_known
from ehtclosure._io.guard import files_named
from ehtclosure._io.toml import read_toml
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.options.base import ALIASES

_KEYS = ("files", "settings", "grid", "max_chi2")
_MOST_RUNS = 200_000


@dataclass(frozen=True)
class Plan:
    """The observations of a survey, and the settings of each of its runs."""

    observations: list[Any]
    runs: list[Settings]
    max_chi2: float
    inputs: tuple[Path, ...]

    @property
    def swept(self) -> list[str]:
        """The settings that differ between runs."""
        names = self.runs[0].as_dict()
        return [name for name in names if len({getattr(run, name) for run in self.runs}) > 1]


def read_plan(
    source: str | os.PathLike[str] | Mapping[str, Any], defaults: Mapping[str, Any]
) -> Plan:
    if isinstance(source, Mapping):
        return _plan(source, Path(), defaults)
    path = Path(source).expanduser()
    try:
        plan = _plan(read_toml(path), path.parent, defaults)
        return replace(plan, inputs=(*plan.inputs, path))
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _plan(table: Mapping[str, Any], folder: Path, defaults: Mapping[str, Any]) -> Plan:
    for key in table:
        if key in Settings.meanings():
            raise InputError(f"{key} belongs under [settings] or [grid]")
        require_known(key, _KEYS, "key")
    fixed, grid = _section(table, "settings"), _section(table, "grid")
    if isinstance(grid.get("redraw"), int):
        grid["redraw"] = list(range(1 + units.whole(grid["redraw"], "redraw", 1, _MOST_RUNS)))
    for name, values in grid.items():
        if name in fixed:
            raise InputError(f"{name} is in both [settings] and [grid]")
        if not isinstance(values, list | tuple | range) or not values:
            raise InputError(f"{name} in [grid] must be a list of values, not {values!r}")
    if (count := math.prod(map(len, grid.values()))) > _MOST_RUNS:
        raise InputError(f"the grid has {count:,} runs, past the limit of {_MOST_RUNS:,}")
    runs = [
        Settings.parse({**defaults, **fixed} | dict(zip(grid, values, strict=True)), folder)
        for values in itertools.product(*grid.values())
    ]
    if len(set(runs)) < len(runs):
        raise InputError("a list in [grid] gives the same value twice")
    max_chi2 = units.positive(table.get("max_chi2", 2.0), "max_chi2")
    observations = _observations(table.get("files"), folder)
    inputs = files_named(observations) + files_named(fixed, grid, folder=folder)
    return Plan(observations, runs, max_chi2, inputs)


def _section(table: Mapping[str, Any], name: str) -> dict[str, Any]:
    section = table.get(name, {})
    if not isinstance(section, Mapping):
        raise InputError(f"{name} must be a table, written [{name}]")
    values = {}
    for key, value in section.items():
        if key in _KEYS:
            raise InputError(f"{key} belongs at the top of the file, above [{name}]")
        setting = ALIASES.get(typed := key.replace("-", "_"), typed)
        require_known(setting, Settings.meanings(), f"[{name}] key")
        if setting in values:
            raise InputError(f"{setting} is given twice in [{name}]")
        values[setting] = value
    return values


def _observations(files: Any, folder: Path) -> list[Any]:
    if not files:
        raise InputError('the survey names no data; add files = ["name.uvfits"] at its top')
    found = []
    for entry in files if isinstance(files, list | tuple) else [files]:
        if isinstance(entry, str | os.PathLike):
            path = folder / Path(entry).expanduser()
            matches = [] if path.exists() else glob.glob(os.path.expanduser(entry), root_dir=folder)
            found += [folder / match for match in sorted(matches)] or [path]
        else:
            found.append(entry)
    return found
