"""One run, as a worker does it: arrays in, arrays out, and no files."""

from __future__ import annotations

import contextlib
import time
import warnings
from dataclasses import dataclass, field
from typing import Any

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Band
from ehtclosure._core.likelihoods.terms import CLOSURE_TERMS
from ehtclosure._errors import DataWarning, InputError
from ehtclosure._version import __version__
from ehtclosure._workflows.imaging.methods import Methods
from ehtclosure._workflows.imaging.result import reconstruct_each, record_of
from ehtclosure._workflows.imaging.scene import build_scene
from ehtclosure._workflows.options.image import Settings


@dataclass(frozen=True, eq=False)
class Task:
    name: str
    settings: Settings
    bands: list[Band]
    version: str = field(default_factory=lambda: __version__)

    def perform(self) -> Outcome:
        return perform(self)

    def failed(self, reason: str) -> Outcome:
        return Outcome.failure(reason)


@dataclass(frozen=True, eq=False)
class Outcome:
    """`pixels` is ``None`` if the run failed, and `record` then holds the reason."""

    record: dict[str, Any]
    pixels: Array | None = None

    @classmethod
    def failure(cls, reason: str) -> Outcome:
        return cls({"status": "failed", "reason": reason})


def perform(task: Task) -> Outcome:
    if task.version != __version__:
        return Outcome.failure(f"the worker has ehtclosure {__version__}, not {task.version}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        began = time.perf_counter()
        try:
            methods = Methods(build_scene(task.bands, task.settings))
            (result,) = reconstruct_each(methods, [task.settings.method]).values()
        except InputError as error:
            return Outcome.failure(str(error))
        except Exception as error:  # one run must not end the survey
            return Outcome.failure(f"{type(error).__name__}: {error}")
        common: dict[str, float] = {}
        for name in CLOSURE_TERMS:  # a yardstick for every method, where the data have closures
            with contextlib.suppress(InputError):
                common |= methods.reduced_chi2(result.pixels, [name])
    record = record_of(result) | {
        "chi2": common | result.chi2,
        "seconds": time.perf_counter() - began,
        "status": "ok",
        "warnings": [str(each.message) for each in caught if each.category is DataWarning],
    }
    return Outcome(record, result.pixels)
