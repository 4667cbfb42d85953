"""Coherent averaging in time, and whether the phases are stable enough for it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ehtclosure._core.arrays import Array, label_rows, mean_per_label, value_per_label
from ehtclosure._core.data.band import Band

# The Earth turns 2.5° in this time. A longer average would smear the outer field.
LONGEST_SCAN_AVERAGE = 600.0

_COHERENT = 0.9
_TOLERATED_SHARE = 0.2


def average(band: Band, seconds: float | None) -> tuple[Band, float]:
    """Weighted means over at most `seconds`, or over scans, and their `decorrelated_share`.

    No bin crosses a scan boundary. All baselines of a bin get one time stamp, so they still close.
    """
    data = band.data
    elapsed = 3600 * (data.time - _per_scan(np.minimum, data.scan, data.time))
    if seconds is None:
        length = _per_scan(np.maximum, data.scan, elapsed) + 1
        piece = elapsed * np.ceil(length / LONGEST_SCAN_AVERAGE) // length
    else:
        piece = (elapsed + min(0.05, seconds / 2)) // seconds  # stored times are rounded
    interval = label_rows(data.scan, piece)
    cell = label_rows(interval, data.first, data.second)
    weight = data.sigma**-2
    total = np.bincount(cell, weight)

    def mean(values: Array) -> Array:
        return np.bincount(cell, weight * values) / total

    sample = value_per_label(cell, np.arange(len(data)))
    averaged = replace(
        data.select(sample),
        time=mean_per_label(interval, data.time)[interval[sample]],
        vis=mean(data.vis.real) + 1j * mean(data.vis.imag),
        sigma=total**-0.5,
        u=mean(data.u),
        v=mean(data.v),
    )
    result = replace(band, data=averaged, integration=np.bincount(cell, band.integration))
    return result, decorrelated_share(cell, data.vis, weight)


def decorrelated_share(cell: Array, vis: Array, weight: Array) -> float:
    """The share of well-detected averages that lose over 10 % in amplitude; 0 if it is minor."""
    count, total = np.bincount(cell), np.bincount(cell, weight)
    power = np.bincount(cell, weight * np.abs(vis) ** 2) - 2 * count
    judged = (count > 1) & (power > 20 * np.sqrt(count) + 50)
    if not judged.any():
        return 0.0
    summed = np.bincount(cell, weight * vis.real) + 1j * np.bincount(cell, weight * vis.imag)
    coherent_power = np.abs(summed[judged]) ** 2 / total[judged] - 2
    share = float(np.mean(coherent_power < _COHERENT**2 * power[judged]))
    return share if share > _TOLERATED_SHARE else 0.0


def _per_scan(extreme: np.ufunc, scan: Array, values: Array) -> Array:
    result = value_per_label(scan, values)
    extreme.at(result, scan, values)
    return result[scan]
