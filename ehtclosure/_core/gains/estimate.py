"""The widths of the gains, and the non-closing noise, by maximum marginal likelihood."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from ehtclosure._core.arrays import Array, wrap
from ehtclosure._core.data.power import GAUSSIAN_SNR, LOW_SNR_SHARE, debiased_power, floored_power
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import PHASE
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.loops import Loops
from ehtclosure._core.gains.model import PARTS, GainModel
from ehtclosure._core.gains.prior import GainPrior, Widths
from ehtclosure._core.gains.space import GainSpace, phase_space
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.tuning import instrument as tuned

DEFAULT_FLOOR = 0.05
MOST_TYPICAL_WIDTH = 0.3  # most stations are good to 10 or 20 %
_WIDEST_ESTIMATE = 5.0  # as good as unknown


def estimate_errors(
    data: Visibilities,
    models: Sequence[Array],
    gains: GainModel,
    noise: StationNoise,
    floor: float | None = None,
) -> tuple[GainModel, StationNoise]:
    """The estimated widths under which what `models` leave over is most probable, on average.

    With a `floor`, all widths above it are equally likely beforehand, and the search runs to its
    end. Without, it takes a few steps under the prior that most stations are good. That is for
    use in turn with an image, where large gains everywhere could explain any image.
    """
    free = np.array([*(part in gains.estimated for part in PARTS), noise.estimated])
    rows = np.minimum(data.snr, np.abs(models[0]) / data.sigma) >= (0 if floor else GAUSSIAN_SNR)
    if not (free.any() and rows.any()):
        return gains, noise
    data, models, count = data.select(rows), [each[rows] for each in models], len(data.stations)
    amplitudes, start = gains.amplitudes(data), np.vstack([gains.widths, noise.fraction])
    log_residuals = np.array([residual_and_weight(data, model)[0] for model in models])
    thermal = 1 / debiased_power(data.snr**2) + (noise.floor / np.abs(data.vis)) ** 2
    phases = _closure_phases(data, models) if noise.estimated else None
    precision = np.linalg.inv(tuned.COVARIANCE)[np.ix_(free, free)] * (not floor)

    def deviance(logs: Array) -> tuple[float, Array]:
        growth = np.ones(start.shape)
        growth[free] = np.exp(logs).reshape(-1, count) / start[free]
        owner, squared = amplitudes.prior_width_number, (noise.fraction * growth[len(PARTS)]) ** 2
        prior = replace(
            amplitudes.prior, values=amplitudes.prior.values / growth.flat[owner][:, None]
        )
        variance = thermal + squared[data.first] + squared[data.second]
        space = replace(amplitudes, prior=prior)
        value, by_variance, by_width = _deviance(space, variance, log_residuals)
        gradient = np.bincount(owner, by_width, start.size).astype(float).reshape(start.shape)
        if phases:
            more, by_phase_variance, _ = _deviance(phases[0], variance, phases[1])
            value, by_variance = value + more, by_variance + by_phase_variance
            for end in (data.first, data.second):
                gradient[len(PARTS)] += 2 * squared * np.bincount(end, by_variance, count)
        excess = logs.reshape(-1, count) - np.log(tuned.MEDIAN)[free, None]
        value += float(np.vdot(excess, precision @ excess))
        return value / len(data), (gradient[free] + 2 * precision @ excess).ravel() / len(data)

    limits, options = np.array([tuned.LEAST, tuned.MOST]).T, {"maxiter": 7.0}
    if floor:
        limits[:], options = (floor, max(floor, _WIDEST_ESTIMATE)), {"ftol": 1e-12, "gtol": 1e-7}
    bounds, widths = np.repeat(np.log(limits[free]), count, axis=0), start.copy()
    best = minimize(deviance, np.log(start[free]).ravel(), jac=True, bounds=bounds, options=options)
    widths[free] = np.exp(best.x).reshape(-1, count)
    *of_gains, fraction = widths
    return replace(gains, widths=np.array(of_gains)), replace(noise, fraction=fraction)


def estimate_prior(
    data: Visibilities,
    model: Array,
    floor: float = DEFAULT_FLOOR,
    timescale: float | str | None = None,
    offset: bool = False,
) -> GainPrior:
    """The same estimate, for one model and thermal noise, as a `GainPrior`."""
    start = GainPrior(amp=0.2, amp_timescale=timescale, amp_offset=0.2 * offset)
    gains = replace(GainModel.of(start, data), estimated=PARTS[: 1 + offset])
    thermal = StationNoise(np.zeros(len(data.stations)))
    drift, constant, _ = estimate_errors(data, [model], gains, thermal, floor)[0].widths.round(6)

    def named(widths: Array) -> dict[str, float]:
        found = {
            data.stations[k]: max(float(widths[k]), floor) for k in np.flatnonzero(data.observing)
        }
        return {"default": float(np.median(list(found.values()))), **found}

    return replace(start, amp=named(drift), amp_offset=named(constant) if offset else 0.0)


def measuring_gains(data: Visibilities, model: Array) -> Array:
    """The rows that show the gains. The log amplitude of a weak one is mostly that of its noise."""
    if np.mean(data.snr < GAUSSIAN_SNR) < LOW_SNR_SHARE:
        return np.ones(len(data), bool)
    return np.abs(model) >= GAUSSIAN_SNR * data.sigma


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


def residual_and_weight(data: Visibilities, model: Array) -> tuple[Array, Array]:
    """Of each row's log amplitude."""
    residual = np.log(np.abs(data.vis)) - 0.5 * np.log(floored_power(model)[0])
    return residual, debiased_power(data.snr**2)


def _closure_phases(data: Visibilities, models: Sequence[Array]) -> tuple[GainSpace, Array]:
    """Unknown phases, and residuals that are free of wraps: each loop's lies on its last row."""
    unknown = np.full(len(data.stations), np.inf)
    space = phase_space(data, unknown, data.stamp, np.zeros(len(unknown)))
    loops, residuals = (
        Loops(space.graph, PHASE, data.snr**2, unknown),
        np.zeros((len(models), len(data))),
    )
    for residual, model in zip(residuals, models, strict=True):
        residual[loops.chords] = wrap(loops.close(np.angle(data.vis * model.conj())))
    return space, residuals


def _deviance(space: GainSpace, variance: Array, residuals: Array) -> tuple[float, Array, Array]:
    """−2 log likelihood, and its gradient by each row's variance and each prior row's log width.

    By Fisher's identity, the gradient needs only the gains' second moments.
    """
    gains = LinearGains(space, 1 / variance)
    solved = [gains.solve(residual) for residual in residuals]
    chi2, weighted = zip(*map(gains.misfit, residuals, solved), strict=True)
    value = np.mean(chi2) + np.log(variance).sum()
    value += space.log_det_prior_covariance + gains.factor.log_det()
    leverage = gains.factor.covariance(space.rows, space.rows)
    by_variance = (1 - leverage / variance) / variance - np.mean(np.square(weighted), axis=0)
    squares = np.mean([(gains.whitening @ each) ** 2 for each in solved], axis=0)
    if len(squares):
        squares += gains.factor.covariance(space.prior, space.prior)
    return float(value), by_variance, 2 * (1 - squares)
