"""One band of an observation: its visibilities, and what a file says about them."""

from __future__ import annotations

import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.correlations import Correlations
from ehtclosure._core.data.feeds import Mount, celestial_axes, feed_angles
from ehtclosure._core.data.subbands import Subbands
from ehtclosure._core.data.swapped_hands import (
    describe_swapped,
    swapped_stations,
    with_hands_exchanged,
)
from ehtclosure._core.data.visibilities import Visibilities

CROSS_HANDS, PARALLEL_HANDS, LINEAR_FEEDS = "cross-hands", "parallel hands", "linear feeds"
_MJD_ZERO = np.datetime64("1858-11-17")


@dataclass(frozen=True)
class Target:
    """Where, when and at what frequency: RA in hours, declination in degrees, hertz.

    The rows count their hours from the day `mjd`. The `dates` are the MJDs of the first row and of
    the mean of all, once those are known.
    """

    source: str
    ra: float
    dec: float
    frequency: float
    bandwidth: float
    mjd: int
    equinox: float = field(default=2000.0, repr=False)
    dates: tuple[float, float] | None = field(default=None, repr=False)

    def date_entries(self) -> dict[str, Any]:
        """The mean time of the rows, as every summary gives it."""
        mean = self.dates[1] if self.dates else float(self.mjd)
        return {"date": calendar_time(mean), "mjd": mean}

    def axes(self, hours: Array) -> Array:
        """The source's `celestial_axes` at these hours of its day."""
        return celestial_axes(hours, self.mjd, self.ra, self.dec, self.equinox)


class Splitting(NamedTuple):
    """How many pieces the longest average is cut into, in time and in frequency."""

    time: int = 1
    frequency: int = 1


UNSPLIT = Splitting()


class Averaging(NamedTuple):
    """How a band was averaged from its `source`, with words for any loss of signal."""

    source: Band
    splitting: Splitting
    unstable: str | None = None
    smeared: str | None = None

    @property
    def warnings(self) -> list[str]:
        return [text for text in (self.smeared, self.unstable) if text]


@dataclass(frozen=True, eq=False)
class Band:
    """The rows of one frequency band, with what is known of how they were observed.

    Attributes
    ----------
    integration
        Seconds, for each row.
    positions
        Geocentric station coordinates in metres.
    left_out
        How many rows of the file are not in `data`, by reason.
    notes
        What was done to the file's contents that a user should hear of.
    sigma_ratio
        The scatter between channels, IFs or hands over the sigmas; infinite if it is not known.
    warnings
        What the checks of the data have found, for results to record.
    products
        What the file holds beside Stokes I: "cross-hands", "parallel hands" or "linear feeds".
    correlations, mounts
        The four products of each row, if they were asked for; and the mounts that the file states.
    subbands
        The rows at finer steps of frequency, if the file has them and they are not yet averaged.
    averaging
        What this band is an average of, so that a wider field can average it less.
    uv_spread
        For each average, the covariance of the (u, v) that went into it, as (row, 2, 2).
    origin
        A hash of the bytes that it was read from, which no processor rounds differently.
    steady
        North and east of the phase centre, in µas: where stable phases put the source, if that
        was sought. An average then follows the fringe of that place.
    """

    name: str
    target: Target
    data: Visibilities
    integration: Array
    positions: Mapping[str, tuple[float, ...]]
    left_out: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    sigma_ratio: float = math.inf
    warnings: tuple[str, ...] = ()
    products: str = PARALLEL_HANDS
    correlations: Correlations | None = None
    mounts: Mapping[str, Mount] = field(default_factory=dict)
    subbands: Subbands | None = None
    averaging: Averaging | None = None
    uv_spread: Array | None = None
    origin: str = ""
    steady: tuple[float, float] | None = None

    @property
    def unaveraged(self) -> Band:
        return self.averaging.source if self.averaging else self

    def with_correlations(self, correlations: Correlations, mounts: Mapping[str, Mount]) -> Band:
        products = CROSS_HANDS if correlations.has_cross_hands else PARALLEL_HANDS
        return replace(self, correlations=correlations, products=products, mounts=mounts)

    def with_hands(self, correlations: Correlations) -> Band:
        """With other values of the four products, and the Stokes I that they give."""
        vis, sigma = correlations.stokes_i()
        return replace(
            self, data=replace(self.data, vis=vis, sigma=sigma), correlations=correlations
        )

    def feeds_under(self, mounts: Mapping[str, Mount]) -> Array:
        """exp(2iφ) at each end of each row, if the stations had these `mounts`."""
        axes = self.target.axes(self.data.time)
        ends = self.data.station1, self.data.station2
        angles = [feed_angles(names, mounts, self.positions, axes) for names in ends]
        return np.exp(2j * np.transpose(angles))

    def swapped(self) -> Array:
        """A mask of the stations whose hands are swapped."""
        if not (hands := self.correlations):
            return np.zeros(len(self.data.stations), dtype=bool)
        return swapped_stations(self.data, np.abs(hands.vis) ** 2 * hands.weight)

    def unswapped(self) -> Band:
        """With their hands exchanged back, and a warning among the band's that names them."""
        if not self.correlations or not (swapped := self.swapped()).any():
            return self
        data = self.data
        hands = with_hands_exchanged(self.correlations, swapped[data.first], swapped[data.second])
        finding = describe_swapped(np.array(data.stations)[swapped].tolist(), self.name)
        return replace(self.with_hands(hands), warnings=(*self.warnings, finding))

    def noting(self, *notes: str) -> Band:
        return replace(self, notes=(*self.notes, *notes))

    def select(self, rows: Array) -> Band:
        return replace(
            self,
            data=self.data.select(rows),
            integration=self.integration[rows],
            uv_spread=None if self.uv_spread is None else self.uv_spread[rows],
            correlations=self.correlations and self.correlations.select(rows),
            subbands=self.subbands and self.subbands.select(rows),
        )

    def noisier(self, factor: Array | float) -> Band:
        """With all sigmas multiplied by one `factor`, or by one for each row."""
        factors = np.broadcast_to(factor, len(self.data))
        return replace(
            self,
            data=replace(self.data, sigma=factors * self.data.sigma),
            correlations=self.correlations and self.correlations.noisier(factors),
            subbands=self.subbands and self.subbands.noisier(factors),
        )

    def in_frequency(self, count: int) -> list[Band]:
        """At most `count` parts of equal width, each with its own (u, v)."""
        if count == 1 or not self.subbands:
            return [replace(self, subbands=None)]
        parts = (self._of_subbands(self.subbands, each) for each in self.subbands.groups(count))
        return [part for part in parts if len(part.data)]

    def _of_subbands(self, subbands: Subbands, numbers: Array) -> Band:
        rows = subbands.weight[:, numbers].sum(axis=1) > 0
        band = replace(self, subbands=None).select(rows)
        weight = subbands.weight[rows][:, numbers].astype(float)
        total = weight.sum(axis=1)
        frequency = weight @ subbands.frequency[numbers] / total
        data = replace(
            band.data,
            vis=np.sum(weight * subbands.vis[rows][:, numbers], axis=1) / total,
            sigma=total**-0.5,
            u=band.data.u * frequency / band.data.frequency,
            v=band.data.v * frequency / band.data.frequency,
            frequency=frequency,
        )
        band = replace(band, data=data)
        if not subbands.correlations:
            return band
        hands = Correlations.mean([subbands.correlations[k] for k in numbers])
        return band.with_hands(hands.select(rows))


def joint_target(bands: Sequence[Band]) -> Target:
    """The first band's, at the mean frequency of all and with the dates of all their rows."""
    frequencies, widths = zip(
        *((b.target.frequency, b.target.bandwidth) for b in bands), strict=True
    )
    mean = np.average(frequencies, weights=widths if min(widths) > 0 else None)
    days = np.concatenate([band.target.mjd + band.unaveraged.data.time / 24 for band in bands])
    return replace(
        bands[0].target,
        frequency=frequencies[0] if len(bands) == 1 else float(mean),
        dates=(float(days.min()), float(days.mean())),
    )


def calendar_date(mjd: float) -> str:
    return str(_MJD_ZERO + int(mjd))


def calendar_time(mjd: float) -> str:
    """In UTC, to the second."""
    return str(_MJD_ZERO + np.timedelta64(round(86400 * mjd), "s"))


def total_left_out(bands: Iterable[Band]) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for band in bands:
        counts.update(band.left_out)
    return dict(counts)


def digest(bands: Iterable[Band]) -> str:
    """A hash that changes with the input. Only bands that were not read give their own values."""
    state = hashlib.sha256()
    for band in bands:
        if band.origin:
            state.update(band.origin.encode())
            continue
        data = band.data
        state.update(repr((band.target, data.stations, len(data))).encode())
        for column in (
            data.time,
            data.first,
            data.second,
            data.vis,
            data.sigma,
            data.u,
            data.v,
            data.scan,
        ):
            state.update(column.tobytes())
        for column in vars(band.correlations).values() if band.correlations else ():
            state.update(column.tobytes())
    return state.hexdigest()
