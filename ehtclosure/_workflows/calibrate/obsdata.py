"""From an ``Obsdata`` and a polarised image to the same rows, without gains and leakage."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from ehtclosure._adapters.observation import band_of, measured_of, with_measured
from ehtclosure._adapters.sky import polarised_transforms
from ehtclosure._core.data.swapped_hands import exchanged
from ehtclosure._core.gains.lookup import row_gains
from ehtclosure._errors import InputError, warn
from ehtclosure._io.sky_file import SkyFile, read_sky
from ehtclosure._io.tidy import tidy
from ehtclosure._workflows.calibrate.leakage import only_leakage
from ehtclosure._workflows.calibrate.options import CalibrationSettings
from ehtclosure._workflows.calibrate.solve import Calibration, borrowing, solve


def calibrate_leakage(obs: Any, image: Any, **settings: Any) -> Calibration:
    """What `calibrate` does to a file, on an ``Obsdata``. The result's ``obs`` keeps every row.

    Parameters
    ----------
    image
        A polarised ehtim ``Image``, or the name of such a file or of a posterior's folder.
    **settings
        The options of ``ehtclosure calibrate``, with underscores.
    """
    checked = CalibrationSettings.parse(settings)
    recorded = band_of(obs, "the observation")
    whole = recorded.unswapped()
    for finding in whole.warnings:
        warn(finding)
    sky = (
        read_sky(Path(image).expanduser()) if isinstance(image, str | os.PathLike) else _sky(image)
    )
    if not sky.linear:
        raise InputError("the model has no Stokes Q and U, so the leakage cannot be measured")
    with threadpool_limits(1):
        # The solution is looked up by the observation's own times, so they must stay as they are.
        result, leakages = solve(bands := tidy(whole, dated=True), sky, checked, strict=True)
    data, leakage = whole.data, only_leakage(leakages, [band.name for band in bands])
    ends = data.station1, data.station2
    gain, solved = row_gains(result.gains, data.time, data.scan, ends)
    swapped = recorded.swapped()
    measured = exchanged(measured_of(obs), swapped[data.first], swapped[data.second])
    measured = {name: (vis / gain, sigma / abs(gain)) for name, (vis, sigma) in measured.items()}
    assert leakage
    calibrated = with_measured(obs, leakage.removed(measured, obs.rf, ends, data.time))
    calibrated.frcal = calibrated.dcal = True
    notes = dict.fromkeys([*result.notes, *borrowing(int((~solved).sum()))])
    return replace(result, notes=tuple(notes), obs=calibrated)


def _sky(image: Any) -> SkyFile:
    stokes_i, *linear = polarised_transforms(image)
    flux = float(image.total_flux())
    return SkyFile(
        stokes_i,
        flux,
        f"an image with {flux:.3g} Jy",
        centre=(image.ra, image.dec),
        frequency=image.rf,
        field=max(image.fovx(), image.fovy()),
        linear=tuple(linear),
    )
