"""Coherent averaging in time, and whether the phases are stable enough for it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ehtclosure._core.arrays import Array, label_rows, mean_per_label, value_per_label
from ehtclosure._core.data.aligning import station_turns
from ehtclosure._core.data.band import UNSPLIT, Band, Splitting
from ehtclosure._core.data.correlations import Correlations
from ehtclosure._core.data.visibilities import Visibilities, phase_ramp
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._errors import Finding

# The Earth turns 2.5° in this time. A longer average would smear the outer field.
LONGEST_SCAN_AVERAGE = 600.0

_LEAST_LOSS = 0.02  # of the amplitude, before phases count as unstable
_COHERENT = 0.9
_TOLERATED_SHARE = 0.2
_SAME_HOURS = 1e-9  # a mean of equal times may be rounded
_ROUNDING = 0.01  # of a piece; stored times make equal scans differ a little


def average(
    band: Band, seconds: float | None, align: bool = False, splitting: Splitting = UNSPLIT
) -> tuple[Band, float]:
    """Weighted means over at most `seconds`, or over scans, and their `decorrelated_share`.

    No bin crosses a scan boundary. All baselines of a bin get one time stamp, so they still close.
    """
    if band.steady and np.hypot(*band.steady) > band.data.resolution:
        mean, decorrelated = average(_centred(band, band.steady), seconds, align, splitting)
        data = replace(mean.data, vis=mean.data.vis * phase_ramp(mean.data, band.steady))
        return replace(mean, data=data, steady=band.steady), decorrelated
    whole = intervals(band.data, seconds)
    width = _fractional_width(band, splitting.frequency)
    if splitting == UNSPLIT:
        return _averaged(replace(band, subbands=None), whole, align, width)
    piece = split_in_time(band.data, whole, splitting.time)
    times = band.data.time
    order = np.argsort(times, kind="stable")

    def label_of(labels: Array, time: Array) -> Array:
        """That of the band's first row at or after each of these times."""
        return labels[order][np.searchsorted(times[order], time - _SAME_HOURS)]

    parts = band.in_frequency(splitting.frequency)
    means = [
        _averaged(each, label_rows(label_of(piece, each.data.time)), align, width) for each in parts
    ]
    joined = _stacked([mean for mean, _ in means])
    own_whole = label_of(whole, joined.data.time)
    stamp = label_rows(own_whole, joined.data.piece, joined.data.time)
    data = replace(
        joined.data,
        time=mean_per_label(whole, times)[own_whole],
        piece=stamp - _per_scan(np.minimum, label_rows(own_whole), stamp),
    )
    in_order = np.lexsort((data.second, data.first, stamp))
    return replace(joined, data=data).select(in_order), max(share for _, share in means)


def _centred(band: Band, place: tuple[float, float]) -> Band:
    """With that `place` moved to the phase centre. Only Stokes I is kept."""
    data = band.data
    ramp = phase_ramp(data, place).conj()
    centred = replace(band, data=replace(data, vis=data.vis * ramp), correlations=None, steady=None)
    if not (subbands := band.subbands):
        return centred
    turns = MICROARCSECOND * (place[0] * data.v + place[1] * data.u) / data.frequency
    weight = subbands.weight
    each_own = subbands.vis * np.exp(-2j * np.pi * np.outer(turns, subbands.frequency))
    # If the IFs were aligned as they were read, they have lost their slope already.
    vis = max(
        each_own,
        subbands.vis * ramp[:, None],
        key=lambda each: float(np.sum(each * weight).real),
    )
    mean = np.sum(vis * weight, axis=1) / np.maximum(weight.sum(axis=1), 1e-300)
    subbands = replace(subbands, vis=vis, correlations=())
    return replace(centred, data=replace(data, vis=mean), subbands=subbands)


def _fractional_width(band: Band, count: int) -> float:
    """The rms spread of the frequencies within each of `count` parts of the band, over theirs."""
    if not band.subbands:
        return 0.0
    frequency = band.subbands.frequency
    variances = [frequency[each].var() for each in band.subbands.groups(count)]
    return float(np.sqrt(np.mean(variances)) / frequency.mean())


def _stacked(parts: Sequence[Band]) -> Band:
    """The rows of all parts of one band, with the number of each part as their piece."""
    numbered = [
        replace(each.data, piece=np.full(len(each.data), k)) for k, each in enumerate(parts)
    ]
    hands = [each.correlations for each in parts if each.correlations]
    return replace(
        parts[len(parts) // 2],
        data=Visibilities.stacked(numbered),
        integration=np.concatenate([each.integration for each in parts]),
        uv_spread=np.concatenate([each.uv_spread for each in parts]),
        correlations=Correlations.joined(hands) if hands else None,
    )


def _averaged(band: Band, interval: Array, align: bool, width: float) -> tuple[Band, float]:
    if align:
        band, interval = steadied(band, interval)
    data = band.data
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
        frequency=mean(data.frequency),
    )
    places = np.c_[averaged.u, averaged.v]
    offsets = np.c_[data.u, data.v] - places[cell]
    in_time = np.transpose([[mean(a * b) for a in offsets.T] for b in offsets.T])
    in_frequency = width**2 * places[:, :, None] * places[:, None, :]
    result = replace(
        band,
        data=averaged,
        uv_spread=in_time + in_frequency,
        integration=np.bincount(cell, band.integration),
        correlations=band.correlations and band.correlations.averaged(cell),
    )
    return result, decorrelated_share(cell, data.vis, weight)


def split_in_time(data: Visibilities, interval: Array, count: int) -> Array:
    """Label equal pieces of the intervals: `count` in the longest, and none longer than those."""
    elapsed = 3600 * (data.time - _per_scan(np.minimum, interval, data.time))
    length = _per_scan(np.maximum, interval, elapsed) + 1
    pieces = np.ceil(count * length / length.max() - _ROUNDING)
    return label_rows(interval, elapsed * np.maximum(pieces, 1) // length)


def intervals(data: Visibilities, seconds: float | None) -> Array:
    """Label parts of scans that last at most `seconds`; with 0, each time stamp."""
    if seconds == 0:
        return data.stamp
    elapsed = 3600 * (data.time - _per_scan(np.minimum, data.scan, data.time))
    if seconds is None:
        length = _per_scan(np.maximum, data.scan, elapsed) + 1
        piece = elapsed * np.ceil(length / LONGEST_SCAN_AVERAGE) // length
    else:
        piece = (elapsed + min(0.05, seconds / 2)) // seconds  # stored times are rounded
    return label_rows(data.scan, piece)


def unstable_intervals(data: Visibilities, interval: Array) -> Array:
    """For each interval, whether station phases within it would cost its averages signal."""
    unstable = np.zeros(interval.max() + 1, dtype=bool)
    unstable[interval[_turns(data, interval) != 1]] = True
    return unstable


def steadied(band: Band, interval: Array) -> tuple[Band, Array]:
    """The band with unstable station phases taken out, and intervals that it can be averaged over.

    Turning leaves each station a free constant. Baselines that cover different stretches of time
    would get different ones and not close, so such an interval is cut where its baselines change.
    """
    data = band.data
    unstable = unstable_intervals(data, interval)
    if not unstable.any():
        return band, interval
    codes = np.random.default_rng(0).integers(2**40, size=(len(data.stations),) * 2)
    baselines = np.bincount(data.stamp, codes[data.first, data.second])
    run = np.cumsum(np.r_[False, np.diff(baselines) != 0])[data.stamp]
    rows = np.flatnonzero(unstable[interval])
    interval, turns = label_rows(interval, run * unstable[interval]), np.ones(len(data), complex)
    turns[rows] = _turns(data.select(rows), label_rows(interval[rows]))
    if hands := band.correlations:
        band = replace(band, correlations=replace(hands, vis=hands.vis * turns[:, None, None]))
    note = (
        f"aligned the station phases within {unstable.sum()} of the {len(unstable)} averages "
        f"of {band.name}"
    )
    aligned = replace(band, data=replace(data, vis=data.vis * turns))
    return aligned.noting(Finding.of("aligned phases", note)), interval


def _turns(data: Visibilities, interval: Array) -> Array:
    """The factor for each row that aligns the time stamps of its interval."""
    cell = label_rows(interval, data.first, data.second)
    place = data.stamp - _per_scan(np.minimum, interval, data.stamp)
    if not place.any():
        return np.ones(len(data))
    vis = np.zeros((cell.max() + 1, place.max() + 1), complex)
    weight = np.zeros(vis.shape)
    vis[cell, place], weight[cell, place] = data.vis, data.sigma**-2
    first, second, own = (
        value_per_label(cell, each) for each in (data.first, data.second, interval)
    )
    turns = station_turns(vis, weight, (first, second), own, _LEAST_LOSS)
    return turns[interval, data.first, place].conj() * turns[interval, data.second, place]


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
