"""The survey's folder. A run is finished once its FITS file, which holds its record, exists."""

from __future__ import annotations

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ehtclosure._core.data.band import joint_target
from ehtclosure._errors import InputError
from ehtclosure._io.fits_image import read_record, write_image
from ehtclosure._io.guard import Guard, locked
from ehtclosure._io.output import to_json
from ehtclosure._results.migration import FIRST_RELEASE
from ehtclosure._results.ownership import SURVEY_MANIFEST, SURVEY_SUMMARIES, ResultGuard
from ehtclosure._version import __version__
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.survey.task import Outcome, Task

FORMAT_VERSION = 5
NAMED_BY_BYTES = 4  # from this version on, a run's name is the same on any processor
# Raise this whenever the same data and settings would give another image.
_RECIPE = 1


def run_name(digest: str, settings: Settings) -> str:
    """A name that changes with the input and with every setting, so nothing stale is found."""
    values = settings.as_dict()
    # A setting that is added later, and left as the first release had it, must not change a name.
    values = {k: v for k, v in values.items() if k not in FIRST_RELEASE or FIRST_RELEASE[k] != v}
    identity = json.dumps([_RECIPE, digest, values], sort_keys=True)
    return "run-" + hashlib.sha256(identity.encode()).hexdigest()[:16]


def image_file(name: str) -> str:
    return f"runs/{name}.fits"


def check_folder(folder: Path) -> int:
    """The format version to write: the folder's own, if it has one."""
    ResultGuard(kind="survey").check(folder)
    manifest = folder / SURVEY_MANIFEST
    if not manifest.exists():
        if any((folder / name).exists() for name in (*SURVEY_SUMMARIES, "runs")):
            raise InputError(
                f"{folder} holds results but no {SURVEY_MANIFEST}; choose another folder"
            )
        return FORMAT_VERSION
    try:
        version = json.loads(manifest.read_text())["version"]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{manifest} is damaged, or is not a survey's") from None
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{folder} has survey format {version}, "
            f"and this ehtclosure reads up to {FORMAT_VERSION}; upgrade it"
        )
    return version


@contextlib.contextmanager
def opened(folder: Path, version: int) -> Iterator[None]:
    """Create or reopen the folder, for one survey at a time."""
    with locked(folder, f"another survey is running in {folder}"):
        with Guard().staged(folder) as scratch:
            (scratch / SURVEY_MANIFEST).write_text(
                to_json({"version": version, "ehtclosure": __version__}) + "\n"
            )
        (folder / "runs").mkdir(exist_ok=True)
        yield


def finished_record(folder: Path, name: str) -> dict[str, Any] | None:
    try:
        return read_record(folder / image_file(name))
    except (OSError, ValueError, KeyError):
        return None


def save(folder: Path, task: Task, outcome: Outcome) -> None:
    """Failures are not kept, so that a resumed survey tries them again."""
    if outcome.pixels is not None:
        path, fov = folder / image_file(task.name), outcome.record["settings"]["fov"]
        with Guard().staged(path.parent) as scratch:
            write_image(
                scratch / path.name, outcome.pixels, fov, joint_target(task.bands), outcome.record
            )
