"""Sample a posterior, or resume one."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ehtclosure._core import tuning
from ehtclosure._core.data.band import CROSS_HANDS, digest
from ehtclosure._errors import warn
from ehtclosure._io.guard import Guard, files_named, locked, remove_if_empty
from ehtclosure._workflows.checks.posterior import review_polarisation, review_posterior
from ehtclosure._workflows.executors import Execute, executor
from ehtclosure._workflows.initialise.pilots import Search
from ehtclosure._workflows.initialise.priors import Priors
from ehtclosure._workflows.jobs import Runner
from ehtclosure._workflows.observed import Observed, cut, load_averaged
from ehtclosure._workflows.options.sample import SampleSettings
from ehtclosure._workflows.progress import Progress, silent
from ehtclosure._workflows.sampling.modes import sample_modes
from ehtclosure._workflows.sampling.polarised import with_polarisation
from ehtclosure._workflows.sampling.result import Posterior
from ehtclosure._workflows.sampling.summary import files_of, summarise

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
    guard = Guard(overwrite, files_named(observations, settings))
    folder = checked_folder(output, files_of(checked), guard)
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
    priors, progress = Priors(observed, settings), progress or silent
    with sampling(folder, overwrite, workers, scheduler, progress) as session:
        return session.finish(session.draw(priors, progress))


def load_observed(observations: Any, settings: SampleSettings, guard: Guard) -> Observed:
    bands = load_averaged(observations, settings, settings.feeds)
    observed = cut(bands, settings.snrcut, guard.inputs)
    if not settings.polarisation and all(band.products == CROSS_HANDS for band in bands):
        return observed.noting("the data have cross-hands; --polarisation images them too")
    return observed


def checked_folder(
    output: str | os.PathLike[str] | None, names: tuple[str, ...], guard: Guard
) -> Path | None:
    if output is None:
        return None
    folder = Path(output).expanduser()
    guard.check(folder, names)
    guard.check(folder / WORK)
    return folder


@dataclass(frozen=True)
class Session:
    """Workers, and the folder that keeps their checkpoints and then the result."""

    execute: Execute
    folder: Path | None
    overwrite: bool
    progress: Progress
    runners: list[Runner] = field(default_factory=list)

    def draw(self, priors: Priors, progress: Progress) -> Posterior:
        began, settings = time.perf_counter(), priors.settings
        run = Runner(
            self.execute, settings.seed, self.folder and self.folder / WORK / _identity(priors)
        )
        self.runners.append(run)
        with threadpool_limits(1):
            search = Search(priors, tuning.search.PILOTS, run, progress).of_whole_source()
            modes = sample_modes(search)
            parts, described = modes.kept, modes.described()
            if settings.polarisation:
                parts = [with_polarisation(search, part, k) for k, part in enumerate(parts, 1)]
            summaries: list[dict[str, Any]] = [
                summarise(part) | {"modes": described} for part in parts
            ]
        summary = summaries[0]
        summary["converged"] = all(mode["converged"] for mode in described)
        warnings, notes = review_posterior(modes, summary)
        summary["warnings"] += warnings + review_polarisation(summary)
        summary["notes"] += [*modes.notes, *notes]
        summary["seconds"] = time.perf_counter() - began
        for text in summary["warnings"]:
            warn(text)
        summary["warnings"][:0] = parts[0].observed.warnings  # these have been given already
        return Posterior(summary, parts[0], tuple(map(Posterior, summaries[1:], parts[1:])))

    def finish(self, result: Any) -> Any:
        if self.folder:
            self.progress("writing")
            result.save(self.folder, overwrite=self.overwrite)
            if result.summary["converged"]:  # otherwise a larger budget can carry on from here
                for runner in self.runners:
                    runner.remove_checkpoints()
                remove_if_empty(self.folder / WORK)
        return result


@contextlib.contextmanager
def sampling(
    folder: Path | None, overwrite: bool, workers: int | None, scheduler: Any, progress: Progress
) -> Iterator[Session]:
    with executor(workers, scheduler, progress) as execute, contextlib.ExitStack() as stack:
        if folder:
            stack.enter_context(locked(folder / WORK, f"another run is writing to {folder}"))
        yield Session(execute, folder, overwrite, progress)


def _identity(priors: Priors) -> str:
    """A name that changes with data, settings, constants and code, so nothing stale is found."""
    settings = priors.settings.as_dict() | {"budget": None, "measure": None, "effective": None}
    identity = json.dumps([tuning.values(), digest(priors.observed.bands), settings])
    code = (path.read_bytes() for path in sorted(Path(__file__).parents[2].rglob("*.py")))
    return hashlib.sha256(b"".join([identity.encode(), *code])).hexdigest()[:16]
