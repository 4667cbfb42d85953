"""Fit components: read, find, draw, summarise, write."""

from __future__ import annotations

import os
import time
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ehtclosure._core.components.core import core_first
from ehtclosure._core.components.draws import posterior_draws
from ehtclosure._core.components.rivals import alternatives
from ehtclosure._core.components.sky import ComponentSky
from ehtclosure._errors import InputError
from ehtclosure._io.guard import files_named
from ehtclosure._io.load import load_bands
from ehtclosure._results.ownership import ResultGuard
from ehtclosure._workflows.data.observed import cut, prepared
from ehtclosure._workflows.fit.find import find, placed
from ehtclosure._workflows.fit.kind import KIND, ComponentFit
from ehtclosure._workflows.fit.options import FitSettings
from ehtclosure._workflows.fit.products import summarise
from ehtclosure._workflows.fit.start import read_start, start_name
from ehtclosure._workflows.model.priors import Priors
from ehtclosure._workflows.running.progress import Progress, silent


def fit(
    observations: Any,
    output: str | os.PathLike[str] | None = None,
    *,
    start: Any = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    **settings: Any,
) -> ComponentFit:
    """Find a source's components and their errors, with the gains and the misfit marginalised.

    Parameters
    ----------
    observations
        A file name or an ``Obsdata``, or a list of them.
    output
        A folder to write.
    start
        A Difmap model file, or an ehtim ``Model`` or its text file. Its components are fitted,
        and no others are added unless `components` asks for more.
    progress
        Called with a short text at each stage.
    **settings
        The options of ``ehtclosure fit``, with underscores. None is needed.
    """
    began = time.perf_counter()
    progress = progress or silent
    checked = FitSettings.parse(settings)
    guard = ResultGuard(overwrite, files_named(observations, settings, start), kind=KIND.name)
    if output is not None:
        guard.check(Path(output).expanduser(), KIND.files({}))
    given = read_start(start)

    bands = prepared(load_bands(observations, checked.source), checked, follows_source=True)
    observed = cut(bands, checked.snrcut, guard.inputs)
    priors = Priors(observed, checked.of_model())

    rng = np.random.default_rng(checked.seed)
    # Trial steps may overflow. The search rejects those, and its result is checked for NaN.
    with threadpool_limits(1), np.errstate(all="ignore"):
        found = find(priors, checked, given, progress)
        if not np.isfinite([found.fit.log_evidence, *found.fit.sky.vector]).all():
            raise InputError("the fit has diverged; check the data with inspect, and any start")
        order = _order(found.fit.sky, checked.core)
        others = alternatives(found.fit, found.rivals, order[0])
        found = placed(found, order[0], keeps_place=bool(given))
        progress("drawing the errors")
        draws = posterior_draws(found.fit, checked.effective, rng)
        recorded = checked.as_dict() | {"start": start_name(start)}
        contents = summarise(found, draws, others, order, recorded, rng)
    contents.summary["seconds"] = time.perf_counter() - began

    result = ComponentFit(contents.summary, contents)
    if output is not None:
        progress("writing")
        result.save(output, overwrite=overwrite)
    return result


def _order(sky: ComponentSky, core: int | None) -> list[int]:
    usual = core_first(sky)
    if core is None:
        return usual
    if core > len(sky):
        raise InputError(f"core is {core}, but the fit has only {len(sky)} components")
    return core_first(sky, usual[core - 1])
