"""From a file and an image to the same file, calibrated."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from ehtclosure._core.data.visibilities import find_scans
from ehtclosure._errors import InputError
from ehtclosure._io.content import unpacked
from ehtclosure._io.guard import Guard, files_named
from ehtclosure._io.output import write_csv
from ehtclosure._io.sky_file import SkyFile, read_sky, sky_files
from ehtclosure._io.tidy import tidy
from ehtclosure._io.uvfits.bands import read_pieces
from ehtclosure._io.uvfits.file import Uvfits, opened
from ehtclosure._io.uvfits.writer import Correction, check_rewritable, write_corrected
from ehtclosure._version import __version__
from ehtclosure._workflows.calibration.leakage import only_leakage
from ehtclosure._workflows.calibration.solve import Calibration, borrowing, row_gains, solve
from ehtclosure._workflows.options.image import CalibrationSettings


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
    guard = Guard(overwrite, files_named(file, sky_files(Path(image).expanduser()), settings))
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
                        f"ehtclosure {__version__}: self-calibrated against {sky.description}",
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
    parts = [tidy(piece.band, dated=True) for piece in pieces]
    result, leakages = solve([band for each in parts for band in each], sky, settings)
    corrections: list[Correction] = []
    borrowed = np.zeros(len(file), dtype=bool)
    for piece, own in zip(pieces, parts, strict=True):
        time = (file.days[piece.rows] - piece.band.target.mjd) * 24
        scan = find_scans(time, file.parameter("INTTIM", default=0.0)[piece.rows] / 3600)
        ends = file.stations[0][piece.rows], file.stations[1][piece.rows]
        names = [band.name for band in own]
        gain, solved = row_gains(result.gains[result.gains["band"].isin(names)], time, scan, ends)
        leakage = only_leakage(leakages, names)
        unmix = partial(leakage.removed, ends=ends, hours=time) if leakage else None
        corrections.append((piece.rows, piece.channels, 1 / gain, unmix))
        borrowed[piece.rows[~solved]] = True
    notes = [*result.notes, *borrowing(int(borrowed.sum()))]
    if untouched := len(file) - len(np.unique(np.concatenate([piece.rows for piece in pieces]))):
        notes.append(f"{untouched} rows of other sources, or unreadable, are copied as they are")
    if any(note.startswith("aligned") for note in notes):
        notes.append("that alignment served the solution only; it is not applied to the file")
    return replace(result, notes=tuple(dict.fromkeys(notes))), corrections
