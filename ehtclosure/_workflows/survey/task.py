"""One run, as a worker does it: arrays in, arrays out, and no files."""

from __future__ import annotations

import contextlib
import time
import warnings
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Band
from ehtclosure._core.likelihoods.terms import CLOSURE_TERMS
from ehtclosure._errors import DataWarning, InputError
from ehtclosure._version import __version__
from ehtclosure._workflows.data.observed import cut
from ehtclosure._workflows.image.methods import Methods
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.image.result import reconstruct_each, record_of
from ehtclosure._workflows.image.scene import build_scene, needs_first_look
from ehtclosure._workflows.image.start import FirstLook
from ehtclosure._workflows.running.executors import Execute


@dataclass(frozen=True, eq=False)
class Task:
    """One run of a survey, as a worker gets it."""

    name: str
    settings: Settings
    bands: list[Band]
    look: FirstLook | None = None
    version: str = field(default_factory=lambda: __version__)

    def perform(self) -> Outcome:
        return perform(self)

    def failed(self, reason: str) -> Outcome:
        return Outcome.failure(reason)


@dataclass(frozen=True, eq=False)
class Outcome:
    """What a run of a survey gives.

    `pixels` is ``None`` if the run failed, and `record` then holds the reason.
    """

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
            methods = Methods(build_scene(task.bands, task.settings, look=task.look))
            (result,) = reconstruct_each(methods, [methods.scene.settings.method]).values()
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


@dataclass(frozen=True, eq=False)
class _Look:
    """The first look of a task. If it fails, each run takes its own, and says what is wrong."""

    task: Task

    @property
    def name(self) -> str:
        return f"look-{self.task.name}"

    def perform(self) -> FirstLook | None:
        settings = self.task.settings
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            observed = cut(self.task.bands, settings.snrcut)
            if needs_first_look(observed, settings):
                return FirstLook.at(observed, settings)
        return None

    def failed(self, reason: str) -> None:
        return None


def with_first_looks(tasks: list[Task], execute: Execute) -> list[Task]:
    """A look takes longer than the rest of a run, so it is taken once for all that can share it."""
    sharing = defaultdict(list)
    for task in tasks:
        if task.settings.start != "gaussian":
            sharing[FirstLook.depends_on(task.settings)].append(task)
    jobs = [_Look(first) for first, *others in sharing.values() if others]
    with contextlib.closing(execute(jobs)) as finished:
        looks = {FirstLook.depends_on(job.task.settings): look for job, look in finished}
    return [replace(task, look=looks.get(FirstLook.depends_on(task.settings))) for task in tasks]
