"""The runs that a folder of format 1 to 3 holds.

Their names hash averaged numbers, which each processor rounds differently. So a run is told by its
record instead: it has the task's settings, and its image has the recorded χ² on the task's data.
"""

from __future__ import annotations

import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._errors import InputError
from ehtclosure._io.fits_image import read_pixels
from ehtclosure._results import migration
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.image.scene import Scene, build_scene
from ehtclosure._workflows.image.terms import Terms
from ehtclosure._workflows.options.base import AUTO
from ehtclosure._workflows.survey import store
from ehtclosure._workflows.survey.task import Task

# A record has these as the run filled them in.
_FILLED = "start", "fov", "npix", "flux", "prior_fwhm", "tv", "tv2", "data_weight"
_SAME_CHI2 = 1e-4  # relative; far above rounding, and below what one row more or less would do


def under_earlier_names(folder: Path, tasks: list[Task]) -> list[Task]:
    """Each task, with the name that an earlier release gave to its run, if the folder has one."""
    records: dict[Settings, dict[str, Any]] = defaultdict(dict)
    for path in sorted(folder.glob(store.image_file("*"))):
        record = store.finished_record(folder, path.stem)
        if record and "ehtclosure" not in record:  # later records name their release
            records[_unfilled(_stored(record))][path.stem] = record
    renamed = []
    for task in tasks:
        alike = records[_unfilled(task.settings)]
        same = (name for name, record in alike.items() if _is_run(task, record, folder, name))
        renamed.append(replace(task, name=next(same, task.name)))
        alike.pop(renamed[-1].name, None)
    return renamed


def _stored(record: dict[str, Any]) -> Settings:
    given = record["settings"]
    return Settings.parse(migration.image_settings(given, Settings.meanings()) | given)


def _unfilled(settings: Settings) -> Settings:
    return replace(settings, **{name: getattr(Settings, name) for name in _FILLED})


def _is_run(task: Task, record: dict[str, Any], folder: Path, name: str) -> bool:
    stored = _stored(record)
    if task.settings.start not in (AUTO, stored.start):
        return False
    wanted = task.settings.starting(stored.start)
    if any(getattr(wanted, key) not in (None, getattr(stored, key)) for key in _FILLED):
        return False
    try:
        with warnings.catch_warnings(action="ignore"):  # the record has those that it gave
            if stored.start == "gaussian":
                scene = _scene(task, wanted)
                fits_task = scene.settings == stored
            else:
                scene = _scene(task, replace(stored, start="gaussian"))
                fits_task = all(
                    (getattr(wanted, key) is None) == migration.is_from_pilots(record, key)
                    for key in ("fov", "flux")
                )
            return fits_task and _has_its_chi2(scene, record, folder / store.image_file(name))
    except InputError:
        return False


def _scene(task: Task, settings: Settings) -> Scene:
    """Those releases never split an average."""
    return build_scene([replace(band, averaging=None) for band in task.bands], settings)


def _has_its_chi2(scene: Scene, record: dict[str, Any], path: Path) -> bool:
    terms = Terms(scene.data, GainPrior(**record["gain_prior"] or {}))
    chi2 = terms.reduced_chi2(scene.operator.forward(read_pixels(path)), list(record["chi2"]))
    return np.allclose(list(chi2.values()), list(record["chi2"].values()), rtol=_SAME_CHI2, atol=0)
