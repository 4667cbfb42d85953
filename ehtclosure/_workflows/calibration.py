"""From a file and an image to the same file, calibrated."""

from __future__ import annotations

import itertools
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.averaging import average, intervals, unstable_intervals
from ehtclosure._core.data.band import Band, joint_target
from ehtclosure._core.data.sites import extended_excess
from ehtclosure._core.data.visibilities import Visibilities, find_scans
from ehtclosure._core.gains.checks import undetected, warn_if_contradicted, wrong_flux
from ehtclosure._core.gains.estimate import estimate_prior
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.gains.lookup import nearest_gains
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.gains.solver import GainSolver
from ehtclosure._core.gains.table import tabulate
from ehtclosure._core.sky.placement import (
    measured_shift,
    phase_ramp,
    shift_factor,
    warn_of_frequency,
)
from ehtclosure._errors import InputError, warn
from ehtclosure._io.content import unpacked
from ehtclosure._io.guard import Guard, files_named
from ehtclosure._io.output import write_csv
from ehtclosure._io.sky_file import SkyFile, read_sky
from ehtclosure._io.tidy import tidy
from ehtclosure._io.uvfits.bands import Piece, read_pieces
from ehtclosure._io.uvfits.file import Uvfits, opened
from ehtclosure._io.uvfits.writer import Correction, check_rewritable, write_corrected
from ehtclosure._version import __version__
from ehtclosure._workflows.checks import data as checks
from ehtclosure._workflows.observed import selected, weighed, without_dead_stations
from ehtclosure._workflows.options.base import AUTO
from ehtclosure._workflows.options.image import CalibrationSettings

# Wide, because the image has not seen these gains, and a narrow prior would leave them half done.
_LEAST_WIDTH = 0.2
_POOR_FIT = 5.0
_NOTABLE_SHIFT = 0.25  # resolutions; different images of one source differ by less


@dataclass(frozen=True, eq=False)
class Calibration:
    """
    Attributes
    ----------
    gains
        As in `ImageResult`; the file's visibilities were divided by these.
    chi2
        χ² per degree of freedom of the calibrated data against the image.
    """

    gains: pd.DataFrame = field(repr=False)
    chi2: float
    notes: tuple[str, ...]


def calibrate(
    file: str | os.PathLike[str],
    image: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    **settings: Any,
) -> Calibration:
    """Self-calibrate a UVFITS file, and write it whole with the gains beside it.

    Parameters
    ----------
    image
        A FITS image in Jy per pixel, a FITS image with CLEAN components, or a Difmap model.
    **settings
        The options of ``ehtclosure calibrate``, with underscores.
    """
    checked = CalibrationSettings.parse(settings)
    source, target = Path(file).expanduser(), Path(output).expanduser()
    if not target.name or target.suffix.lower() in (".csv", ".gz"):
        raise InputError(f"the output {target} must name a plain UVFITS file")
    guard = Guard(overwrite, files_named(file, image, settings))
    guard.check(target.parent, [target.name], visibilities=True)
    guard.check(target.parent, [gains_file(target).name])
    sky = read_sky(Path(image).expanduser())
    with guard.staged(target.parent) as scratch, threadpool_limits(1):
        try:
            with unpacked(source) as plain:
                _require_fits(plain)
                with opened(plain) as uvfits:
                    check_rewritable(uvfits)
                    result, corrections = _solve(uvfits, source.name, sky, checked)
                    history = [
                        f"ehtclosure {__version__}: self-calibrated against {sky.description}"
                    ]
                    copy = scratch / target.name
                    notes = write_corrected(uvfits, plain, copy, corrections, history)
        except InputError as error:
            raise InputError(f"{file}: {error}") from None
        write_csv(result.gains, scratch / gains_file(target).name)
    return replace(result, notes=(*result.notes, *notes))


def gains_file(output: Path) -> Path:
    return output.with_suffix(".gains.csv")


def _require_fits(path: Path) -> None:
    with path.open("rb") as file:
        if file.read(6) != b"SIMPLE":
            raise InputError(
                "only UVFITS can be written back; for other data use ehtclosure.selfcal"
            )


def _solve(
    file: Uvfits, name: str, sky: SkyFile, settings: CalibrationSettings
) -> tuple[Calibration, list[Correction]]:
    pieces = read_pieces(file, name, settings.source)
    parts = [tidy(piece.band, dated=True) for piece in pieces]
    bands = _checked([band for each in parts for band in each], sky, settings)
    notes = [f"the model is {sky.description}", *(note for band in bands for note in band.notes)]
    models, moved = _models(bands, sky)
    tables, fits = [], []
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
    corrections, borrowed = [], np.zeros(len(file), dtype=bool)
    for piece, own in zip(pieces, parts, strict=True):
        factor, solved = _factors(
            file, piece, gains[gains["band"].isin([band.name for band in own])]
        )
        corrections.append((piece.rows, piece.channels, factor))
        borrowed[piece.rows[~solved]] = True
    if borrowed.any():
        notes.append(
            f"{borrowed.sum()} rows have a station with no solution in their scan; it keeps "
            "its nearest gain, or 1"
        )
    if untouched := len(file) - len(np.unique(np.concatenate([piece.rows for piece in pieces]))):
        notes.append(f"{untouched} rows of other sources, or unreadable, are copied as they are")
    if any(note.startswith("aligned") for note in notes):
        notes.append("that alignment served the solution only; it is not applied to the file")
    return Calibration(gains, float(chi2 / max(dof, 1)), tuple(dict.fromkeys(notes))), corrections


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


def _models(bands: list[Band], sky: SkyFile) -> tuple[list[Array], list[str]]:
    """Each band's model visibilities, and a note on their position.

    Our images come from closures, so their position must never overrule one that the phases hold.
    """
    data, target = Visibilities.join_bands([band.data for band in bands]), bands[0].target
    model, notes = sky.visibilities(data.u, data.v, data.frequency), []
    if not np.any(model):
        raise InputError("the model has no flux, so no gain can be measured against it")
    if sky.centre:
        model = model * shift_factor(data, sky.centre, (target.ra, target.dec), sky.field)
    if (shift := measured_shift(data, model)) is not None:
        distance = float(np.hypot(*shift))
        if sky.ours:
            model = model * phase_ramp(data, shift)
        if distance > _NOTABLE_SHIFT * data.resolution:
            action = "keeps the source there" if sky.ours else "moves the source onto the model"
            notes.append(
                f"the data's phases put the source {distance:.3g} µas from the model; "
                f"calibration {action}"
            )
    return [model[data.band == number] for number in range(len(bands))], notes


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
    short, excess = extended_excess(data, model)
    if excess > 1:
        model = np.where(short, excess * model, model)
        notes.append(
            f"took the {excess:.2g} times higher flux within the sites of {band.name} to be "
            "extended"
        )
    interval = data.stamp
    if settings.average != "none":
        interval = intervals(data, None if isinstance(settings.average, str) else settings.average)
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


def _factors(file: Uvfits, piece: Piece, gains: pd.DataFrame) -> tuple[Array, Array]:
    """1 / g_i g_j* for each of the piece's rows, flagged or not, and whether both were solved."""
    time = (file.days[piece.rows] - piece.band.target.mjd) * 24
    scan = find_scans(time, file.parameter("INTTIM", default=0.0)[piece.rows] / 3600)
    (one, solved), (other, also) = (
        nearest_gains(gains, time, scan, names[piece.rows]) for names in file.stations
    )
    return 1 / (one * other.conj()), solved & also
