"""Gain widths by maximum marginal likelihood, and a check of widths that were given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtrc

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.power import debiased_power, floored_power
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.prior import GainPrior, Widths, station_widths
from ehtclosure._core.gains.space import amplitude_space
from ehtclosure._errors import warn

DEFAULT_FLOOR = 0.05
MOST_TYPICAL_WIDTH = 0.3  # most stations are good to 10 or 20 %
_WIDEST_ESTIMATE = 5.0
# A prior is contradicted when the gains scatter this many widths, and improbably so.
_CONTRADICTING_SCATTER, _CONTRADICTING_CHANCE = 2.0, 1e-4
_NARROWEST_CHECKED = 0.02


def estimate_prior(
    data: Visibilities,
    model: Array,
    floor: float = DEFAULT_FLOOR,
    timescale: float | str | None = None,
    offset: bool = False,
) -> GainPrior:
    """The widths under which the residual log amplitudes are most probable."""
    residual, weight = _residual_and_weight(data, model)
    unit = GainPrior(amp=1.0, amp_timescale=timescale, amp_offset=float(offset))
    space = amplitude_space(data, unit, data.stamp)
    owner, count = space.prior_width_number, 2 * len(data.stations)
    draws = np.bincount(owner, minlength=count)

    def deviance(log_widths: Array) -> tuple[float, Array]:
        rows = replace(space.prior, values=space.prior.values / np.exp(log_widths)[owner, None])
        gains = LinearGains(replace(space, prior=rows), weight)
        unknowns = gains.solve(residual)
        value = (
            gains.misfit(residual, unknowns)[0] + gains.factor.log_det() + 2 * draws @ log_widths
        )
        # Fisher's identity: the gradient needs only the posterior's second moments.
        squares = (gains.whitening @ unknowns) ** 2 + gains.factor.covariance(rows, rows)
        return float(value) / len(owner), 2 * (draws - np.bincount(owner, squares, count)) / len(
            owner
        )

    bounds = np.log([floor, max(floor, _WIDEST_ESTIMATE)])
    start = np.full(count, np.clip(np.log(0.2), *bounds))
    options = {"ftol": 1e-12, "gtol": 1e-7}
    best = minimize(deviance, start, jac=True, bounds=[bounds] * count, options=options).x

    def named(log_widths: Array) -> dict[str, float]:
        widths = np.maximum(np.exp(log_widths).round(6), floor)
        found = {data.stations[k]: float(widths[k]) for k in np.flatnonzero(data.observing)}
        return {"default": float(np.median(list(found.values()))), **found}

    varying, constant = np.split(best, 2)
    return replace(unit, amp=named(varying), amp_offset=named(constant) if offset else 0.0)


def with_most_stations_good(prior: GainPrior) -> GainPrior:
    """An estimate under the prior that at least half the stations have moderate widths.

    A wrong image leaves large gains at every station, and free widths would believe them.
    """

    def held(widths: Widths) -> Widths:
        if not isinstance(widths, Mapping):
            return min(widths, MOST_TYPICAL_WIDTH)
        typical = widths["default"]
        return {
            name: min(w, MOST_TYPICAL_WIDTH) if w <= typical else w for name, w in widths.items()
        }

    return replace(prior, amp=held(prior.amp), amp_offset=held(prior.amp_offset))


def typical_gain_error(data: Visibilities, model: Array) -> float:
    """The median station's rms log amplitude."""
    residual, weight = _residual_and_weight(data, model)
    space = amplitude_space(data, GainPrior(amp=1.0), data.stamp)
    gains = LinearGains(space, weight).solve(residual)
    squares = np.bincount(space.prior_width_number, gains**2)
    counts = np.bincount(space.prior_width_number)
    return float(np.sqrt(np.median(squares[counts > 0] / counts[counts > 0])))


def warn_if_contradicted(data: Visibilities, model: Array, prior: GainPrior) -> None:
    """Name the stations whose gains scatter far more than the prior allows."""
    residual, weight = _residual_and_weight(data, model)
    given = station_widths(prior, data)["amp"]
    # A gain held at exactly 1 could never show that it wants to move.
    widths = np.maximum(given, _NARROWEST_CHECKED)
    loosened = replace(prior, amp=dict(zip(data.stations, widths, strict=True)))
    space = amplitude_space(data, loosened, data.stamp)
    gains = LinearGains(space, weight)
    station = space.prior_width_number % len(widths)
    squares = np.bincount(station, (gains.whitening @ gains.solve(residual)) ** 2, len(widths))
    draws = np.maximum(np.bincount(station, minlength=len(widths)), 1)
    scatter = np.sqrt(squares / draws)
    doubted = (scatter > _CONTRADICTING_SCATTER) & (chdtrc(draws, squares) < _CONTRADICTING_CHANCE)
    # One bad station drags its neighbours along, so only those near the worst are named.
    doubted &= scatter > 0.5 * scatter.max()
    if doubted.any():
        stations = "; ".join(
            f"{data.stations[k]} (width {given[k]:.2g}, "
            f"but its gains need {scatter[k] * widths[k]:.2g} or more)"
            for k in np.argsort(-scatter)
            if doubted[k]
        )
        warn(f"the data contradict the gain prior of {stations}: widen it, or estimate it")


def _residual_and_weight(data: Visibilities, model: Array) -> tuple[Array, Array]:
    return np.log(np.abs(data.vis)) - 0.5 * np.log(floored_power(model)[0]), debiased_power(
        data.snr**2
    )
