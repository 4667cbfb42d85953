"""From a band's four products to hands that differ only by leakage, with words for each choice."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ehtclosure._core.arrays import Array, wrap
from ehtclosure._core.data.averaging import average
from ehtclosure._core.data.band import CROSS_HANDS, LINEAR_FEEDS, Band
from ehtclosure._core.data.feeds import KINDS, Mount, checked_positions, known_mount, on_earth
from ehtclosure._core.gains.prior import station_index
from ehtclosure._core.polarisation.cross_hands import CrossHandFit
from ehtclosure._core.polarisation.receivers import (
    HandPhases,
    Receivers,
    gain_ratios,
    subband_turns,
)
from ehtclosure._errors import InputError, warn
from ehtclosure._workflows.options.base import AUTO
from ehtclosure._workflows.options.polarisation import FeedOptions, mounts_in

_UNCALIBRATED_PHASE = np.radians(20)  # R − L at a typical station; calibration leaves a few degrees
_NOTABLE_TURN = np.radians(20)  # less costs under 1 % of the polarised flux
_NOTABLE_OFFSET = np.radians(6)  # calibrated angles are good to half of that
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
    data = band.data
    places = checked_positions(data, band.positions, band.target.axes(data.time))
    positions = {data.stations[k]: places[k] for k in np.flatnonzero(data.observing)}
    mounts, notes = _mounts(band, positions, given)
    band = replace(band, positions={**band.positions, **positions}, mounts=mounts)
    derotated, note, warning = _whether_derotated(band, stated)
    receivers = Receivers(band.target, mounts, positions, mounts if derotated else {})
    warnings = [warning]

    if found := _mounts_from_rotation(receivers.applied(band), given):
        warnings += [_wrong_mount(name, mounts[name], found[name], "RR and LL") for name in found]
        receivers = replace(receivers, mounts=mounts | found)
        band = replace(band, mounts=receivers.mounts)
    if band.subbands:
        turns = subband_turns(band.subbands)
        receivers = replace(receivers, frequencies=band.subbands.frequency, turns=turns)
        warnings.append(_turning_phase(band.name, turns))
    means = average(receivers.applied(band), None, align=True)[0]
    assert means.correlations
    ratios = gain_ratios(means.data, means.correlations)
    receivers = receivers.with_ratios(means.data, ratios)
    if np.median(np.abs(ratios.imag.mean(axis=0))[data.observing]) > _UNCALIBRATED_PHASE:
        warnings.append(
            f"the stations' R − L phases in {band.name} are not calibrated, so all polarisation "
            "angles may be off by one constant"
        )

    findings = tuple(filter(None, warnings))
    for text in findings:
        warn(text)
    result = receivers.applied(band).noting(*notes, *filter(None, [note]), *_little_rotation(band))
    return replace(result, warnings=(*band.warnings, *findings)), receivers


def _whether_derotated(band: Band, stated: str) -> tuple[bool, str | None, str | None]:
    """Whether the feed rotation is already out of the data; a note, and a warning."""
    assert band.correlations
    evidence = HandPhases(band.data, band.correlations).evidence(band.feeds_under(band.mounts))
    seen = None if abs(evidence) < 1 else "uncorrected" if evidence > 0 else "corrected"
    if stated != AUTO:
        contradiction = f"RR and LL show that the feed rotation of {band.name} is not {stated}"
        return stated == "corrected", None, contradiction if seen and seen != stated else None
    if seen:
        note = f"the feed rotation of {band.name} is {seen}, as RR and LL show"
        return seen == "corrected", note, None
    doubt = (
        f"the data cannot tell whether the feed rotation of {band.name} is corrected; it is taken "
        "to be, so state it with --feed-rotation"
    )
    return True, None, doubt


def _mounts_from_rotation(band: Band, given: Collection[str]) -> dict[str, Mount]:
    """Those that the rotation still left in RR and LL asks for, one station at a time."""
    hands = band.correlations
    assert hands
    data = band.data
    ends = np.c_[data.station1, data.station2]
    changes = {kind: feeds / hands.feeds for kind, feeds in other_feeds([band]).items()}
    found: dict[str, Mount] = {}
    while open_names := [name for name in band.mounts if name not in (*given, *found)]:
        phases = HandPhases(data, hands)
        turns = {
            (name, kind): np.where(ends == name, change, 1)
            for name in open_names
            for kind, change in changes.items()
        }
        name, kind = max(turns, key=lambda each: phases.evidence(turns[each]))
        if phases.evidence(turns[name, kind]) < 1:
            break
        found[name] = band.mounts[name]._replace(kind=kind)
        # Only RR over LL is read again, so it is enough to turn R.
        hands = hands.scaled(*(np.c_[turn, np.ones(len(data))] for turn in turns[name, kind].T))
    return found


def other_feeds(bands: Sequence[Band]) -> dict[str, Array]:
    """For each kind of mount: exp(2iφ) in all rows, if every station on the Earth had that kind."""

    def feeds(band: Band, kind: str) -> Array:
        grounded = (name for name in band.mounts if on_earth(np.asarray(band.positions[name])))
        return band.feeds_under({name: band.mounts[name]._replace(kind=kind) for name in grounded})

    return {kind: np.vstack([feeds(band, kind) for band in bands]) for kind in KINDS.values()}


def mounts_from_leakage(
    bands: Sequence[Band], fit: CrossHandFit, stations: Sequence[str], options: FeedOptions
) -> tuple[dict[str, Mount], list[str]]:
    """The mounts that the cross-hands ask for, with a warning for each. The user's word stands."""
    labelled = {name: mount for band in bands for name, mount in band.mounts.items()}
    given = {name.casefold() for name in mounts_in(options.mounts)}
    found = {
        name: labelled[name]._replace(kind=str(kind))
        for name, kind in zip(stations, fit.mount_kinds, strict=True)
        if kind and name.casefold() not in given
    }
    witness = "its cross-hands"
    return found, [_wrong_mount(name, labelled[name], found[name], witness) for name in found]


def remounted(band: Band, mounts: Mapping[str, Mount]) -> Band:
    """With the feed angles of the stations in `mounts` worked out again."""
    assert band.correlations
    own = {name: mount for name, mount in mounts.items() if name in band.mounts}
    changed = np.isin(np.c_[band.data.station1, band.data.station2], list(own))
    feeds = np.where(changed, band.feeds_under(own), band.correlations.feeds)
    hands = replace(band.correlations, feeds=feeds)
    return replace(band, correlations=hands, mounts={**band.mounts, **own})


def shared_phases(bands: Sequence[Band], fit: CrossHandFit, against: str) -> list[str]:
    return [
        f"the R − L phase of all stations in {band.name} is {np.degrees(turn):.0f}° off {against}, "
        f"which turns the polarisation angles by {np.degrees(turn) / 2:.0f}°; that is taken out"
        for band, turn in zip(bands, wrap(fit.turns), strict=True)
        if abs(turn) > _NOTABLE_OFFSET
    ]


def _wrong_mount(name: str, labelled: Mount, found: Mount, witness: str) -> str:
    return (
        f"the mount of {name} is given as {labelled}, but {witness} show it to be {found}, which "
        "is used instead; --mounts overrules that"
    )


def _turning_phase(name: str, turns: Array) -> str | None:
    if np.ptp(turns) < _NOTABLE_TURN:
        return None
    return (
        f"the R − L phase of all stations turns by {np.degrees(np.ptp(turns)):.0f}° across the IFs "
        f"and channels of {name}; that is taken out, with any Faraday rotation, so the "
        "polarisation angles are those of the band's middle and may be off by one constant"
    )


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


def _little_rotation(band: Band) -> list[str]:
    feeds = band.feeds_under(band.mounts)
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
