"""From a band's four products to hands that differ only by leakage, with words for each choice."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.averaging import average
from ehtclosure._core.data.band import CROSS_HANDS, LINEAR_FEEDS, Band
from ehtclosure._core.data.feeds import Mount, checked_positions, hour_angles, known_mount
from ehtclosure._core.gains.prior import station_index
from ehtclosure._core.polarisation.receivers import Receivers, gain_ratios, holds_rotation
from ehtclosure._errors import InputError, warn
from ehtclosure._workflows.options.base import AUTO
from ehtclosure._workflows.options.polarisation import FeedOptions, mounts_in

_UNCALIBRATED_PHASE = np.radians(20)  # R − L at a typical station; calibration leaves a few degrees
_LEAST_TURN = np.radians(7)  # the rms of φ; an even turn by 25° has it


class NoPolarimetryError(InputError):
    """The data are sound, but lack what polarimetry needs."""


def _lack_of_cross_hands(bands: Sequence[Band]) -> str | None:
    for band in bands:
        if band.products == LINEAR_FEEDS:
            return f"{band.name} has linear or mixed feeds, not circular ones"
        if band.products != CROSS_HANDS or not (
            band.correlations and band.correlations.has_cross_hands
        ):
            return f"{band.name} has no cross-hands (RL and LR, or Q and U)"
    return None


def with_receivers(bands: Sequence[Band], options: FeedOptions) -> list[tuple[Band, Receivers]]:
    """Each band with its feed rotation and its R/L gain ratios out, and what they were."""
    if lack := _lack_of_cross_hands(bands):
        raise NoPolarimetryError(f"{lack}, so no polarisation can be measured")
    stations = tuple(sorted({name for band in bands for name in band.data.stations}))
    given = {
        stations[station_index(name, stations, "mounts")]: mount
        for name, mount in mounts_in(options.mounts).items()
    }
    found = []
    for band in bands:
        try:
            found.append(_corrected(band, given, options.feed_rotation))
        except InputError as error:
            raise NoPolarimetryError(f"{band.name}: {error}") from None
    return found


def _corrected(band: Band, given: dict[str, Mount], stated: str) -> tuple[Band, Receivers]:
    data, target = band.data, band.target
    hour_angle = hour_angles(data.time, target.mjd, target.ra)
    places = checked_positions(data, band.positions, hour_angle, target.dec)
    positions = {data.stations[k]: places[k] for k in np.flatnonzero(data.observing)}
    mounts, notes = _mounts(band, positions, given)
    receivers, warnings = Receivers(target, mounts, positions), []
    hands = receivers.applied(band).correlations
    assert hands
    seen, word = holds_rotation(data, hands), {True: "uncorrected", False: "corrected"}
    rotated = bool(seen) if stated == AUTO else stated == word[True]
    if stated == AUTO and seen is None:
        warnings.append(
            f"the data cannot tell whether the feed rotation of {band.name} is corrected; it is "
            "taken to be, so state it with --feed-rotation"
        )
    elif stated == AUTO:
        notes.append(f"the feed rotation of {band.name} is {word[rotated]}, as RR and LL show")
    elif seen == (not rotated):
        warnings.append(f"RR and LL show that the feed rotation of {band.name} is not {stated}")
    receivers = replace(receivers, rotated=rotated)
    means = average(receivers.applied(band), None, align=True)[0]
    assert means.correlations
    receivers = receivers.with_ratios(
        means.data, ratios := gain_ratios(means.data, means.correlations)
    )
    if np.median(np.abs(ratios.imag.mean(axis=0))[data.observing]) > _UNCALIBRATED_PHASE:
        warnings.append(
            f"the stations' R − L phases in {band.name} are not calibrated, so all polarisation "
            "angles may be off by one constant"
        )
    for text in warnings:
        warn(text)
    result = receivers.applied(band).noting(*notes, *_little_rotation(band, hands.feeds))
    return replace(result, mounts=mounts, warnings=(*band.warnings, *warnings)), receivers


def _mounts(
    band: Band, positions: dict[str, Array], given: dict[str, Mount]
) -> tuple[dict[str, Mount], list[str]]:
    """The user's word comes first, then the table's, then the file's."""
    mounts, from_table, assumed = {}, [], []
    for name, position in positions.items():
        stated, known = band.mounts.get(name), known_mount(name, position)
        mounts[name] = given.get(name) or known or stated or Mount("alt-az")
        if name not in given and known and known != stated:
            from_table.append(f"{name} {known}")
        elif not (name in given or known or stated):
            assumed.append(name)
    notes = [f"took these mounts from the table of known stations: {', '.join(from_table)}"]
    notes = notes * bool(from_table)
    if assumed:
        notes.append(f"no mount is stated for {' '.join(assumed)}; took alt-az (see --mounts)")
    return mounts, notes


def _little_rotation(band: Band, feeds: Array) -> list[str]:
    data, ends = band.data, np.c_[band.data.first, band.data.second]
    still = [
        data.stations[k]
        for k in np.flatnonzero(data.observing)
        if abs(feeds[ends == k].mean()) > np.exp(-2 * _LEAST_TURN**2)
    ]
    if 2 * len(still) <= data.observing.sum():
        return []
    return [
        f"the parallactic angle hardly changes at {' '.join(still)}, so their leakage looks like "
        "the source's polarisation, and the intervals of both are wide"
    ]
