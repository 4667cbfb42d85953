"""Sample a posterior, or resume one: read, initialise, sample, summarise, write."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ehtclosure._core import tuning
from ehtclosure._core.data.band import CROSS_HANDS, digest
from ehtclosure._io.guard import Guard, files_named, locked, remove_if_empty
from ehtclosure._results.kinds import files_of
from ehtclosure._results.ownership import ResultGuard
from ehtclosure._workflows.data.observed import Observed, cut, load_averaged
from ehtclosure._workflows.model.priors import Priors
from ehtclosure._workflows.pilots.runs import Search
from ehtclosure._workflows.running.executors import Execute, executor
from ehtclosure._workflows.running.jobs import Runner
from ehtclosure._workflows.running.progress import Progress, silent
from ehtclosure._workflows.sample.candidates import initialise
from ehtclosure._workflows.sample.kind import outputs_for
from ehtclosure._workflows.sample.mode import Mode
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.sample.parts import choose
from ehtclosure._workflows.sample.parts.choose import Parts
from ehtclosure._workflows.sample.products import summarise
from ehtclosure._workflows.sample.result import Posterior
from ehtclosure._workflows.sample.summary import PosteriorContents
from ehtclosure._workflows.sample.weighing import sample_modes

WORK = "checkpoints"


def sample(
    observations: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Posterior:
    """Draw images from their posterior, with the gains marginalised, until the chains agree.

    Parameters
    ----------
    observations
        A file name or an ``Obsdata``, or a list of them.
    output
        A folder to write. It also keeps checkpoints, so the same call resumes a stopped run.
    workers, scheduler
        As in `survey`. They do not change the result.
    progress
        Called with a short text at each stage, which includes an estimate of the time left.
    **settings
        The options of ``ehtclosure sample``, with underscores. None is needed.
    """
    checked = SampleSettings.parse(settings)
    parts = choose.parts_for(checked)
    guard = ResultGuard(overwrite, files_named(observations, settings), kind="posterior")
    folder = checked_folder(output, files_of(outputs_for(parts)), guard)
    observed = load_observed(observations, checked, guard)
    return sample_observed(observed, checked, folder, overwrite, workers, scheduler, progress)


def sample_observed(
    observed: Observed,
    settings: SampleSettings,
    folder: Path | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Posterior:
    parts = choose.parts_for(settings)
    priors = parts.priors(observed, settings)
    with sampling(folder, overwrite, workers, scheduler, progress or silent) as session:
        posterior = draw(parts, session.search(priors))
        session.save(posterior)
    return posterior


def draw(parts: Parts, search: Search) -> Posterior:
    """Initialise, sample and summarise."""
    began = time.perf_counter()
    with threadpool_limits(1):
        found = initialise(parts, search)
        modes = sample_modes(found)
        contents = summarise(parts, found.search, modes)
    contents[0].summary["seconds"] = time.perf_counter() - began

    further = zip(contents[1:], modes.kept[1:], strict=True)
    others = [_posterior(each, [mode]) for each, mode in further]
    return replace(_posterior(contents[0], modes.kept), others=tuple(others))


def _posterior(contents: PosteriorContents, modes: list[Mode]) -> Posterior:
    contents.values["modes"] = modes
    return Posterior(contents.summary, contents)


def load_observed(observations: Any, settings: SampleSettings, guard: Guard) -> Observed:
    feeds = choose.parts_for(settings).feeds(settings)
    bands = load_averaged(observations, settings, feeds)
    observed = cut(bands, settings.snrcut, guard.inputs)
    if not feeds and all(band.products == CROSS_HANDS for band in bands):
        return observed.noting("the data have cross-hands; --polarisation images them too")
    return observed


def checked_folder(
    output: str | os.PathLike[str] | None, names: tuple[str, ...], guard: Guard
) -> Path | None:
    if output is None:
        return None
    folder = Path(output).expanduser()
    guard.check(folder, names)
    Guard().check(folder / WORK)
    return folder


@dataclass(frozen=True)
class Session:
    """Workers, and the folder that keeps their checkpoints and then the result."""

    execute: Execute
    dismiss_workers: Callable[[], None]
    folder: Path | None
    overwrite: bool
    progress: Progress
    runners: list[Runner] = field(default_factory=list)

    def search(self, priors: Priors, label: str = "") -> Search:
        """One whose jobs run here. The `label` goes before its reports of progress."""
        checkpoints = self.folder and self.folder / WORK / _identity(priors)
        self.runners.append(run := Runner(self.execute, priors.settings.seed, checkpoints))
        return Search(priors, tuning.search.PILOTS, run, lambda text: self.progress(label + text))

    def save(self, result: Any) -> None:
        if not self.folder:
            return
        self.dismiss_workers()  # the report needs their memory
        self.progress("writing")
        result.save(self.folder, overwrite=self.overwrite)
        if result.summary["converged"]:  # otherwise a larger budget can carry on from here
            for runner in self.runners:
                runner.remove_checkpoints()
            remove_if_empty(self.folder / WORK)


@contextlib.contextmanager
def sampling(
    folder: Path | None, overwrite: bool, workers: int | None, scheduler: Any, progress: Progress
) -> Iterator[Session]:
    with contextlib.ExitStack() as stack, contextlib.ExitStack() as running:
        execute = running.enter_context(executor(workers, scheduler, progress))
        if folder:
            stack.enter_context(locked(folder / WORK, f"another run is writing to {folder}"))
        yield Session(execute, running.close, folder, overwrite, progress)


def _identity(priors: Priors) -> str:
    """A name that changes with data, settings, constants and code, so nothing stale is found."""
    settings = priors.settings.as_dict() | dict.fromkeys(
        ["budget", "measure", "effective", "faint", "gain_loss", "flux_scale_error"]
    )
    identity = json.dumps([tuning.values(), digest(priors.observed.bands), settings])
    code = (path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py")))
    return hashlib.sha256(b"".join([identity.encode(), *code])).hexdigest()[:16]
