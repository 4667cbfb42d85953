"""Pieces of a run that workers do, and that are kept so that a stopped run can resume.

A run is a fixed sequence of jobs, each seeded by its name. Resuming replays the sequence, and takes
from the folder whatever is already done.
"""

from __future__ import annotations

import contextlib
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, is_dataclass
from pathlib import Path
from typing import Any, TypeVar, get_origin, get_type_hints

import numpy as np
from threadpoolctl import threadpool_limits

from ehtclosure._errors import InputError
from ehtclosure._io.guard import Guard, remove_if_empty
from ehtclosure._version import __version__
from ehtclosure._workflows.running.executors import Execute

Result = TypeVar("Result")
_SUFFIX = ".checkpoint.npz"


@dataclass(frozen=True, eq=False)
class Job:
    """One call that a worker makes.

    ``function(*arguments, rng)``. A failure comes back as its reason.
    """

    name: str
    seed: int
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    version: str = field(default_factory=lambda: __version__)

    def perform(self) -> Any:
        if self.version != __version__:
            return self.failed(f"the worker has ehtclosure {__version__}, not {self.version}")
        rng = np.random.default_rng([self.seed, *self.name.encode()])
        with threadpool_limits(1):  # more would be slower, and would change the last digits
            return self.function(*self.arguments, rng)

    def failed(self, reason: str) -> str:
        return reason


@dataclass(frozen=True)
class Runner:
    """Does jobs, and keeps their results, which are records of arrays, in `folder`."""

    execute: Execute
    seed: int
    folder: Path | None = None

    def __call__(
        self,
        stage: str,
        function: Callable[..., Result],
        arguments: Sequence[tuple[Any, ...]],
    ) -> list[Result]:
        jobs = [Job(f"{stage}-{k}", self.seed, function, each) for k, each in enumerate(arguments)]
        kind = get_type_hints(function)["return"]
        results = {job.name: self._stored(job.name, kind) for job in jobs}
        finished = self.execute([job for job in jobs if results[job.name] is None])
        with contextlib.closing(finished):
            for job, result in finished:
                if isinstance(result, str):
                    raise InputError(f"the job {job.name} failed: {result}")
                if self.folder:
                    with Guard().staged(self.folder) as scratch:
                        np.savez(scratch / f"{job.name}{_SUFFIX}", **_flattened(result))
                results[job.name] = result
        return list(results.values())

    def remove_checkpoints(self) -> None:
        """Whatever else a user keeps among them stays."""
        if self.folder:
            for path in self.folder.glob(f"*{_SUFFIX}"):
                path.unlink()
            remove_if_empty(self.folder)

    def _stored(self, name: str, kind: type) -> Any:
        if self.folder is None:
            return None
        try:
            with np.load(self.folder / f"{name}{_SUFFIX}") as arrays:
                return _rebuilt(kind, arrays)
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
            return None  # missing or damaged, so it is done again


def _flattened(value: Any, path: str = "") -> dict[str, Any]:
    """The arrays within records and dictionaries, each under its dotted path."""
    if _is_record(value):
        value = {name: getattr(value, name) for name in get_type_hints(type(value))}
    if not isinstance(value, dict):
        return {path: value}
    parts = (_flattened(part, f"{path}.{name}") for name, part in value.items())
    return {key: array for part in parts for key, array in part.items()}


def _rebuilt(kind: Any, arrays: Any, path: str = "") -> Any:
    if get_origin(kind) is dict:
        keys = [key for key in arrays if key.startswith(f"{path}.")]
        return {key.removeprefix(f"{path}."): arrays[key] for key in keys}
    if not _is_record(kind):
        return arrays[path][()]
    fields = get_type_hints(kind).items()
    values = [_rebuilt(part, arrays, f"{path}.{name}") for name, part in fields]
    return kind(*values)


def _is_record(value: Any) -> bool:
    """A dataclass or a named tuple, or the class of one."""
    return is_dataclass(value) or hasattr(value, "_fields")
