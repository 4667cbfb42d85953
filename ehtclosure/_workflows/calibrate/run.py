"""From a file and an image to the same file, calibrated."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Band
from ehtclosure._core.data.visibilities import find_scans
from ehtclosure._core.gains.lookup import row_gains
from ehtclosure._errors import InputError, kind_of, warn
from ehtclosure._io.content import unpacked
from ehtclosure._io.guard import files_named
from ehtclosure._io.output import write_csv
from ehtclosure._io.sky_file import SkyFile, read_sky, sky_files
from ehtclosure._io.tidy import tidy
from ehtclosure._io.uvfits.bands import Piece, read_pieces
from ehtclosure._io.uvfits.file import Uvfits, opened
from ehtclosure._io.uvfits.writer import Correction, check_rewritable, write_corrected
from ehtclosure._results.ownership import CALIBRATED, ResultGuard
from ehtclosure._version import __version__
from ehtclosure._workflows.calibrate.leakage import only_leakage
from ehtclosure._workflows.calibrate.options import CalibrationSettings
from ehtclosure._workflows.calibrate.solve import Calibration, borrowing, solve

_MOST_SMEARING = 0.005  # of the model's amplitude; the gains would take up more
_MOST_TRIED_ROWS = 300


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
        A FITS image in Jy per pixel or with CLEAN components, a Difmap model, or a posterior's
        folder. If it is polarised, the leakage is removed too, and written beside the gains.
    **settings
        The options of ``ehtclosure calibrate``, with underscores.
    """
    checked = CalibrationSettings.parse(settings)
    source, target = Path(file).expanduser(), Path(output).expanduser()
    if not target.name or target.suffix.lower() in (".csv", ".gz"):
        raise InputError(f"the output {target} must name a plain UVFITS file")
    inputs = files_named(file, sky_files(Path(image).expanduser()), settings)
    guard = ResultGuard(overwrite, inputs, kind="calibration")
    guard.check(target.parent, [target.name], visibilities=True)
    guard.check(target.parent, [gains_file(target).name])
    sky = read_sky(Path(image).expanduser())
    guard.check(target.parent, [leakage_file(target).name] * bool(sky.linear))
    with guard.staged(target.parent) as scratch, threadpool_limits(1):
        try:
            with unpacked(source) as plain:
                _require_fits(plain)
                with opened(plain) as uvfits:
                    check_rewritable(uvfits)
                    result, corrections = _solve(uvfits, source.name, sky, checked)
                    history = [
                        f"ehtclosure {__version__}: {CALIBRATED} {sky.description}",
                        *["ehtclosure: leakage removed"] * (result.leakage is not None),
                    ]
                    copy = scratch / target.name
                    notes = write_corrected(uvfits, plain, copy, corrections, history)
        except InputError as error:
            raise InputError(f"{file}: {error}") from None
        write_csv(result.gains, scratch / gains_file(target).name)
        if result.leakage is not None:
            write_csv(result.leakage, scratch / leakage_file(target).name)
    return replace(result, notes=(*result.notes, *notes))


def gains_file(output: Path) -> Path:
    return output.with_suffix(".gains.csv")


def leakage_file(output: Path) -> Path:
    return output.with_suffix(".leakage.csv")


def _require_fits(path: Path) -> None:
    with path.open("rb") as file:
        if file.read(6) != b"SIMPLE":
            raise InputError(
                "only UVFITS can be written back; for other data use ehtclosure.selfcal"
            )


def _solve(
    file: Uvfits, name: str, sky: SkyFile, settings: CalibrationSettings
) -> tuple[Calibration, list[Correction]]:
    pieces = read_pieces(file, name, settings.source, bool(sky.linear))
    for finding in dict.fromkeys(text for piece in pieces for text in piece.band.warnings):
        warn(finding)
    parts = [part for piece in pieces for part in _in_frequency(piece, sky)]
    result, leakages = solve([band for part in parts for band in part.bands], sky, settings)
    corrections: list[Correction] = []
    borrowed = np.zeros(len(file), dtype=bool)
    for piece, channels, bands in parts:
        time = (file.days[piece.rows] - piece.band.target.mjd) * 24
        scan = find_scans(time, file.parameter("INTTIM", default=0.0)[piece.rows] / 3600)
        ends = file.stations[0][piece.rows], file.stations[1][piece.rows]
        names = [band.name for band in bands]
        gain, solved = row_gains(result.gains[result.gains["band"].isin(names)], time, scan, ends)
        leakage = only_leakage(leakages, names)
        unmix = partial(leakage.removed, ends=ends, hours=time) if leakage else None
        # Both of these were solved on aligned data, and hold for no others.
        aligned = bool(leakage) or len(parts) > len(pieces)
        corrections.append(Correction(piece, channels, gain, aligned, unmix))
        borrowed[piece.rows[~solved]] = True
    notes = [*result.notes, *borrowing(int(borrowed.sum()))]
    if untouched := len(file) - len(np.unique(np.concatenate([piece.rows for piece in pieces]))):
        notes.append(f"{untouched} rows of other sources, or unreadable, are copied as they are")
    unapplied = {"aligned phases"}
    if not all(each.aligned for each in corrections):
        unapplied.add("aligned band")
    if unapplied & set(map(kind_of, notes)):
        notes.append("that alignment served the solution only; it is not applied to the file")
    return replace(result, notes=tuple(dict.fromkeys(notes))), corrections


class _Part(NamedTuple):
    """Some `channels` of a piece, a mask of (IF, channel), and the bands that they give."""

    piece: Piece
    channels: Array
    bands: list[Band]


def _in_frequency(piece: Piece, sky: SkyFile) -> list[_Part]:
    """One part; or several, each with its own gains, if an average would smear the model."""
    band = piece.band
    parts = band.in_frequency(_parts_needed(band, sky))
    if not band.subbands or len(parts) == 1:
        return [_Part(piece, piece.channels, tidy(band, dated=True))]
    centres = np.array([np.median(part.data.frequency) for part in parts])
    subband = np.abs(piece.frequency[..., None] - band.subbands.frequency).argmin(axis=-1)
    nearest = np.abs(band.subbands.frequency[:, None] - centres).argmin(axis=1)[subband]
    note = (
        f"solved {len(parts)} parts of {band.name} apart, or its frequencies would smear the model"
    )
    found = []
    for number, (part, centre) in enumerate(zip(parts, centres.tolist(), strict=True)):
        part = replace(
            part.noting(note),
            name=f"{band.name}, {centre / 1e9:.6g} GHz",
            target=replace(band.target, frequency=centre),
            left_out={} if number else band.left_out,
        )
        found.append(_Part(piece, piece.channels & (nearest == number), tidy(part, dated=True)))
    return found


def _parts_needed(band: Band, sky: SkyFile) -> int:
    """The fewest in which the model's mean over the frequencies is its value at their middle."""
    if not (subbands := band.subbands):
        return 1
    usable = np.flatnonzero(band.data.screen()[0])
    rows = band.data.select(usable[:: 1 + len(usable) // _MOST_TRIED_ROWS])

    def model(frequency: float) -> Array:
        scale = frequency / rows.frequency
        return sky.visibilities(scale * rows.u, scale * rows.v, np.full(len(rows), frequency))

    models = np.array([model(each) for each in subbands.frequency]) if len(rows) else np.zeros(1)
    count = 1
    while count < len(subbands.frequency) and models.any():
        errors = [
            models[group].mean(axis=0) - model(subbands.frequency[group].mean())
            for group in subbands.groups(count)
        ]
        if np.mean(np.abs(errors) ** 2) < _MOST_SMEARING**2 * np.mean(np.abs(models) ** 2):
            break
        count *= 2
    return count
