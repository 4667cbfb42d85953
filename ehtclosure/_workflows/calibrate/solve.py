"""The gains of some bands against a model, and their leakage if it is polarised."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.averaging import average, intervals, unstable_intervals
from ehtclosure._core.data.band import Band, joint_target
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.checks import undetected, warn_if_contradicted, wrong_flux
from ehtclosure._core.gains.estimate import estimate_prior
from ehtclosure._core.gains.extended import with_extended_flux
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.gains.lookup import row_gains
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.gains.solver import GainSolver
from ehtclosure._core.gains.table import tabulate
from ehtclosure._core.polarisation.receivers import Receivers
from ehtclosure._core.sky.placement import (
    labelled_shift,
    measured_shift,
    phase_ramp,
    warn_of_frequency,
)
from ehtclosure._errors import InputError, warn
from ehtclosure._io.sky_file import SkyFile
from ehtclosure._workflows.calibrate.leakage import Leakage, solve_leakage
from ehtclosure._workflows.calibrate.options import CalibrationSettings
from ehtclosure._workflows.data import checks
from ehtclosure._workflows.data.observed import selected, weighed, without_dead_stations
from ehtclosure._workflows.data.receivers import (
    NoPolarimetryError,
    mounts_from_leakage,
    remounted,
    shared_phases,
    with_receivers,
)
from ehtclosure._workflows.options.base import AUTO

# Wide, because the image has not seen these gains, and a narrow prior would leave them half done.
_LEAST_WIDTH = 0.2
_TURNS = 2  # of gains and leakage; each leaves a tenth of the error of the last
_POOR_FIT = 5.0
_NOTABLE_SHIFT = 0.25  # resolutions; different images of one source differ by less


@dataclass(frozen=True, eq=False)
class Calibration:
    """The gains and any leakage that a calibration has found.

    Attributes
    ----------
    gains
        As in `ImageResult`; the visibilities were divided by these.
    chi2
        χ² per degree of freedom of the calibrated Stokes I against the image.
    leakage
        The D-terms that were removed, as in a posterior's ``leakage.csv``; None if none were.
    obs
        The calibrated ``Obsdata``, if one was given.
    """

    gains: pd.DataFrame = field(repr=False)
    chi2: float
    notes: tuple[str, ...]
    leakage: pd.DataFrame | None = field(default=None, repr=False)
    obs: Any = field(default=None, repr=False)


def solve(
    bands: list[Band], sky: SkyFile, settings: CalibrationSettings, strict: bool = False
) -> tuple[Calibration, dict[str, Leakage]]:
    """With the leakage under each band's name. `strict` refuses data that cannot give it."""
    bands, notes = _checked(bands, sky, settings), [f"the model is {sky.description}"]
    leakages: dict[str, Leakage] = {}
    if sky.linear:
        try:
            bands, leakages = _without_leakage(bands, sky, settings)
        except NoPolarimetryError as error:
            if strict:
                raise
            warn(f"the model is polarised, but no leakage is removed: {error}")
    elif settings.mounts or settings.feed_rotation != AUTO:
        raise InputError("mounts and feed_rotation serve only with a model that has Q and U")
    notes += [note for band in bands for note in band.notes]
    placed, moved = _placed(bands, sky)
    models, tables, fits = [placed(band.data)[0] for band in bands], [], []
    for band, model in zip(bands, models, strict=True):
        table, fit, said = _gains(band, model, settings)
        tables.append(table.assign(band=band.name))
        fits.append(fit)
        notes += said
    notes += [*moved, *_judged(tables, bands, models, sky)]
    gains, (chi2, dof) = pd.concat(tables, ignore_index=True), np.sum(fits, axis=0)
    if chi2 > _POOR_FIT * max(dof, 1):
        warn(
            f"the calibrated data fit the image poorly (χ²/dof {chi2 / max(dof, 1):.1f}), so "
            "the gains are doubtful"
        )
    terms = (
        pd.concat([each.table for each in leakages.values()], ignore_index=True)
        if leakages
        else None
    )
    return Calibration(gains, float(chi2 / max(dof, 1)), tuple(notes), terms), leakages


def borrowing(count: int) -> list[str]:
    note = "rows have a station with no solution in their scan; it keeps its nearest gain, or 1"
    return [f"{count} {note}"] * bool(count)


def _without_leakage(
    bands: list[Band], sky: SkyFile, settings: CalibrationSettings
) -> tuple[list[Band], dict[str, Leakage]]:
    """Leakage needs gains, and also bends them, so the two are solved for in turns."""
    pairs = with_receivers(bands, settings)
    with warnings.catch_warnings(action="ignore"):  # the last solution gives them again
        placed = _placed([band for band, _ in pairs], sky)[0]
    cleaned, leakages = [], {}
    for raw, (band, receivers) in zip(bands, pairs, strict=True):
        clean, leakage = _in_turns(raw, band, receivers, placed, settings)
        mounts, findings = mounts_from_leakage([band], leakage.fit, band.data.stations, settings)
        if mounts:
            band, receivers = remounted(band, mounts), receivers.remounted(mounts)
            clean, leakage = _in_turns(raw, band, receivers, placed, settings)
        findings += shared_phases([band], leakage.fit, "the model's")
        removed = "the feed rotation, " * (not receivers.derotated) + "the R/L gain ratios"
        if poor := checks.poor_cross_hands({}, leakage.fit.named_noise(band.data)):
            findings.append(f"{band.name}: {poor}")
            note = f"took out {removed}, but the leakage only as far as it fits"
        else:
            note = f"took out {removed} and the leakage"
        for finding in findings:
            warn(finding)
        cleaned.append(clean.noting(note))
        leakages[band.name] = leakage
    return cleaned, leakages


def _in_turns(
    raw: Band,
    band: Band,
    receivers: Receivers,
    sky: Callable[[Visibilities], Array],
    settings: CalibrationSettings,
) -> tuple[Band, Leakage]:
    """`band` is `raw` with the `receivers` taken out. Returns it without the leakage too."""
    data = band.data
    ends = data.station1, data.station2
    clean = band
    for _ in range(_TURNS):
        with warnings.catch_warnings(action="ignore"):  # the last solution gives them again
            table = _gains(clean, sky(data)[0], settings)[0]
        gain = row_gains(table, data.time, data.scan, ends)[0]
        leakage = solve_leakage(band, receivers, gain, sky)
        hands = leakage.receivers.applied(raw).correlations
        assert hands
        clean = band.with_hands(leakage.unleaked(hands, ends))
    return clean, leakage


def _checked(bands: list[Band], sky: SkyFile, settings: CalibrationSettings) -> list[Band]:
    """The rows to solve on, after the checks that imaging makes too."""
    bands = [weighed(band, settings.weights) for band in selected(bands, settings)]
    means = [average(band, None, align=True)[0] for band in bands]
    bands, dead = without_dead_stations(bands, means)
    frequencies = None if sky.has_spectrum else checks.distant_frequencies(bands)
    for finding in filter(None, (frequencies, checks.distant_dates(bands), *dead)):
        warn(finding)
    if sky.frequency and not (sky.has_spectrum or frequencies):
        warn_of_frequency(sky.frequency, joint_target(bands).frequency)
    return bands


def _placed(bands: list[Band], sky: SkyFile) -> tuple[Callable[[Visibilities], Array], list[str]]:
    """The transforms of the model's I, and any Q and U, for any rows; and a note on its position.

    Our images come from closures, so their position must never overrule one that the phases hold.
    """
    data, target = Visibilities.join_bands([band.data for band in bands]), bands[0].target
    model, notes, moved = sky.visibilities(data.u, data.v, data.frequency), [], np.zeros(2)
    if not np.any(model):
        raise InputError("the model has no flux, so no gain can be measured against it")

    labelled = np.zeros(2)
    if sky.centre:
        labelled = labelled_shift(data, model, sky.centre, (target.ra, target.dec), sky.field)
    if (shift := measured_shift(data, model * phase_ramp(data, labelled))) is not None:
        distance, moved = float(np.hypot(*shift)), shift * sky.ours
        if distance > _NOTABLE_SHIFT * data.resolution:
            action = "keeps the source there" if sky.ours else "moves the source onto the model"
            notes.append(
                f"the data's phases put the source {distance:.3g} µas from the model; "
                f"calibration {action}"
            )

    def placed(rows: Visibilities) -> Array:
        stokes = [each(rows.u, rows.v, rows.frequency) for each in (sky.visibilities, *sky.linear)]
        return np.array(stokes) * phase_ramp(rows, labelled + moved)

    return placed, notes


def _judged(
    tables: list[pd.DataFrame], bands: list[Band], models: list[Array], sky: SkyFile
) -> list[str]:
    """Warn of a model that is not seen or has the wrong flux, and return a note on weak gains.

    Gains fitted to noise would print the model into it, so where nothing is seen they become 1.
    """
    seen = [not undetected(table) for table in tables]
    for table in itertools.compress(tables, np.logical_not(seen)):
        table[["amp", "phase", "status"]] = 1.0, 0.0, "weak"
    if unseen := [band.name for band, each in zip(bands, seen, strict=True) if not each]:
        warn(
            f"the model is not detected in {', '.join(unseen)}: any gain would be fitted to noise, "
            "so none is applied; check the source and the weights, or lengthen --average"
        )
    if not any(seen):
        return []
    data = Visibilities.join_bands([band.data for band in itertools.compress(bands, seen)])
    if finding := wrong_flux(data, np.concatenate([*itertools.compress(models, seen)]), sky.flux):
        warn(finding)
    weak = pd.concat(itertools.compress(tables, seen))["status"] == "weak"
    return [f"{weak.sum()} of the {len(weak)} gains are weak: noise decides them"] * bool(
        weak.any()
    )


def _gains(
    band: Band, model: Array, settings: CalibrationSettings
) -> tuple[pd.DataFrame, tuple[float, int], list[str]]:
    data, notes = band.data, []
    ratio, complaint = checks.weight_complaint(band)
    if complaint:  # the solution needs the true noise, though the file keeps its weights
        data = replace(data, sigma=ratio * data.sigma)
    model, excess = with_extended_flux(data, model)
    if excess > 1:
        notes.append(
            f"took the {excess:.3g} times higher flux within the sites of {band.name} to be "
            "extended"
        )
    interval = data.stamp
    if settings.seconds != 0:
        interval = intervals(data, settings.seconds)
        if (
            unstable := unstable_intervals(
                replace(data, vis=data.vis * np.exp(-1j * np.angle(model))), interval
            )
        ).any():
            interval = label_rows(interval, np.where(unstable[interval], data.time, 0))
            notes.append(
                f"solved each time stamp in {unstable.sum()} intervals of {band.name}, whose "
                "phases are not stable"
            )
    data = replace(data, sigma=np.hypot(data.sigma, settings.noise * np.abs(data.vis)))
    prior = _prior(data, model, settings)
    solver = GainSolver(data, prior, interval)
    solution = solver.solve(model)
    # A solution for each time stamp, so that finding the nearest in time finds the right interval.
    table, stamps = tabulate(solver, solution)[0], GainGraph(data)
    graph = solver.phases.graph
    table = table.iloc[stamps.per_node(graph.first, graph.second)].assign(
        time=stamps.per_node(data.time, data.time)
    )
    return table, (solution.chi2, solver.dof), notes


def _prior(data: Visibilities, model: Array, settings: CalibrationSettings) -> GainPrior:
    given = settings.given_prior()
    if settings.gain_amp != AUTO:
        warn_if_contradicted(data, model, given)
        return given
    offset = settings.gain_offset == AUTO
    return replace(
        estimate_prior(data, model, _LEAST_WIDTH, given.amp_timescale, offset), phase=given.phase
    )
