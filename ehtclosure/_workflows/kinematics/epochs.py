"""Sort files and fit folders into epochs, and fit those that are not yet."""

from __future__ import annotations

import contextlib
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from tqdm import tqdm

from ehtclosure._core.data.band import Target, calendar_date, digest
from ehtclosure._core.data.calibrated import Calibrated
from ehtclosure._core.sky.grid import Grid
from ehtclosure._errors import InputError
from ehtclosure._io.load import are_apart, load_bands
from ehtclosure._results.folder import read_folder
from ehtclosure._results.kinds import SUMMARY
from ehtclosure._workflows.data.checks import WIDEST_FREQUENCY_RATIO
from ehtclosure._workflows.fit.kind import ComponentFit
from ehtclosure._workflows.fit.run import fit
from ehtclosure._workflows.fit.summary import FitContents
from ehtclosure._workflows.kinematics.measured import EpochMap, days_of
from ehtclosure._workflows.running.executors import Execute
from ehtclosure._workflows.running.progress import Progress

FITTED = "epochs"  # the folder, within the output, for the fits that we make
_LOWEST_CONTOUR = 4.0  # times the rms of the residual map


@dataclass(frozen=True, eq=False)
class Fitted:
    """What kinematics needs of one epoch's fit. The `core` is north and east in its own frame."""

    data: list[str]
    target: Target
    mjd: float
    components: pd.DataFrame
    core: tuple[float, float]
    calibrated: Calibrated
    map: EpochMap
    warnings: list[str]
    folder: Path | None

    @property
    def name(self) -> str:
        return f"{calendar_date(self.mjd)} ({', '.join(self.data)})"

    @classmethod
    def of(cls, contents: FitContents, folder: Path | None = None) -> Fitted:
        """With its `folder`, if that is one of ours."""
        summary = contents.summary
        data = list(summary["data"])
        table = contents.values["components"]
        if table["fwhm"].isna().any():
            raise InputError(f"the fit of {data[0]} has a component that is no Gaussian")
        east, north = summary["core"]
        calibrated = contents.values["calibrated"]
        mean = Calibrated(calibrated.data, calibrated.models.mean(axis=0, keepdims=True))
        assert contents.placement
        grid = Grid(contents.grid.fov, contents.grid.npix, contents.placement.middle)
        pixels = contents.values["restored"].astype(np.float32)
        lowest = _LOWEST_CONTOUR * summary["residual"]["rms"]
        restored = EpochMap(pixels, grid, contents.beam, lowest)
        mjd = summary.get("mjd", contents.target.date_entries()["mjd"])
        own = list(summary["warnings"])
        return cls(data, contents.target, mjd, table, (north, east), mean, restored, own, folder)


class _Unfitted(NamedTuple):
    """One file or ``Obsdata``."""

    name: str
    target: Target
    mjd: float
    given: Any
    digest: str


@dataclass(frozen=True, eq=False)
class _FitOfDay:
    """A worker's task. A failure comes back as its reason."""

    name: str
    observations: list[Any]
    folder: Path | None

    def perform(self) -> Fitted | str:
        try:
            with warnings.catch_warnings(action="ignore"):  # the summary has them
                result = fit(self.observations, self.folder, overwrite=True)
                return Fitted.of(result._contents, self.folder)
        except InputError as error:
            return self.failed(str(error))

    def failed(self, reason: str) -> str:
        return f"left out the epoch {self.name}: {reason}"


def fitted_epochs(
    inputs: Sequence[Any], output: Path | None, execute: Execute, progress: Progress
) -> tuple[list[Fitted], list[str]]:
    """In order of time; and why any were left out. All are compared before any is fitted."""
    opened = []
    failures = []
    for number, given in enumerate(inputs, 1):
        if isinstance(given, str | os.PathLike) and not Path(given).expanduser().exists():
            raise InputError(f"{given} does not exist")
        try:
            opened.append(_opened(given, number))
        except InputError as error:
            failures.append(f"left out {error}")
    if failures and len(opened) < 2:
        raise InputError(failures[0].removeprefix("left out "))
    require_one_jet([(each.name, each.target) for each in opened])
    days = days_of(np.array([each.mjd for each in opened]))
    groups = [[opened[k] for k in np.flatnonzero(days == day)] for day in range(days.max() + 1)]
    planned = [_planned(group, output) for group in groups]

    done = [each for each in planned if isinstance(each, Fitted)]
    tasks = [each for each in planned if isinstance(each, _FitOfDay)]
    progress(_bar(len(done), len(planned)))
    with contextlib.closing(execute(tasks)) as finished:
        for count, (_, outcome) in enumerate(finished, len(done) + 1):
            if isinstance(outcome, str):
                failures.append(outcome)
            else:
                done.append(outcome)
            progress(_bar(count, len(planned)))
    if len(done) < 2:
        raise InputError(f"fewer than two epochs remain; {min(failures)}")
    return sorted(done, key=lambda each: each.mjd), sorted(failures)


def _bar(count: int, total: int) -> str:
    bar = tqdm.format_meter(count, total, 0, bar_format="{bar:20} {n} of {total}")
    return f"fitting the epochs, {bar}"


def _opened(given: Any, number: int) -> Fitted | _Unfitted:
    if isinstance(given, str | os.PathLike) and Path(given).expanduser().is_dir():
        result = read_folder(Path(given).expanduser())
        if not isinstance(result, ComponentFit):
            raise InputError(f"{given}: it is not a folder that ehtclosure fit wrote")
        given = result
    if isinstance(given, ComponentFit):
        return Fitted.of(given._contents)
    with warnings.catch_warnings(action="ignore"):  # its fit records them
        bands = load_bands(given)
    name = Path(given).name if isinstance(given, str | os.PathLike) else f"observation {number}"
    mjd = float(np.mean([band.target.mjd + band.data.time.mean() / 24 for band in bands]))
    return _Unfitted(name, bands[0].target, mjd, given, digest(bands))


def require_one_jet(epochs: Sequence[tuple[str, Target]]) -> None:
    """Each has its name."""
    first, target = epochs[0]
    for name, other in epochs:
        if are_apart(target, other):
            raise InputError(
                f"{first} and {name} are of different sources: {target.source!r} and "
                f"{other.source!r} lie apart on the sky"
            )
    by_frequency = sorted((each.frequency / 1e9, name) for name, each in epochs)
    (low, lowest), (high, highest) = by_frequency[0], by_frequency[-1]
    if high > WIDEST_FREQUENCY_RATIO * low:
        raise InputError(
            f"{lowest} and {highest} mix frequencies, {low:.3g} and {high:.3g} GHz, between which "
            "the core shifts; give one at a time"
        )


def _planned(group: list[Fitted | _Unfitted], output: Path | None) -> Fitted | _FitOfDay:
    """A folder's name changes with its data, so a finished one is never stale."""
    files = sorted((each for each in group if isinstance(each, _Unfitted)), key=lambda f: f.digest)
    if not files and isinstance(group[0], Fitted) and len(group) == 1:
        return group[0]
    if len(files) < len(group):
        raise InputError(
            f"{group[0].name} and {group[1].name} are of one day, and one is fitted already; give "
            "that day's files, or one fit of them all"
        )
    date = calendar_date(min(each.mjd for each in files))
    folder = output and output / FITTED / "-".join([date, *(each.digest[:6] for each in files)])
    if folder and (folder / SUMMARY).exists():
        with contextlib.suppress(InputError):  # a damaged one is made again
            return Fitted.of(read_folder(folder)._contents, folder)
    names = ", ".join(each.name for each in files)
    return _FitOfDay(f"{date} ({names})", [each.given for each in files], folder)
