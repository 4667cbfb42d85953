"""How the scatter of the data compares with their sigmas.

Real changes add to any such scatter, so of several measures the lowest is the best.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.visibilities import Visibilities

_FEWEST_SAMPLES = 30
_LONGEST_STEP = 1.1 / 60  # hours; over longer, the source and the gains change


def between_parts(vis: Array, weight: Array) -> tuple[Array, Array]:
    """Each row's χ² about its mean over the parts, and the degrees of freedom."""
    mean = np.sum(vis * weight, axis=1) / np.maximum(weight.sum(axis=1), 1e-30)
    chi2 = np.sum(weight * np.abs(vis - mean[:, None]) ** 2, axis=1)
    # Parts that are copies of each other, as hands made from Stokes I are, say nothing.
    distinct = chi2 > 1e-12 * weight.sum(axis=1) * np.abs(mean) ** 2
    return chi2, 2 * np.maximum(np.sum(weight > 0, axis=1) - 1, 0) * distinct


def without_lasting_gains(vis: Array, weight: Array, baseline: Array) -> tuple[Array, Array]:
    """The same, less each part's own factor on each `baseline`: a bandpass, or R against L."""
    mean = np.sum(vis * weight, axis=1) / np.maximum(weight.sum(axis=1), 1e-30)
    rows = np.arange(len(vis))
    summing = sparse.csr_array((np.ones(len(vis)), (baseline, rows)))
    power = summing @ (weight * np.abs(mean[:, None]) ** 2)
    factors = summing @ (weight * vis * mean.conj()[:, None]) / np.maximum(power, 1e-300)
    chi2 = np.sum(weight * np.abs(vis - factors[baseline] * mean[:, None]) ** 2, axis=1)
    dof = between_parts(vis, weight)[1]
    count = np.bincount(baseline, dof > 0)[baseline]
    return chi2 * count / np.maximum(count - 1, 1), dof * (count > 1)


def in_time(data: Visibilities) -> tuple[Array, Array]:
    """The same from each amplitude's step to the next in its scan, which phases do not disturb."""
    series = label_rows(data.band, data.scan, data.first, data.second)
    order = np.lexsort((data.time, series))
    linked = (np.diff(series[order]) == 0) & (np.diff(data.time[order]) < _LONGEST_STEP)
    this, following = order[:-1][linked], order[1:][linked]
    chi2, dof = np.zeros(len(data)), np.zeros(len(data), dtype=int)
    step = np.abs(data.vis[this]) - np.abs(data.vis[following])
    chi2[this], dof[this] = (
        step**2 / (data.sigma[this] ** 2 + data.sigma[following] ** 2),
        step != 0,
    )
    return chi2, dof


def sigma_ratio(chi2: Array, dof: Array) -> float:
    """The true noise over the stated one, from the median row; infinite if there are too few."""
    counted = (dof > 0) & np.isfinite(chi2)
    if counted.sum() < _FEWEST_SAMPLES:
        return np.inf
    kinds, index = np.unique(dof[counted], return_inverse=True)
    return float(np.sqrt(np.median(chi2[counted] / chdtri(kinds, 0.5)[index])))


def sigma_ratio_by_baseline(data: Visibilities, chi2: Array, dof: Array) -> Array:
    """For each row. A baseline with few samples leans on the ratio of all."""
    baseline, prior_dof = label_rows(data.first, data.second), 0.5
    summed = (
        np.bincount(baseline, np.where(dof > 0, chi2, 0)) + prior_dof * sigma_ratio(chi2, dof) ** 2
    )
    return np.sqrt(summed / (np.bincount(baseline, dof) + prior_dof))[baseline]
