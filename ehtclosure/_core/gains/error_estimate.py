"""Station errors that best explain what some images leave over, under a prior on their sizes.

The prior says that most stations are good to 10 or 20 %, and that a station which is bad in one way
is likely to be bad in the others. Without it, large gains everywhere could explain any image.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from ehtclosure._core.arrays import Array, wrap
from ehtclosure._core.data.power import floored_power
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.errors import StationErrors
from ehtclosure._core.gains.graph import PHASE
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.loops import Loops
from ehtclosure._core.gains.space import GainSpace, phase_space

# For the drift, the offset, the jitter and the noise.
START = np.array([0.15, 0.15, 0.05, 0.03])
LEAST = np.array([0.04, 0.05, 0.015, 0.007])
_MOST = np.array([1.5, 1.5, 1.5, 0.5])
_MEDIAN = np.array([0.06, 0.1, 0.02, 0.01])
_LOG_PRECISION = np.linalg.inv(
    [[0.7, 0.3, 0.3, 0.0], [0.3, 0.4, 0.3, 0.0], [0.3, 0.3, 0.9, 0.0], [0.0, 0.0, 0.0, 0.8]]
)
# Weaker rows have skewed errors, which would pass for noise that does not close.
_LEAST_SNR = 3.0


def estimate_errors(
    data: Visibilities, models: Sequence[Array], start: StationErrors, free: Array
) -> StationErrors:
    """Maximise the mean log likelihood of `models` plus the log prior, over the `free` parts."""
    strong = np.minimum(data.snr, np.abs(models[0]) / data.sigma) >= _LEAST_SNR
    if not (free.any() and strong.any()):
        return start
    data, count = data.select(strong), len(data.stations)
    unknown = np.full(count, np.inf)
    phases, amplitudes = phase_space(data, unknown, data.stamp, np.zeros(count)), start.space(data)
    loops = Loops(phases.graph, PHASE, data.snr**2, unknown)
    log_residuals, phase_residuals = np.zeros((2, len(models), len(data)))
    for k, model in enumerate(models):
        log_residuals[k] = np.log(np.abs(data.vis)) - 0.5 * np.log(floored_power(model[strong])[0])
        closures = loops.close(np.angle(data.vis * model[strong].conj()))
        phase_residuals[k, loops.chords] = wrap(closures)
    owner = amplitudes.prior_width_number
    thermal = (data.sigma**2 + start.floor**2) / np.abs(data.vis) ** 2

    def deviance(flat: Array) -> tuple[float, Array]:
        widths = start.widths.copy()
        widths[free] = np.exp(flat).reshape(-1, count)
        space, noise = amplitudes, widths[-1] ** 2
        if start.given is None:
            values = space.prior.values * (start.widths[:-1] / widths[:-1]).ravel()[owner, None]
            space = replace(space, prior=replace(space.prior, values=values))
        variance = thermal + noise[data.first] + noise[data.second]
        value, by_variance, by_width = _deviance(space, variance, log_residuals)
        phase_value, phase_by_variance, _ = _deviance(phases, variance, phase_residuals)
        gradient = np.bincount(owner, by_width, widths.size).astype(float).reshape(widths.shape)
        for end in (data.first, data.second):
            gradient[-1] += 2 * noise * np.bincount(end, by_variance + phase_by_variance, count)
        excess = np.log(widths[free] / _MEDIAN[free, None])
        pull = _LOG_PRECISION[np.ix_(free, free)] @ excess
        total = value + phase_value + np.vdot(excess, pull)
        return float(total), (gradient[free] + 2 * pull).ravel()

    bounds = np.repeat(np.log([LEAST, _MOST]).T[free], count, axis=0)
    first = np.log(start.widths[free]).ravel()
    best = minimize(deviance, first, jac=True, bounds=bounds, options={"maxiter": 7}).x
    widths = start.widths.copy()
    widths[free] = np.exp(best).reshape(-1, count)
    return replace(start, widths=widths)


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
