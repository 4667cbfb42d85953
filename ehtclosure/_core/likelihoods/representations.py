"""The paper's other representations of the data, for model fits that compare them.

Two ignore the closures' covariance, and are wrong on purpose. One keeps the gains as parameters,
for a sampler to marginalise numerically.
"""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ehtclosure._core.arrays import LOG_TWO_PI, Array, wrap
from ehtclosure._core.closures.sets import build_closure_set, build_maximal_set
from ehtclosure._core.data.power import floored_power
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import PHASE, GainGraph
from ehtclosure._core.gains.prior import GainPrior, couples_times, station_widths
from ehtclosure._errors import InputError

_UNKNOWN_LOG_AMPLITUDE = np.log(1e5)  # half the range of the paper's log-uniform prior


class UncorrelatedClosures:
    """A minimal set, or the maximal one with its variances times the redundancy factor."""

    def __init__(self, data: Visibilities, sign: int, maximal: bool) -> None:
        self._set = minimal = build_closure_set(data, sign)
        factor: Array | float = 1.0
        if maximal:
            self._set = build_maximal_set(data, sign)
            stamp = data.stamp[self._set.first_rows]
            factor = np.bincount(stamp)[stamp] / np.bincount(data.stamp[minimal.first_rows])[stamp]
        if not self._set.walks:
            raise InputError("no degrees of freedom: too few stations to form the closures")
        self._variance = factor * (self._set.design.power(2) @ data.snr**-2)

    def log_likelihood(self, model: Array) -> float:
        return _independent_normal(self._set.residuals(model), self._variance)


class ExplicitGains:
    """Independent phases or log amplitudes, given a gain for each station and time stamp."""

    def __init__(self, data: Visibilities, sign: int, prior: GainPrior) -> None:
        if sign != PHASE and couples_times(prior, data):
            raise InputError("logamp_gains takes independent time stamps only; use logamp_marg")
        kind = "phase" if sign == PHASE else "amp"
        self._data, self._sign, self._variance = data, sign, data.snr**-2
        self._graph = graph = GainGraph(data)
        width = station_widths(prior, data)[kind][graph.station]
        self._free = width > 0
        if sign == PHASE:
            self._free[graph.gauge(sign, np.isfinite(width)).anchors(np.zeros(graph.size))] = False
        self._width = width[self._free]
        stations, stamps = graph.station[self._free], graph.group[self._free]
        self.names = [
            f"{kind}_{data.stations[s]}_{t}" for s, t in zip(stations, stamps, strict=True)
        ]
        self.periodic = np.isinf(self._width) & (sign == PHASE)

    def prior_transform(self, unit: Array) -> Array:
        flat = (2 * unit - 1) * (np.pi if self._sign == PHASE else _UNKNOWN_LOG_AMPLITUDE)
        known = np.isfinite(self._width)
        flat[known] = ndtri(unit[known]) * self._width[known]
        return flat

    def log_likelihood(self, model: Array, values: Array) -> float:
        gains = np.zeros(self._graph.size)
        gains[self._free] = values
        shift = gains[self._graph.first] + self._sign * gains[self._graph.second]
        power, vis = floored_power(model)[0], self._data.vis
        if self._sign == PHASE:
            residual = wrap(np.angle(vis * model.conj()) - shift)
        else:
            residual = 0.5 * np.log(np.abs(vis) ** 2 / power) - shift
        return _independent_normal(residual, self._variance)


def _independent_normal(residual: Array, variance: Array) -> float:
    return -0.5 * float(np.sum(residual**2 / variance + np.log(variance) + LOG_TWO_PI))
