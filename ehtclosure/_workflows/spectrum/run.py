"""Make a spectrum: read or sample, register, take the index, summarise, write."""

from __future__ import annotations

import os
import time
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.spectrum.core_shift import CoreShift
from ehtclosure._core.spectrum.index import IndexMaps
from ehtclosure._errors import InputError
from ehtclosure._io.guard import files_named
from ehtclosure._results.kinds import files_of
from ehtclosure._results.ownership import ResultGuard
from ehtclosure._workflows.options.beam import chosen_beam, require_suitable
from ehtclosure._workflows.running.progress import Progress, silent
from ehtclosure._workflows.sample.summary import PosteriorContents
from ehtclosure._workflows.spectrum.inputs import frequencies_of, is_folder, posteriors_of
from ehtclosure._workflows.spectrum.kind import Spectrum, outputs_for
from ehtclosure._workflows.spectrum.options import SpectrumSettings
from ehtclosure._workflows.spectrum.products import summarise
from ehtclosure._workflows.spectrum.summary import SpectrumContents

_MASK_RANGE = 0.01, 5  # of the coarsest resolution; past these, its unit is surely wrong


def spectrum(
    posteriors: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Spectrum:
    """The spectral index and the core shift, with errors, from posteriors at several frequencies.

    Parameters
    ----------
    posteriors
        A list with one entry for each frequency: a `Posterior`, its folder, or data as `sample`
        takes them. Data are sampled first, with no options.
    output
        A folder to write. It also keeps what is sampled, so the same call resumes.
    workers, scheduler, progress
        As in `sample`.
    **settings
        The options of ``ehtclosure spectrum``, with underscores. None is needed.
    """
    progress = progress or silent
    checked = SpectrumSettings.parse(settings)
    if not isinstance(posteriors, list | tuple) or len(posteriors) < 2:
        raise InputError("a spectrum takes two or more posteriors, one for each frequency")
    errors = _one_for_each(checked.flux_scale_error, len(posteriors))
    folder = None if output is None else Path(output).expanduser()
    if folder:
        _check_output(folder, posteriors, overwrite)
    running = {"workers": workers, "scheduler": scheduler}
    given = posteriors_of(list(posteriors), folder, progress, running)

    began = time.perf_counter()
    order = np.argsort([each.target.frequency for each in given])
    with threadpool_limits(1):
        contents = _measure(
            [given[k] for k in order], [errors[k] for k in order], checked, progress
        )
    del given  # their draws would take the memory that the report needs
    contents.summary["seconds"] = time.perf_counter() - began

    result = Spectrum(contents.summary, contents)
    if folder:
        progress("writing")
        result.save(folder, overwrite=overwrite)
    return result


def _measure(
    posteriors: list[PosteriorContents],
    errors: list[float | None],
    settings: SpectrumSettings,
    progress: Progress,
) -> SpectrumContents:
    rng = np.random.default_rng(settings.seed)
    frequencies = frequencies_of(posteriors, errors, rng)
    coarsest = max(each.resolution for each in frequencies)
    beam = reduce(Beam.enclosing, (each.beam for each in posteriors))
    beam = chosen_beam(settings.beam, beam, coarsest)
    if settings.mask:
        require_suitable("mask", settings.mask, _MASK_RANGE, coarsest)
    if settings.core and not frequencies[-1].grid.holds(settings.core[::-1]):
        raise InputError("the given core lies outside the highest frequency's image")
    progress("registering")
    core = None if settings.core is None else np.array(settings.core[::-1])
    shift = CoreShift.of(frequencies, core, settings.mask, rng)
    progress("taking the index")
    maps = IndexMaps.of(frequencies, shift.shifts, beam, rng)
    if not maps.is_measured.any():
        raise InputError("no pixel is detected at every frequency, so no index can be measured")
    return summarise(posteriors, errors, settings, beam, shift, maps, rng)


def _one_for_each(errors: tuple[float, ...] | None, count: int) -> list[float | None]:
    if errors and len(errors) not in (1, count):
        raise InputError(f"flux_scale_error has {len(errors)} values, for {count} inputs")
    return [*np.broadcast_to(errors, count).tolist()] if errors else [None] * count


def _check_output(folder: Path, inputs: Any, overwrite: bool) -> None:
    for each in filter(is_folder, inputs):
        if folder.resolve() == Path(each).expanduser().resolve():
            raise InputError(f"the output {folder} is one of the inputs; choose another name")
    guard = ResultGuard(overwrite, files_named(inputs), kind="spectrum")
    guard.check(folder, files_of(outputs_for(len(inputs))))
