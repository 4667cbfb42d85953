"""Measure a jet's kinematics: read or fit the epochs, link, fit the tracks, summarise, write."""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ehtclosure._errors import InputError
from ehtclosure._io.guard import files_named
from ehtclosure._results.ownership import ResultGuard
from ehtclosure._workflows.kinematics.kind import KIND, Kinematics
from ehtclosure._workflows.kinematics.of_table import from_table, is_table
from ehtclosure._workflows.kinematics.options import KinematicsSettings
from ehtclosure._workflows.kinematics.products import summarise
from ehtclosure._workflows.running.executors import executor
from ehtclosure._workflows.running.progress import Progress, silent


def kinematics(
    epochs: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Kinematics:
    """Link a jet's components across epochs, and measure their speeds and ejection dates.

    Parameters
    ----------
    epochs
        A list, in any order, of files, ``Obsdata``, or the results or folders of `fit`. Or one
        table of components, as a ``DataFrame`` or a CSV file.
    output
        A folder to write. It also keeps each epoch's fit, so the same call resumes.
    workers, scheduler, progress
        As in `sample`.
    **settings
        The options of ``ehtclosure kinematics``, with underscores. None is needed.
    """
    began = time.perf_counter()
    progress = progress or silent
    checked = KinematicsSettings.parse(settings)
    is_one = isinstance(epochs, str | os.PathLike) or hasattr(epochs, "columns")
    inputs = [epochs] if is_one or not hasattr(epochs, "__iter__") else list(epochs)
    if not inputs:
        raise InputError("no epoch was given")
    guard = ResultGuard(overwrite, files_named(inputs), kind=KIND.name)
    folder = None if output is None else Path(output).expanduser()
    if folder:
        guard.check(folder, KIND.files({}))

    rng = np.random.default_rng(checked.seed)
    with threadpool_limits(1):
        if len(inputs) == 1 and is_table(inputs[0]):
            measured = from_table(inputs[0], rng)
        else:
            # A table needs none of the fit's code, which is slow to load.
            from ehtclosure._workflows.kinematics.of_visibilities import from_visibilities

            with executor(workers, scheduler, progress) as execute:
                measured = from_visibilities(inputs, folder, checked, execute, progress, rng)
        contents = summarise(measured, checked, guard.inputs, rng)
    contents.summary["seconds"] = time.perf_counter() - began

    result = Kinematics(contents.summary, contents)
    if folder:
        progress("writing")
        result.save(folder, overwrite=overwrite)
    return result
