"""From a file and an image to the same file, calibrated."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.averaging import intervals, unstable_intervals
from ehtclosure._core.data.band import Band
from ehtclosure._core.data.sites import extended_excess
from ehtclosure._core.data.visibilities import Visibilities, find_scans
from ehtclosure._core.gains.estimate import estimate_prior, warn_if_contradicted
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.gains.lookup import nearest_gains
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.gains.solver import GainSolver
from ehtclosure._core.gains.table import tabulate
from ehtclosure._core.sky.placement import shift_factor, warn_of_frequency
from ehtclosure._errors import InputError, require_known, warn
from ehtclosure._io.content import unpacked
from ehtclosure._io.guard import Guard, files_named
from ehtclosure._io.output import write_csv
from ehtclosure._io.sky_file import SkyFile, read_sky
from ehtclosure._io.tidy import tidy
from ehtclosure._io.uvfits.bands import Piece, read_pieces
from ehtclosure._io.uvfits.file import Uvfits, opened
from ehtclosure._io.uvfits.writer import Correction, check_rewritable, write_corrected
from ehtclosure._version import __version__
from ehtclosure._workflows.observed import selected
from ehtclosure._workflows.settings import AUTO, CALIBRATION_HELP, Settings

# Wide, because the image has not seen these gains, and a narrow prior would leave them half done.
_LEAST_WIDTH = 0.2
_POOR_FIT = 5.0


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
    for name in settings:
        require_known(name, CALIBRATION_HELP, "setting")
    checked = Settings.parse(settings)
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
                    write_corrected(uvfits, plain, scratch / target.name, corrections, history)
        except InputError as error:
            raise InputError(f"{file}: {error}") from None
        write_csv(result.gains, scratch / gains_file(target).name)
    return result


def gains_file(output: Path) -> Path:
    return output.with_suffix(".gains.csv")


def _require_fits(path: Path) -> None:
    with path.open("rb") as file:
        if file.read(6) != b"SIMPLE":
            raise InputError(
                "only UVFITS can be written back; for other data use ehtclosure.selfcal"
            )


def _solve(
    file: Uvfits, name: str, sky: SkyFile, settings: Settings
) -> tuple[Calibration, list[Correction]]:
    pieces = read_pieces(file, name, settings.source)
    parts = [tidy(piece.band, dated=True) for piece in pieces]
    bands = selected([band for each in parts for band in each], settings)
    notes = [f"the model is {sky.description}", *(note for band in bands for note in band.notes)]
    tables, fits = [], []
    for band in bands:
        table, fit, said = _gains(band, sky, settings)
        tables.append(table.assign(band=band.name))
        fits.append(fit)
        notes += said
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


def _gains(
    band: Band, sky: SkyFile, settings: Settings
) -> tuple[pd.DataFrame, tuple[float, int], list[str]]:
    data, target, notes = band.data, band.target, []
    model = sky.visibilities(data.u, data.v)
    if not np.any(model):
        raise InputError("the model has no flux, so no gain can be measured against it")
    if sky.centre:
        model = model * shift_factor(data, sky.centre, (target.ra, target.dec), sky.field)
    if sky.frequency:
        warn_of_frequency(sky.frequency, target.frequency)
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


def _prior(data: Visibilities, model: Array, settings: Settings) -> GainPrior:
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
