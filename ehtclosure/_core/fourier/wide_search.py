"""Peaks of the dirty map of all the sky that the baselines can tell apart.

One map of that would have billions of pixels. So each wider map leaves out the longer baselines,
which integrations and channels smear first. Its peaks are then placed with all baselines.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.data.visibilities import Visibilities, phase_ramp
from ehtclosure._core.fourier.dirty_map import DirtyMap, rms_from_median

# Lengths are in each map's own resolutions.
_REACH = 160.0
_WIDE_REACH = 360.0  # the last map then reaches 2″ for the VLBA at 15 GHz
_STEP = 0.4  # a point then shows at over 0.8 of its peak
_WIDENING = 3.5  # from one map to the next; each keeps a third to a half of the baselines
_OVERLAP = 0.9  # of the map before, since a peak on its rim is not seen there
_AROUND = 1.5  # a peak, where its true place is sought
_FEWEST_BASELINES = 2  # one alone gives only stripes
_TRIED = 6  # peaks of each map; few baselines have high sidelobes
# Over the map's rms. The highest of a million beams of normal noise is 5, and real errors have
# longer tails.
_SIGNIFICANT = 6.5


def highest_peak(
    data: Visibilities, weighted: Array, beyond: float = 0.0, thorough: bool = False
) -> Array | None:
    """North and east in µas: the most significant one `beyond` so far out along either axis.

    A `thorough` search keeps more baselines at each distance, and so has lower sidelobes.
    """
    weighted = weighted * between_sites(data)
    maps = _peaks(data, weighted, beyond, thorough)
    found = max(maps, key=lambda each: each.significance, default=None)
    if not found:
        return None
    placed = (_placed(data, weighted, each, found.resolution) for each in found.places)
    return max(placed, key=lambda each: each[0])[1]


class _Peaks(NamedTuple):
    """The significant ones of one map, with the `significance` of the best."""

    places: Array
    significance: float
    resolution: float


def _ranges(data: Visibilities) -> Iterator[tuple[Array, float]]:
    """The rows of each map, and its resolution in µas."""
    baseline = label_rows(data.first, data.second)
    rows = between_sites(data)
    shortening = 1.0
    while shortening == 1 or len(np.unique(baseline[rows])) >= _FEWEST_BASELINES:
        yield rows, shortening * data.resolution
        shortening *= _WIDENING
        rows = rows & (shortening * data.uv_distance < data.uv_distance.max())


def _peaks(data: Visibilities, weighted: Array, beyond: float, thorough: bool) -> Iterator[_Peaks]:
    ranges = list(_ranges(data))
    for number, (rows, resolution) in enumerate(ranges, 1):
        reach = resolution * (_WIDE_REACH if thorough or number == len(ranges) else _REACH)
        if reach <= beyond:
            continue
        dirty = DirtyMap.of(data.select(rows), weighted[rows], _STEP * resolution, reach)
        # What lies nearer is known, and has sidelobes out here that are lower than its peak.
        inner = np.abs(dirty.axis) < _OVERLAP * beyond
        least = max(
            _SIGNIFICANT * dirty.robust_rms, dirty.values[np.ix_(inner, inner)].max(initial=0)
        )
        heights, places = dirty.peaks(_TRIED, least)
        sigmas = heights / [_rms_at(dirty, float(np.hypot(*each))) for each in places]
        kept = (sigmas > _SIGNIFICANT) & (np.abs(places).max(axis=1) >= _OVERLAP * beyond)
        if kept.any():
            yield _Peaks(places[kept], float(sigmas[kept].max()), resolution)
        beyond = reach


def _rms_at(dirty: DirtyMap, radius: float) -> float:
    """The noise of a scan's rows cancels or adds, by the distance from the centre."""
    stride = 1 + len(dirty.axis) // 200
    axis = dirty.axis[::stride]
    is_near = np.abs(np.hypot(axis[:, None], axis) - radius) < 0.1 * dirty.axis[0]
    local = rms_from_median(dirty.values[::stride, ::stride][is_near])
    return max(local, dirty.robust_rms, 1e-300)


def _placed(
    data: Visibilities, weighted: Array, place: Array, resolution: float
) -> tuple[float, Array]:
    """The height and the place of the peak near there, in the map of all baselines."""
    about = weighted * phase_ramp(data, -place)
    dirty = DirtyMap.of(data, about, data.resolution / 5, _AROUND * resolution)
    row, column = np.unravel_index(dirty.values.argmax(), dirty.values.shape)
    return float(dirty.values[row, column]), place + dirty.axis[[row, column]]
