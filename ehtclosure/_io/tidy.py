"""Bring a band's rows into one canonical form, counting whatever is left out."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ehtclosure._core.arrays import Array, label_rows, value_per_label
from ehtclosure._core.data.band import Band
from ehtclosure._core.data.visibilities import describe_left_out, find_scans
from ehtclosure._errors import InputError

_SAME_INSTANT_HOURS = 0.5 / 3600


def respell(band: Band, spelling: dict[str, str]) -> Band:
    """Give stations whose names differ only in case the spelling met first, kept in `spelling`."""
    for name in (*band.positions, *band.data.stations):
        spelling.setdefault(name.casefold(), name)
    names = [spelling[name.casefold()] for name in band.data.stations]
    stations = tuple(sorted(set(names)))
    index = np.searchsorted(stations, names)
    first, second = index[band.data.first], index[band.data.second]
    positions = {spelling[name.casefold()]: place for name, place in band.positions.items()}
    data = replace(band.data, first=first, second=second, stations=stations)
    mounts = {spelling[name.casefold()]: mount for name, mount in band.mounts.items()}
    return replace(band, data=data, positions=positions, mounts=mounts)


def tidy(band: Band, dated: bool = False) -> list[Band]:
    """Usable, distinct rows, sorted by time and baseline; several bands if they were joined.

    `dated` rows had a date each, so their times cannot have restarted at midnight.
    """
    usable, counts = band.data.screen()
    band = replace(band.select(usable), left_out=band.left_out | counts)
    if not usable.any():
        raise InputError(f"no usable visibilities: {describe_left_out(band.left_out)}")
    return _split_joined(_drop_repeats(_sort(band if dated else _unwrap_midnight(band))))


def _retimed(band: Band, time: Array, note: str) -> Band:
    data = replace(band.data, time=time, scan=find_scans(time, band.integration / 3600))
    return replace(band, data=data, notes=(*band.notes, note))


def _unwrap_midnight(band: Band) -> Band:
    """Times that restart at 0 h in the middle of a track continue past 24 h instead."""
    times = np.unique(band.data.time)
    gaps = np.diff(times)
    if not (len(gaps) and times[0] >= 0 and 0 < times[0] + 24 - times[-1] < 1 and gaps.max() > 4):
        return band
    time = band.data.time + 24 * (band.data.time <= times[gaps.argmax()])
    return _retimed(band, time, f"{band.name} crosses midnight; its times now continue past 24 h")


def _sort(band: Band) -> Band:
    data = band.data
    flip = data.first > data.second
    sign = np.where(flip, -1, 1)
    data = replace(
        data,
        first=np.minimum(data.first, data.second),
        second=np.maximum(data.first, data.second),
        vis=np.where(flip, data.vis.conj(), data.vis),
        u=sign * data.u,
        v=sign * data.v,
    )
    band = replace(
        band,
        data=data,
        correlations=band.correlations and band.correlations.flipped(flip),
        subbands=band.subbands and band.subbands.flipped(flip),
    )
    return band.select(np.lexsort((data.second, data.first, data.time)))


def _drop_repeats(band: Band) -> Band:
    data = band.data
    repeats = 1 + np.flatnonzero(np.diff(label_rows(data.time, data.first, data.second)) == 0)
    if not len(repeats):
        return band
    differ = repeats[np.abs(data.vis[repeats] - data.vis[repeats - 1]) > 1e-3 * data.sigma[repeats]]
    if len(differ):
        row = differ[0]
        raise InputError(
            f"baseline {data.station1[row]}-{data.station2[row]} has two different values at "
            f"{data.time[row]:.5f} h; if these are separate bands, give each as a file of its own"
        )
    band = band.select(np.delete(np.arange(len(data)), repeats))
    return replace(band, left_out=band.left_out | {"an exact duplicate": len(repeats)})


def _split_joined(band: Band) -> list[Band]:
    """Undo ehtim users' way of joining bands, a shift of each by a small fraction of a second."""
    data = band.data
    times = value_per_label(data.stamp, data.time)
    close = min(_SAME_INSTANT_HOURS, 0.2 * np.median(band.integration) / 3600 or np.inf)
    instant = np.append(0, np.cumsum(np.diff(times) > close))
    sizes = np.bincount(instant)
    # Dense sampling chains into runs far longer than any shift.
    if sizes.max() == 1 or sizes.max() > 16:
        return [band]
    starts = np.cumsum(sizes) - sizes
    if label_rows(instant[data.stamp], data.first, data.second).max() + 1 == len(data):
        note = f"merged time stamps of {band.name} that differ by a fraction of a second"
        return [_sort(_retimed(band, times[starts][instant][data.stamp], note))]

    # Where a band is absent, a stamp joins the band whose cadence it keeps.
    count = sizes.max()
    complete = starts[sizes == count]
    nearest = np.searchsorted((times[complete][1:] + times[complete][:-1]) / 2, times)
    lag = times[:, None] - times[complete[nearest, None] + np.arange(count)]
    cadence = _cadence(np.diff(times[complete]))
    number = np.abs(lag - cadence * np.round(lag / cadence)).argmin(axis=1)[data.stamp]
    note = f"{band.name} holds {count} bands shifted slightly in time; they are kept apart"
    return [
        replace(
            band.select(number == k),
            name=f"{band.name}, band {k + 1}",
            left_out={} if k else band.left_out,
            notes=(*band.notes, note),
        )
        for k in range(count)
    ]


def _cadence(steps: Array) -> float:
    """The usual step between time stamps, averaged so that their rounding does not add up."""
    if not len(steps):
        return 24.0
    usual = np.sort(steps)[len(steps) // 2]
    return float(steps[np.abs(steps - usual) < 0.1 * usual].mean())
