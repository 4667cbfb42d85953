"""Sample a posterior, or resume one."""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ehtclosure._core.data.band import digest
from ehtclosure._core.data.sites import varying_flux
from ehtclosure._errors import warn
from ehtclosure._io.output import check_writable, locked
from ehtclosure._version import __version__
from ehtclosure._workflows.executors import Execute, executor
from ehtclosure._workflows.observed import Observed, cut, load_averaged
from ehtclosure._workflows.progress import Progress, silent
from ehtclosure._workflows.sampling.chains import run_chains, start
from ehtclosure._workflows.sampling.doubts import doubts
from ehtclosure._workflows.sampling.jobs import Runner
from ehtclosure._workflows.sampling.outcome import Outcome
from ehtclosure._workflows.sampling.problem import Priors
from ehtclosure._workflows.sampling.result import Posterior
from ehtclosure._workflows.sampling.scouting import scout
from ehtclosure._workflows.sampling.settings import SampleSettings
from ehtclosure._workflows.sampling.summary import FILES, describe_modes, summarise

WORK = "checkpoints"
# Raise this whenever the same data and settings would give other checkpoints.
_RECIPE = 1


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
    folder = checked_folder(output, FILES, overwrite)
    observed = load_observed(observations, checked)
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
    with executor(workers, scheduler, progress) as execute, checkpoints(folder) as work:
        posterior = draw(priors, execute, work, progress)
        if folder:
            progress("writing")
            posterior.save(folder, overwrite=overwrite)
            if posterior.converged:  # otherwise a larger budget can carry on from here
                shutil.rmtree(folder / WORK)
    return posterior


def load_observed(observations: Any, settings: SampleSettings) -> Observed:
    return cut(load_averaged(observations, settings), settings.snrcut)


def checked_folder(
    output: str | os.PathLike[str] | None, names: tuple[str, ...], overwrite: bool
) -> Path | None:
    if output is None:
        return None
    folder = Path(output).expanduser()
    check_writable(folder, names, overwrite)
    check_writable(folder / WORK, (), overwrite)
    return folder


@contextlib.contextmanager
def checkpoints(folder: Path | None) -> Iterator[Path | None]:
    if folder is None:
        yield None
        return
    with locked(folder / WORK, f"another run is writing to {folder}"):
        yield folder / WORK


def draw(priors: Priors, execute: Execute, work: Path | None, progress: Progress) -> Posterior:
    began, settings = time.perf_counter(), priors.settings
    run = Runner(execute, settings.seed, work and work / _identity(priors))
    with threadpool_limits(1):
        problem = scout(priors, run, progress)
        finds, abandoned = start(problem, settings.chains, run, progress)
        chains = run_chains(problem, finds, settings.budget, run, progress)
        observed = priors.observed.noting(*priors.notes)
        if abandoned:
            observed = observed.noting(
                f"{abandoned} starts ended in a far worse fit, and were redone"
            )
        parts = Outcome(observed, chains, tuple(range(len(chains)))).parted()
        summaries = [summarise(part, settings) for part in parts]
    summary, modes = summaries[0], describe_modes(parts)
    for each in summaries:
        each |= {"modes": modes, "converged": each["converged"] and len(parts) == 1}
    if not varying_flux(observed.data):  # or no station is to blame
        summary["notes"] += parts[0].open_errors.findings()[len(parts[0].open_errors.baselines) :]
    summary["warnings"] += doubts(parts, summary)
    summary["seconds"] = time.perf_counter() - began
    for text in summary["warnings"]:
        warn(text)
    return Posterior(summary, parts[0], tuple(map(Posterior, summaries[1:], parts[1:])))


def _identity(priors: Priors) -> str:
    """A name that changes with all that the checkpoints depend on, so nothing stale is found."""
    settings = priors.settings.as_dict() | {"budget": None, "measure": None}
    identity = json.dumps([_RECIPE, __version__, digest(priors.observed.bands), settings])
    return hashlib.sha256(identity.encode()).hexdigest()[:16]
