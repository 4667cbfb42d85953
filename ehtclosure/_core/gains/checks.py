"""Whether a model and a gain prior are fit to calibrate with."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.estimate import measuring_gains, residual_and_weight
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.gains.prior import UNCALIBRATED, GainPrior, station_widths
from ehtclosure._errors import warn

# Stations are calibrated to 10 or 20 %, so their errors hardly add up to this factor.
_FLUX_FACTOR = 1.5
# Chance and the few strongest baselines can lift this share of the gains over the threshold.
_CHANCE_SHARE = 0.05
# A prior is contradicted when the gains scatter this many widths, and improbably so.
_CONTRADICTING_SCATTER, _CONTRADICTING_CHANCE = 2.0, 1e-4
_NARROWEST_CHECKED = 0.02


def undetected(gains: pd.DataFrame) -> bool:
    """Whether nearly all the gains that were solved for were fitted to noise."""
    solved = gains["status"][~gains["status"].isin(["fixed", "no data"])]
    return bool((solved == "weak").mean() >= 1 - _CHANCE_SHARE)


def wrong_flux(data: Visibilities, model: Array, flux: float | None = None) -> str | None:
    """Words for it, if the model is far brighter or fainter than the data between sites."""
    apart = between_sites(data)
    strong = apart & (np.abs(model) >= np.median(np.abs(model[apart]))) & (model != 0)
    if not strong.any():
        return None
    # The brighter half, where neither a null of the model nor the noise decides the ratio.
    power = np.abs(data.vis[strong]) ** 2 - 2 * np.log(2) * data.sigma[strong] ** 2
    ratio = np.sqrt(max(np.median(power / np.abs(model[strong]) ** 2), 0))
    if 1 / _FLUX_FACTOR < ratio < _FLUX_FACTOR or not ratio:
        return None
    flux = flux or float(np.abs(model).max())
    return (
        f"the model has a flux of {flux:.4g} Jy, but the data suggest {ratio * flux:.3g} Jy; the "
        "gains take up the difference, so the calibrated amplitudes are on the model's scale"
    )


def typical_gain_error(data: Visibilities, model: Array) -> float:
    """The median station's rms log amplitude; 0 if the data are too weak to show it."""
    if not (rows := measuring_gains(data, model)).any():
        return 0.0
    data, model = data.select(rows), model[rows]
    residual, weight = residual_and_weight(data, model)
    space = GainModel.of(GainPrior(UNCALIBRATED), data).amplitudes(data)
    gains = LinearGains(space, weight).solve(residual)
    squares = np.bincount(space.prior_width_number, gains**2)
    counts = np.bincount(space.prior_width_number)
    return float(np.sqrt(np.median(squares[counts > 0] / counts[counts > 0])))


def warn_if_contradicted(data: Visibilities, model: Array, prior: GainPrior) -> None:
    if finding := contradiction(data, model, prior):
        warn(finding)


def contradiction(
    data: Visibilities, model: Array, prior: GainPrior, judged: Array | bool = True
) -> str | None:
    """Words for the `judged` stations whose gains scatter far more than the prior allows."""
    residual, weight = residual_and_weight(data, model)
    given = station_widths(prior, data)["amp"]
    # A gain held at exactly 1 could never show that it wants to move.
    widths = np.maximum(given, _NARROWEST_CHECKED)
    loosened = replace(prior, amp=dict(zip(data.stations, widths, strict=True)))
    space = GainModel.of(loosened, data).amplitudes(data)
    gains = LinearGains(space, weight)
    station = space.prior_width_number % len(widths)
    squares = np.bincount(station, (gains.whitening @ gains.solve(residual)) ** 2, len(widths))
    draws = np.maximum(np.bincount(station, minlength=len(widths)), 1)
    scatter = np.sqrt(squares / draws)
    doubted = (scatter > _CONTRADICTING_SCATTER) & (chdtrc(draws, squares) < _CONTRADICTING_CHANCE)
    # One bad station drags its neighbours along, so only those near the worst are named.
    doubted &= scatter > 0.5 * scatter.max()
    doubted &= judged
    if not doubted.any():
        return None
    stations = "; ".join(
        f"{data.stations[k]} (width {given[k]:.2g}, "
        f"but its gains need {scatter[k] * widths[k]:.2g} or more)"
        for k in np.argsort(-scatter)
        if doubted[k]
    )
    return f"the data contradict the gain prior of {stations}: widen it, or estimate it"
