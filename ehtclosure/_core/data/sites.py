"""Stations that stand so close together that they see the same visibilities."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ehtclosure._core import units
from ehtclosure._core.arrays import Array, label_rows, mean_per_label
from ehtclosure._core.data.visibilities import INTRA_SITE_FRACTION, Visibilities

_TOLERATED_EXCESS = 1.1


def site_labels(data: Visibilities, tolerance: float | None = None) -> Array:
    """A label for each station, shared by those whose baseline stays within `tolerance`."""
    if tolerance is None:
        tolerance = INTRA_SITE_FRACTION * data.uv_distance.max()
    longest = np.full((len(data.stations),) * 2, np.nan)
    np.fmax.at(longest, (data.first, data.second), data.uv_distance)
    close = np.fmax(longest, longest.T) <= units.positive(tolerance, "tolerance", or_zero=True)
    return connected_components(close, directed=False)[1]


def shared_sites(data: Visibilities, tolerance: float | None = None) -> list[tuple[str, ...]]:
    labels, names = site_labels(data, tolerance), np.array(data.stations)
    return [tuple(names[labels == k].tolist()) for k in np.flatnonzero(np.bincount(labels) > 1)]


def flux_mismatch(short: Visibilities, expected: Array | float) -> float:
    """The factor by which short baselines exceed a model, or 1 if gain errors can explain it."""
    if not len(short):
        return 1.0
    excess = np.log(np.abs(short.vis) / np.maximum(np.abs(expected), 1e-100))
    typical = float(np.median(excess))
    # Gain errors that persist do not average down in time, but they differ between baselines.
    per_baseline = mean_per_label(label_rows(short.first, short.second), excess)
    errors = [
        each.std(ddof=1) / np.sqrt(len(each)) for each in (excess, per_baseline) if len(each) > 1
    ]
    threshold = max(np.log(_TOLERATED_EXCESS), 3 * max(errors, default=0))
    return 1.0 if abs(typical) < threshold else float(np.exp(typical))
