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
from ehtclosure._core.fourier.dirty_map import DirtyMap

# Lengths are in each map's own resolutions.
_REACH = 160.0
_LAST_REACH = 320.0  # of the shortest baselines: 2″ for the VLBA at 15 GHz
_STEP = 0.4  # a point then shows at over 0.8 of its peak
_WIDENING = 3.5  # from one map to the next; each keeps a third to a half of the baselines
_AROUND = 1.5  # a peak, where its true place is sought
_FEWEST_BASELINES = 2  # one alone gives only stripes
_TRIED = 6  # peaks of each map; few baselines have high sidelobes
# Over the map's rms. The highest of a million beams of normal noise is 5, and real errors have
# longer tails.
SIGNIFICANT = 6.5


class Peak(NamedTuple):
    """Its `place` north and east in µas, and its `height` in the map of all baselines."""

    place: Array
    height: float


def highest_peak(data: Visibilities, weighted: Array, beyond: float = 0.0) -> Peak | None:
    """The highest significant one that lies `beyond` so many µas from the centre, on some axis."""
    weighted = weighted * between_sites(data)
    peaks = [
        _placed(data, weighted, place, resolution)
        for place, resolution in _candidates(data, weighted, beyond)
    ]
    return max(peaks, key=lambda each: each.height, default=None)


def _ranges(data: Visibilities) -> Iterator[tuple[Array, float]]:
    """The rows of each map, and its resolution in µas."""
    baseline = label_rows(data.first, data.second)
    rows = between_sites(data)
    shortening = 1.0
    while shortening == 1 or len(np.unique(baseline[rows])) >= _FEWEST_BASELINES:
        yield rows, shortening * data.resolution
        shortening *= _WIDENING
        rows = rows & (shortening * data.uv_distance < data.uv_distance.max())


def _candidates(
    data: Visibilities, weighted: Array, beyond: float
) -> Iterator[tuple[Array, float]]:
    ranges = list(_ranges(data))
    for number, (rows, resolution) in enumerate(ranges, 1):
        reach = resolution * (_LAST_REACH if number == len(ranges) else _REACH)
        if reach <= beyond:
            continue
        dirty = DirtyMap.of(data.select(rows), weighted[rows], _STEP * resolution, reach)
        least = SIGNIFICANT * dirty.robust_rms
        inner = np.abs(dirty.axis) < beyond
        # What lies nearer is known, and has sidelobes out here that are lower than its peak.
        least = max(least, dirty.values[np.ix_(inner, inner)].max(initial=0))
        for height, place in zip(*dirty.peaks(_TRIED, least), strict=True):
            if height > 0 and np.abs(place).max() >= beyond:
                yield place, resolution
        beyond = reach


def _placed(data: Visibilities, weighted: Array, place: Array, resolution: float) -> Peak:
    about = weighted * phase_ramp(data, -place)
    dirty = DirtyMap.of(data, about, data.resolution / 5, _AROUND * resolution)
    row, column = np.unravel_index(dirty.values.argmax(), dirty.values.shape)
    return Peak(place + dirty.axis[[row, column]], float(dirty.values[row, column]))
