"""Cumulants of log amplitudes, and a skewed density that matches them.

Half the summed squares of M samples is a Poisson mixture, of mean h = M snr²/2, of gamma variables.
At low S/N that mixture is summed. At high S/N the cumulants vanish far faster than the moments, so
they come from an expansion of the cumulant generating function in 1/h instead.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from scipy.special import erfcx, gammaln, log_ndtr, polygamma, xlogy

from ehtclosure._core import units
from ehtclosure._core.arrays import Array
from ehtclosure._errors import InputError
from ehtclosure.noise._densities import checked_points, checked_snr

_HIGHEST_ORDER, _MOST_SAMPLES = 8, 1_000_000
_SERIES_TERMS = 30
_CHUNK_ELEMENTS = 500_000


def log_amplitude_cumulants(snr: ArrayLike, samples: int = 1, order: int = 4) -> Array:
    """The first `order` cumulants of log ρ, along a new first axis: mean, variance, and so on.

    For several `samples`, each of S/N `snr`, they are those of ½ log Σρ².
    """
    samples = units.whole(samples, "samples", 1, _MOST_SAMPLES)
    order = units.whole(order, "order", 1, _HIGHEST_ORDER)
    snr = checked_snr(snr)
    mean = samples * snr.ravel() ** 2 / 2
    strong = mean > max(60, 8 * samples)
    cumulants = np.empty((order, len(mean)))
    if strong.any():
        cumulants[:, strong] = polyval(samples / mean[strong], _series(samples, order))
        cumulants[0, strong] += np.log(mean[strong])
    if len(weak := np.flatnonzero(~strong)):
        width = int(20 * np.sqrt(mean[weak].max())) + 40
        for chunk in np.array_split(weak, -(-len(weak) * width // _CHUNK_ELEMENTS)):
            cumulants[:, chunk] = _mixture(mean[chunk], samples, order, width)
    cumulants[0] += np.log(2)
    return (cumulants / 2.0 ** np.arange(1, order + 1)[:, None]).reshape(order, *snr.shape)


def log_closure_amplitude_cumulants(snr: ArrayLike, samples: int = 1, order: int = 4) -> Array:
    """The same for log(ρ₁ρ₂ / ρ₃ρ₄); the last axis of `snr` holds the four baselines."""
    each = log_amplitude_cumulants(checked_snr(snr, 4), samples, order)
    each[::2, ..., 2:] *= -1
    return each.sum(axis=-1)


@dataclass(frozen=True, eq=False)
class ExponentialGaussian:
    """A normal variable plus `tail` times a unit exponential one. `tail` may be negative."""

    centre: Array
    sigma: Array
    tail: Array

    def pdf(self, value: ArrayLike) -> Array:
        """The density at `value`."""
        z = np.where(self.tail < 0, -1, 1) * (checked_points(value) - self.centre) / self.sigma
        ratio = self.sigma / np.maximum(np.abs(self.tail), 1e-20 * self.sigma)
        core = np.exp(-0.5 * z * z) * erfcx(np.maximum(ratio - z, 0) / np.sqrt(2)) / 2
        beyond = np.maximum(z, ratio)
        tail = np.exp(ratio * (ratio / 2 - beyond) + log_ndtr(beyond - ratio))
        return (np.where(z < ratio, core, tail) * ratio / self.sigma)[()]


def fit_exponential_gaussian(cumulants: ArrayLike) -> ExponentialGaussian:
    """The exponentially modified Gaussian with the given first three cumulants."""
    values = np.asarray(cumulants, dtype=float)
    if values.ndim == 0 or len(values) < 3:
        raise InputError("the fit needs three cumulants along the first axis")
    tail = np.cbrt(values[2] / 2)
    if not np.all(values[1] > tail**2):
        raise InputError("an exponentially modified Gaussian needs a skewness between -2 and 2")
    return ExponentialGaussian(values[0] - tail, np.sqrt(values[1] - tail**2), tail)


def _mixture(mean: Array, samples: int, order: int, width: int) -> list[Array]:
    counts = np.maximum(np.floor(mean - 10 * np.sqrt(mean)), 0)[:, None] + np.arange(width)
    log_weight = xlogy(counts, mean[:, None]) - gammaln(counts + 1)
    weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
    weight /= weight.sum(axis=1, keepdims=True)
    distinct, index = np.unique(counts, return_inverse=True)
    own = [polygamma(n, samples + distinct)[index.reshape(counts.shape)] for n in range(order)]
    centre = np.sum(weight * own[0], axis=1)
    own[0] = own[0] - centre[:, None]  # moments about the mean cancel least

    own_moments: list[Array] = []
    for n in range(order):
        own_moments.append(own[n] + _lower_products(own, own_moments, n))
    moments = [np.sum(weight * moment, axis=1) for moment in own_moments]
    cumulants: list[Array] = []
    for n in range(order):
        cumulants.append(moments[n] - _lower_products(cumulants, moments, n))
    return [centre, *cumulants[1:]]


def _lower_products(cumulants: list[Array], moments: list[Array], n: int) -> Array | int:
    """Moment n + 1 less cumulant n + 1."""
    return sum(math.comb(n, m) * cumulants[m] * moments[n - 1 - m] for m in range(n))


@functools.lru_cache(maxsize=32)
def _series(samples: int, order: int) -> Array:
    """Coefficients of (M/h)^k in each cumulant, as (k, cumulant).

    E[x^s] = h^s Σ (−s)_k (1 − M − s)_k / (k! h^k). Its logarithm is taken term by term in rational
    arithmetic, where the leading powers cancel exactly.
    """

    def times(a: Array, b: ArrayLike) -> Array:
        return np.convolve(a, np.asarray(b, dtype=object))[: order + 1]

    terms = [np.array([Fraction(1)] + [Fraction(0)] * order)]
    logs = [0 * terms[0]]
    for k in range(1, _SERIES_TERMS):
        terms.append(times(times(terms[-1], [k - 1, -1]), [k - samples, -1]) / (k * samples))
        logs.append(terms[k] - sum(j * times(logs[j], terms[k - j]) for j in range(k)) / k)
    return np.array(logs, dtype=float)[:, 1:] * [math.factorial(n + 1) for n in range(order)]
