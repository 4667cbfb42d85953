"""Kinematics from the epochs' visibilities: fit each, link, and then fit all together."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._core.components import table
from ehtclosure._core.components.shapes import FLUX, SQUARED_RATIO, VARIANCE, Gaussian
from ehtclosure._core.gains.flux_scale import SCALE_ERROR, FluxScale
from ehtclosure._core.kinematics.epoch_fit import EpochFit, EpochTask
from ehtclosure._core.kinematics.epochs import Epoch, detections_of, with_common_core
from ehtclosure._core.kinematics.features import Features
from ehtclosure._core.kinematics.joint import Joint
from ehtclosure._core.kinematics.together import fit_together
from ehtclosure._core.sky.grid import east_first
from ehtclosure._errors import InputError
from ehtclosure._io.dates import year_of
from ehtclosure._results.products import Products
from ehtclosure._workflows.kinematics.epochs import FITTED, Fitted, fitted_epochs
from ehtclosure._workflows.kinematics.measured import CORE, NO_FEATURE, Measured
from ehtclosure._workflows.kinematics.options import KinematicsSettings
from ehtclosure._workflows.model.review import POOR_FIT
from ehtclosure._workflows.running.executors import Execute
from ehtclosure._workflows.running.jobs import Job
from ehtclosure._workflows.running.progress import Progress

_DRAWS = 1000
# The longest simulated series whose errors mostly held. On a hundred epochs, only a third did.
_TRUSTED_EPOCHS = 20


def from_visibilities(
    inputs: Sequence[Any],
    output: Path | None,
    settings: KinematicsSettings,
    execute: Execute,
    progress: Progress,
    rng: np.random.Generator,
) -> Measured:
    fitted, failures = fitted_epochs(inputs, output, execute, progress)
    epochs = with_common_core([*map(_epoch_of, fitted)])
    details: list[dict[str, object]] = [{"warnings": each.warnings} for each in fitted]
    products = Products(chosen={"fitted": "alone"}, warnings=failures)
    products.summary["frequency"] = float(np.median([each.target.frequency for each in fitted]))

    def for_each(function: Callable[[EpochTask], Any], tasks: Sequence[EpochTask]) -> list[Any]:
        progress("fitting the epochs together")
        jobs = [Job(f"epoch-{k}", 0, _perform, (function, each)) for k, each in enumerate(tasks)]
        with contextlib.closing(execute(jobs)) as finished:
            outcomes = {job.name: outcome for job, outcome in finished}
        for job, own in zip(jobs, fitted, strict=True):
            if isinstance(outcomes[job.name], str):
                raise InputError(f"the joint fit of {own.name} failed: {outcomes[job.name]}")
        return [outcomes[job.name] for job in jobs]

    progress("linking")
    result = fit_together(epochs, for_each, rng)
    tables = [_table_as_fitted(each) for each in fitted]
    cores = [each.core for each in fitted]
    features = Features.none(detections_of(epochs))
    if result:
        joint, features = result
        for day in np.flatnonzero(joint.score.weights):
            own = _table_of(joint.fits[day], fitted[day].target.frequency, settings, rng)
            tables[day] = own.assign(number=[CORE, *joint.linked.numbers[day]])
            cores[day] = epochs[day].components[0].place
        for entry, fit in zip(details, joint.fits, strict=True):
            entry["chi2"] = fit.reduced_chi2
        steady = float(joint.jet.unit * joint.jet.cone.flux(joint.jet.values))
        products.chosen = {"fitted": "together", "steady_flux": steady}
        products.warnings += _poor_fits(fitted, joint)
        if len(fitted) > _TRUSTED_EPOCHS:
            products.warnings.append(
                f"over {len(fitted)} epochs the errors of the speeds may be far too small; "
                f"check them on parts of up to {_TRUSTED_EPOCHS} epochs"
            )

    for entry, each, core in zip(details, fitted, cores, strict=True):
        entry["core"] = east_first(core)
        if each.folder:
            entry["fit"] = f"{FITTED}/{each.folder.name}"
    if doubtful := [each for each in fitted if each.warnings]:
        products.warnings.append(
            f"the fits of {len(doubtful)} of the {len(fitted)} epochs have warnings, which "
            f"summary.json lists; that of {doubtful[0].name} says: {doubtful[0].warnings[0]}"
        )
    maps = [
        each.map._replace(grid=each.map.grid.moved(np.negative(core)))
        for each, core in zip(fitted, cores, strict=True)
    ]
    return Measured(
        source=fitted[0].target.source,
        data=[name for each in fitted for name in each.data],
        mjds=np.array([each.mjd for each in fitted]),
        features=features,
        components=pd.concat([each.assign(day=day) for day, each in enumerate(tables)]),
        products=products,
        maps=maps,
        details=details,
    )


def _perform(function: Callable[[EpochTask], Any], task: EpochTask, _: np.random.Generator) -> Any:
    with np.errstate(all="ignore"):  # trial steps may overflow, and are then rejected
        return function(task)


def _epoch_of(fitted: Fitted) -> Epoch:
    components = []
    for row in fitted.components.itertuples():
        place = np.add(fitted.core, (row.north, row.east))
        free = [True] * 4 + [row.kind == "elliptical"] * 2
        shape = row.fwhm, row.ratio, np.radians(row.angle)
        components.append(Gaussian.of(row.flux, place, *shape, free=free))
    errors = np.hypot(fitted.components["east_std"], fitted.components["north_std"]) / np.sqrt(2)
    time = float(year_of(np.array(fitted.mjd)))
    return Epoch(time, fitted.calibrated, tuple(components), errors.to_numpy())


def _table_as_fitted(fitted: Fitted) -> pd.DataFrame:
    """For an epoch that has no part in a joint fit."""
    numbers = [CORE] + [NO_FEATURE] * (len(fitted.components) - 1)
    return fitted.components.assign(number=numbers)


def _table_of(
    fit: EpochFit, frequency: float, settings: KinematicsSettings, rng: np.random.Generator
) -> pd.DataFrame:
    """`fit`'s columns, by Laplace's method. A draw past a bound is reflected in it."""
    variances = np.diag(fit.covariance)
    correlation = fit.covariance / np.sqrt(np.outer(variances, variances))
    steps = rng.multivariate_normal(0 * variances, correlation, _DRAWS, check_valid="ignore")
    ends = np.cumsum([each.free.sum() for each in fit.epoch.components])[:-1]
    factors = FluxScale(SCALE_ERROR).factors(_DRAWS, rng)
    draws = []
    for each, own in zip(
        fit.epoch.components, np.split(steps * variances**0.5, ends, 1), strict=True
    ):
        values = np.tile(each.values, (_DRAWS, 1))
        values[:, each.free] += own
        values[:, [FLUX, VARIANCE]] = np.abs(values[:, [FLUX, VARIANCE]])
        values[:, SQUARED_RATIO] = np.abs((values[:, SQUARED_RATIO] + 1) % 2 - 1)
        values[:, FLUX] *= factors
        draws.append(values)
    rows = []
    for each, values in zip(fit.epoch.components, draws, strict=True):
        found = table.quantities(each, values, draws[0], frequency, settings.redshift or 0.0)
        rows.append(table.table_row(each, found, found))
    return table.component_table(rows)


def _poor_fits(fitted: Sequence[Fitted], joint: Joint) -> Iterator[str]:
    for own, fit, weight in zip(fitted, joint.fits, joint.score.weights, strict=True):
        about = f"the tracks fit the epoch {own.name} at a χ²/dof of {fit.reduced_chi2:.3g}"
        if not weight:
            yield f"{about}, so it has no part in them; its components are those of its own fit"
        elif fit.reduced_chi2 > POOR_FIT:
            yield f"{about}, so a link there may be wrong"
