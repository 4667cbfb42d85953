"""Whether data hold a signal at all, and which stations hold only noise."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.power import GAUSSIAN_SNR
from ehtclosure._core.data.visibilities import Visibilities

# Noise alone has a mean (S/N)² of 2. This leaves room for sigmas that are too small by half.
_NOISE_POWER = 5.0
# A station with a tenth of the amplitude that its neighbours predict has no usable gain.
_DEAD_POWER = 0.1**2
# Baselines this close in the (u, v) plane, as a share of their length, see similar amplitudes.
_NEARBY, _NEIGHBOURS = 0.5, 5
_FEWEST_JUDGED = 3  # baselines to different stations; fewer could all lie in nulls


def holds_only_noise(data: Visibilities) -> bool:
    """Whether no baseline, nor all together, has more power than noise explains, at 5σ."""
    excess, baseline = data.snr**2 / 2 - 1, label_rows(data.first, data.second)
    counts = np.bincount(baseline)
    each = np.bincount(baseline, excess) / (5 * np.sqrt(counts) + 8)  # few rows have long tails
    return bool(each.max() < 1 and excess.sum() < 5 * np.sqrt(len(data)))


def is_weak(data: Visibilities) -> bool:
    """Whether even the amplitudes of the stronger rows are much raised by their noise."""
    return bool(np.mean(data.snr**2) - 2 < GAUSSIAN_SNR**2)


def dead_rows(data: Visibilities) -> dict[str, Array]:
    """The rows of each dead station: it sees noise where other stations show it should not.

    A remote station may see nothing because the source is resolved. That is information, and no
    other baseline lies near enough to contradict it, so such a station is kept. Each band is judged
    over the track, and then scan by scan.
    """
    power, found = data.snr**2, {}
    scan = label_rows(data.band, data.scan)
    for station in np.flatnonzero(data.observing):
        own = (data.first == station) | (data.second == station)
        if power[own].min() > _NOISE_POWER or own.all():
            continue
        expected = _predicted_amplitude(data, own) ** 2 / data.sigma[own] ** 2
        partner = (data.first + data.second - station)[own]
        dead = np.zeros(own.sum(), dtype=bool)
        for group in (label_rows(data.band[own]), label_rows(scan[own])):
            count, seen = np.bincount(group), np.bincount(group, power[own])
            # What the signal could be at most, if noise made less than its usual share.
            limit = np.maximum(seen - 2 * count, 0) + 4 * np.sqrt(count)
            witnesses = np.zeros((len(count), len(data.stations)), dtype=bool)
            witnesses[group[expected > _NOISE_POWER], partner[expected > _NOISE_POWER]] = True
            silent = seen < _NOISE_POWER * count
            wanted = limit < _DEAD_POWER * np.bincount(group, expected)
            dead |= (silent & wanted & (witnesses.sum(axis=1) >= _FEWEST_JUDGED))[group]
        if dead.any():
            found[data.stations[station]] = np.flatnonzero(own)[dead]
    return found


def _predicted_amplitude(data: Visibilities, own: Array) -> Array:
    """For each of the `own` rows, the median of what the nearest other rows vouch for.

    Noise is no signal, so it is taken off. A large source fades fast along a baseline's length, so
    each neighbour's amplitude is carried that much further out, as a Gaussian's would fall.
    """
    places = np.c_[data.u, data.v]
    tree = KDTree(np.vstack([places[~own], -places[~own]]))
    distance, nearest = tree.query(places[own], _NEIGHBOURS)
    signal = np.sqrt(np.maximum(np.abs(data.vis) ** 2 - _NOISE_POWER * data.sigma**2, 0))
    if not (total := signal.max()):
        return np.zeros(own.sum())
    amplitude = np.append(np.tile(signal[~own], 2), 0.0)[nearest]
    length = np.append(np.tile(data.uv_distance[~own], 2), 0.0)[nearest]
    own_length = data.uv_distance[own, None]
    is_near = distance < _NEARBY * own_length
    growth = np.divide(own_length, length, out=np.ones(length.shape), where=is_near)
    return np.median(total * (amplitude / total) ** np.maximum(growth**2, 1) * is_near, axis=1)
