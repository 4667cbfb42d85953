"""Stations that stand so close together that they see the same visibilities."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ehtclosure._core import units
from ehtclosure._core.arrays import Array
from ehtclosure._core.visibilities import INTRA_SITE_FRACTION, Visibilities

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


def flux_mismatch(measured: Array, expected: Array | float) -> float:
    """The factor by which short baselines exceed a model, or 1 if gain errors can explain it."""
    if not len(measured):
        return 1.0
    excess = np.log(np.abs(measured) / np.maximum(np.abs(expected), 1e-100))
    typical = float(np.median(excess))
    chance = 3 * excess.std() / np.sqrt(len(excess))
    return 1.0 if abs(typical) < max(np.log(_TOLERATED_EXCESS), chance) else float(np.exp(typical))
