"""One polarisation product of an observation, as plain columns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ehtclosure._core.arrays import Array, label_rows, value_per_label
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._errors import InputError, warn

SCAN_GAP_HOURS = 0.0165  # ehtim's own threshold, just under a minute

_COLUMNS = "time first second vis sigma u v frequency band scan piece".split()  # noqa: SIM905


@dataclass(frozen=True, eq=False)
class Visibilities:
    """Rows of visibilities. `first` and `second` index `stations`, which is sorted by name.

    Times are in hours, (u, v) in wavelengths, and frequencies in hertz, or NaN if unknown. `sigma`
    is the noise of the real or the imaginary part. Rows of different bands never share a gain.

    For a wide field, an average is split in time and in frequency. Its rows then keep the whole
    average's time, and `piece` tells them apart. Otherwise `piece` is 0.
    """

    time: Array
    first: Array
    second: Array
    vis: Array
    sigma: Array
    u: Array
    v: Array
    frequency: Array
    band: Array
    scan: Array
    piece: Array
    stations: tuple[str, ...]

    @classmethod
    def from_arrays(
        cls,
        time: ArrayLike,
        station1: ArrayLike,
        station2: ArrayLike,
        vis: ArrayLike,
        sigma: ArrayLike,
        *,
        u: ArrayLike | None = None,
        v: ArrayLike | None = None,
        frequency: float = np.nan,
        scan: ArrayLike | None = None,
        array: Iterable[str] = (),
    ) -> Visibilities:
        """Copy and check columns. `array` names further stations that may have no data."""
        count = np.size(vis)

        def column(values: ArrayLike, name: str, dtype: type | None) -> Array:
            try:
                result: Array = np.array(values, dtype) if dtype else np.asarray(values)
            except (TypeError, ValueError) as error:
                raise InputError(f"{name} must be numeric: {error}") from None
            if result.shape != (count,):
                raise InputError(f"{name} has shape {result.shape}; expected ({count},) like vis")
            return result

        ends = column(station1, "station1", None), column(station2, "station2", None)
        stations, (first, second) = index_stations(ends, array)
        hours = column(time, "time", float)
        return cls(
            time=hours,
            first=first,
            second=second,
            vis=column(vis, "vis", complex),
            sigma=column(sigma, "sigma", float),
            u=np.zeros(count) if u is None else column(u, "u", float),
            v=np.zeros(count) if v is None else column(v, "v", float),
            frequency=np.full(count, float(frequency)),
            band=np.zeros(count, dtype=np.intp),
            scan=find_scans(hours) if scan is None else label_rows(column(scan, "scan", None)),
            piece=np.zeros(count, dtype=np.intp),
            stations=stations,
        )

    @classmethod
    def join_bands(cls, bands: Sequence[Visibilities]) -> Visibilities:
        """Stack observations, each as a band of its own."""
        stations = tuple(sorted({name for band in bands for name in band.stations}))
        parts = []
        for number, band in enumerate(bands):
            index = np.searchsorted(stations, band.stations)
            first, second = index[band.first], index[band.second]
            parts.append(replace(band, first=first, second=second, band=np.full(len(band), number)))
        return replace(cls.stacked(parts), stations=stations)

    @classmethod
    def stacked(cls, parts: Sequence[Visibilities]) -> Visibilities:
        """The rows of all `parts`, which number their stations alike."""
        columns = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in _COLUMNS
        }
        return cls(**columns, stations=parts[0].stations)

    def __len__(self) -> int:
        return len(self.vis)

    def select(self, rows: Array) -> Visibilities:
        return replace(self, **{name: getattr(self, name)[rows] for name in _COLUMNS})

    @property
    def station1(self) -> Array:
        return np.array(self.stations)[self.first]

    @property
    def station2(self) -> Array:
        return np.array(self.stations)[self.second]

    @cached_property
    def stamp(self) -> Array:
        """Labels the rows that close with each other: those of one band, time and piece."""
        return label_rows(self.band, self.time, self.piece)

    @cached_property
    def whole(self) -> Array:
        """Labels the rows of one band and time, which are the pieces of one average."""
        return label_rows(self.band, self.time)

    @property
    def is_split(self) -> bool:
        return bool(self.piece.any())

    @cached_property
    def snr(self) -> Array:
        return np.abs(self.vis) / self.sigma

    @property
    def map_noise(self) -> float:
        """Of a dirty map under natural weights, in Jy per beam."""
        return float(np.sum(self.sigma**-2) ** -0.5)

    @cached_property
    def uv_distance(self) -> Array:
        return np.hypot(self.u, self.v)

    @property
    def resolution(self) -> float:
        """The nominal resolution: the fringe of the longest baseline, in µas."""
        return float(1 / (self.uv_distance.max() * MICROARCSECOND))

    @cached_property
    def observing(self) -> Array:
        """Whether each station has any row."""
        ends = np.concatenate([self.first, self.second])
        return np.bincount(ends, minlength=len(self.stations)) > 0

    def screen(self) -> tuple[Array, dict[str, int]]:
        """Which rows a likelihood can use, and how many fail for each reason."""
        numbers = (self.time, self.u, self.v, self.vis, self.sigma)
        faults = {
            "NaN or infinite value": ~np.all([np.isfinite(values) for values in numbers], axis=0),
            "zero amplitude": self.vis == 0,
            "sigma <= 0": self.sigma <= 0,
            "autocorrelation": self.first == self.second,
        }
        usable = np.ones(len(self), dtype=bool)
        counts = {}
        for reason, faulty in faults.items():
            if count := int(np.sum(faulty & usable)):
                counts[reason] = count
            usable &= ~faulty
        return usable, counts

    def usable_rows(self) -> Array:
        """The mask of usable rows, with one warning that counts the others."""
        usable, counts = self.screen()
        report_left_out(counts, len(self))
        return usable

    def usable(self) -> Visibilities:
        rows = self.usable_rows()
        return self if rows.all() else self.select(rows)


def describe_left_out(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} with {reason}" for reason, count in counts.items())


def report_left_out(counts: dict[str, int], total: int) -> None:
    reasons = describe_left_out(counts)
    if total == sum(counts.values()):
        raise InputError(f"no usable visibilities: {reasons or 'the data are empty'}")
    if counts:
        warn(f"left out {sum(counts.values())} of {total} visibilities: {reasons}")


def index_stations(
    columns: Sequence[Array], array: Iterable[str] = ()
) -> tuple[tuple[str, ...], list[Array]]:
    """The sorted station names, and each column as indices into them."""
    # Lists and a dict beat sorting ehtim's 128-byte names, in both time and memory.
    labels = [column.tolist() for column in columns]
    distinct = set().union(*labels)
    name_of = {
        label: label.decode() if isinstance(label, bytes) else str(label) for label in distinct
    }
    stations = tuple(sorted({*name_of.values(), *map(str, array)}))
    index = {label: stations.index(name) for label, name in name_of.items()}
    return stations, [
        np.fromiter(map(index.get, column), np.intp, len(column)) for column in labels
    ]


def find_scans(time: Array, integration_hours: Array | None = None) -> Array:
    """Label runs of time stamps that have less than a minute of dead time between them."""
    stamp = label_rows(time)
    dead_time = np.diff(value_per_label(stamp, time))
    if integration_hours is not None:
        length = np.zeros(len(dead_time) + 1)
        np.fmax.at(length, stamp, credible_integration(time, integration_hours))
        dead_time -= np.minimum(length[1:], length[:-1])
    return np.concatenate([[0], np.cumsum(dead_time > SCAN_GAP_HOURS)])[stamp]


def credible_integration(time: Array, integration: Array) -> Array:
    """At most the usual step between time stamps, in the unit of both.

    Programs that average data often add up INTTIM over IFs and hands, or leave nonsense in it.
    """
    steps = np.diff(np.unique(time[np.isfinite(time)]))
    covered = steps[steps <= np.median(np.nan_to_num(integration)) * 1.01] if len(steps) else steps
    if not len(covered):
        return np.minimum(integration, steps.min(initial=np.inf))
    within_scans = covered[covered <= 5 * np.median(covered)]
    # A high quantile, since averaging can also leave each baseline a slightly different time.
    return np.minimum(integration, np.quantile(within_scans, 0.8))


def phase_ramp(data: Visibilities, shift: ArrayLike) -> Array:
    """What moves a model north and east by `shift` µas."""
    north, east = np.asarray(shift)
    return np.exp(2j * np.pi * MICROARCSECOND * (north * data.v + east * data.u))
