"""Amplitude outliers: single rows that are far too strong to be true.

Only strong rows are suspected, so a null is never clipped. A row is compared with the stronger of
its baseline's neighbours in time, and whatever its stations' other baselines share is put down to
a gain.
"""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.visibilities import Visibilities

_NEIGHBOURS = 4  # on each side
_LEAST_FACTOR = 4.0
_NOISE_ALLOWANCE = 2.0  # sigmas
_SCATTERS = 6.0


def outlier_factors(data: Visibilities) -> Array:
    """How many times too strong each row is; 0 for a row that is in order."""
    amplitude = np.abs(data.vis)
    usual = _usual_amplitude(data, amplitude)
    excess = np.log(amplitude / (usual + _NOISE_ALLOWANCE * data.sigma))
    # Where gains jump from stamp to stamp, or sigmas are too small, large excesses are ordinary.
    middle, high = np.quantile(excess, [0.5, 0.84])
    threshold = max(np.log(_LEAST_FACTOR), middle + _SCATTERS * (high - middle))
    factors = np.zeros(len(data))
    order = np.argsort(data.stamp, kind="stable")
    bounds = np.searchsorted(data.stamp[order], np.arange(data.stamp.max() + 2))
    for row in np.flatnonzero(excess > threshold):
        others = order[bounds[data.stamp[row]] : bounds[data.stamp[row] + 1]]
        others, gains = others[others != row], 0.0
        for station in (data.first[row], data.second[row]):
            own = others[(data.first[others] == station) | (data.second[others] == station)]
            gains += max(np.quantile(excess[own], 0.5, method="lower"), 0) if len(own) else 0
        if excess[row] - gains > threshold:
            factors[row] = amplitude[row] / usual[row]
    return factors


def _usual_amplitude(data: Visibilities, amplitude: Array) -> Array:
    """The third strongest neighbour, so that outlying neighbours do not hide each other.

    A baseline with too few rows is compared with the strong ones of the whole array.
    """
    order = np.lexsort((data.time, data.second, data.first, data.band))
    baseline = label_rows(data.band, data.first, data.second)[order]
    counts = np.bincount(baseline)
    first, size = (np.cumsum(counts) - counts)[baseline], counts[baseline]
    width, place = 2 * _NEIGHBOURS + 1, np.arange(len(order))
    start = np.clip(place - _NEIGHBOURS, first, np.maximum(first + size - width, first))
    window = start[:, None] + np.arange(width)
    present = (window < (first + size)[:, None]) & (window != place[:, None])
    ranked = np.sort(amplitude[order][np.where(present, window, 0)] * present, axis=1)
    local = ranked[place, np.where(size >= width, -3, -1)]
    usual = np.empty(len(order))
    usual[order] = np.where(size > 3, local, np.quantile(amplitude, 0.9))
    return usual
