"""What averaging costs a point far from the centre, and how to split the averages to spare it.

Within an average the Earth turns and the frequency varies, so the point's fringe moves by some
turns x, and its amplitude falls to sinc x. The loss of its peak is the mean over all baselines.
"""

from __future__ import annotations

import itertools

import numpy as np

from ehtclosure._core.arrays import Array, label_rows, mean_per_label
from ehtclosure._core.data.averaging import split_in_time
from ehtclosure._core.data.band import UNSPLIT, Band, Splitting
from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.data.visibilities import Visibilities, credible_integration
from ehtclosure._core.units import MICROARCSECOND

MOST_LOSS = 0.02
# Where even the most pieces lose more than that, fewer may add this.
_ALLOWANCE = 0.005
_COUNTS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 1024  # the last leaves nothing averaged
_DIRECTIONS = np.linspace(0, np.pi, 8, endpoint=False)
_MOST_ROWS = 2000  # they give the mean loss to a few per cent of itself


class Smearing:
    """The loss by averaging of a point `radius` µas from the centre, in the worst direction."""

    def __init__(self, band: Band, whole: Array, radius: float) -> None:
        self._band = band
        self._whole = whole
        data = band.data
        rows = np.flatnonzero(between_sites(data))
        self._rows = rows[:: 1 + len(rows) // _MOST_ROWS]
        places = radius * MICROARCSECOND * np.array([np.sin(_DIRECTIONS), np.cos(_DIRECTIONS)])
        self._turns = np.c_[data.u, data.v][self._rows] @ places
        self._turns_per_hour = _uv_rates(data)[self._rows] @ places

    def loss(self, splitting: Splitting = UNSPLIT) -> float:
        kept = self._kept_in_time(splitting.time) * self._kept_in_frequency(splitting.frequency)
        return _worst_loss(kept)

    @property
    def own_loss(self) -> float:
        """That of the file's own integrations and channels."""
        return self.loss(Splitting(_COUNTS[-1], _COUNTS[-1]))

    def splitting(self, in_time: bool) -> Splitting:
        """The fewest pieces that keep the loss under `MOST_LOSS`. Only `in_time` is time cut."""
        if self.loss() < MOST_LOSS:
            return UNSPLIT
        times = {count: self._kept_in_time(count) for count in (_COUNTS if in_time else [1])}
        frequencies = {count: self._kept_in_frequency(count) for count in _COUNTS}
        losses = {
            Splitting(time, frequency): _worst_loss(times[time] * frequencies[frequency])
            for time, frequency in itertools.product(times, frequencies)
        }
        least = min(losses.values())
        allowed = MOST_LOSS if least < MOST_LOSS else least + _ALLOWANCE
        enough = [each for each, loss in losses.items() if loss < allowed]
        return min(enough, key=lambda each: (each.time * each.frequency, losses[each]))

    def _kept_in_time(self, count: int) -> Array:
        data = self._band.data
        cell = label_rows(split_in_time(data, self._whole, count), data.first, data.second)
        offset = data.time - mean_per_label(cell, data.time)[cell]
        own_hours = credible_integration(data.time, np.nan_to_num(self._band.integration) / 3600)
        # An even spread over a length L has a variance of L²/12.
        hours = np.sqrt(12 * mean_per_label(cell, offset**2)[cell] + own_hours**2)
        return np.abs(np.sinc(self._turns_per_hour * hours[self._rows, None]))

    def _kept_in_frequency(self, count: int) -> Array:
        target, subbands = self._band.target, self._band.subbands
        widths = [np.nan_to_num(target.bandwidth)]
        if subbands:
            widths = [
                np.sqrt(12 * subbands.frequency[each].var() + np.mean(subbands.width[each] ** 2))
                for each in subbands.groups(count)
            ]
        kept = [np.abs(np.sinc(self._turns * width / target.frequency)) for width in widths]
        return np.mean(kept, axis=0)


def _worst_loss(kept: Array) -> float:
    """From the share of the amplitude that is kept, as (row, direction)."""
    return float(1 - kept.mean(axis=0).min()) if len(kept) else 0.0


def _uv_rates(data: Visibilities) -> Array:
    """d(u, v)/dt per hour, towards the nearest row of the same baseline; 0 if there is none."""
    order = np.lexsort((data.time, data.second, data.first))
    same = (np.diff(data.first[order]) == 0) & (np.diff(data.second[order]) == 0)
    steps = np.where(same, np.diff(data.time[order]), np.inf)
    steps[steps == 0] = np.inf
    # Flagged channels change a row's frequency, which is no motion of the baseline.
    places = np.c_[data.u, data.v] * (np.mean(data.frequency) / data.frequency)[:, None]
    rates = np.pad(np.diff(places[order], axis=0) / steps[:, None], ((1, 1), (0, 0)))
    steps = np.pad(steps, 1, constant_values=np.inf)
    result = np.empty(places.shape)
    result[order] = np.where((steps[:-1] < steps[1:])[:, None], rates[:-1], rates[1:])
    return result
