"""The data as every imager takes them: loaded, averaged and cut."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.averaging import average, intervals
from ehtclosure._core.data.band import (
    UNSPLIT,
    Averaging,
    Band,
    Splitting,
    Target,
    joint_target,
    total_left_out,
)
from ehtclosure._core.data.correlations import Correlations
from ehtclosure._core.data.detection import dead_rows, is_weak
from ehtclosure._core.data.scattering import SCREENS, deblurred
from ehtclosure._core.data.smearing import Smearing
from ehtclosure._core.data.visibilities import Visibilities, report_left_out
from ehtclosure._core.gains.table import merge_pieces
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import MOST_PIXELS
from ehtclosure._core.sky.stable_phases import coherent_place
from ehtclosure._core.units import angle_text
from ehtclosure._errors import InputError, warn
from ehtclosure._io.load import load_bands
from ehtclosure._workflows.data import checks
from ehtclosure._workflows.data.receivers import with_receivers
from ehtclosure._workflows.data.selection import select_rows
from ehtclosure._workflows.options.base import AUTO
from ehtclosure._workflows.options.data import DataOptions, RowOptions
from ehtclosure._workflows.options.polarisation import FeedOptions

_COARSEST_PIXEL = 1.0  # resolutions; then even the middle baselines alias, and no image fits


@dataclass(frozen=True, eq=False)
class Observed:
    """Averaged bands of one source.

    Attributes
    ----------
    remarks
        Notes beside those of the bands.
    inputs
        The files that the run reads.
    radius
        In µas: how far from the centre the averaging has been made to spare the sky.
    """

    bands: tuple[Band, ...]
    remarks: tuple[str, ...] = ()
    inputs: tuple[Path, ...] = ()
    radius: float = 0.0

    @property
    def notes(self) -> tuple[str, ...]:
        of_bands = (note for band in self.bands for note in band.notes)
        return tuple(dict.fromkeys((*of_bands, *self.remarks)))

    @cached_property
    def beam(self) -> Beam:
        """From the rows as they were read, so that no command or average changes it."""
        return Beam.fitted(Visibilities.join_bands([band.unaveraged.data for band in self.bands]))

    @cached_property
    def target(self) -> Target:
        return joint_target(self.bands)

    @cached_property
    def data(self) -> Visibilities:
        return Visibilities.join_bands([band.data for band in self.bands])

    @cached_property
    def correlations(self) -> Correlations | None:
        parts = [band.correlations for band in self.bands if band.correlations]
        return Correlations.joined(parts) if parts else None

    @property
    def uv_spread(self) -> Array:
        """As in `Band`. It is 0 where nothing was averaged."""
        return np.concatenate(
            [
                np.zeros((len(band.data), 2, 2)) if band.uv_spread is None else band.uv_spread
                for band in self.bands
            ]
        )

    @property
    def resolution(self) -> float:
        """The fringe of the longest baseline, in µas."""
        return self.data.resolution

    @property
    def hours(self) -> Array:
        """From the first band's date to each band's."""
        return np.array([24 * (band.target.mjd - self.target.mjd) for band in self.bands])

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(text for band in self.bands for text in band.warnings))

    def by_band(self, gains: pd.DataFrame) -> pd.DataFrame:
        """A table of `gains` with each band's name and its own clock, and with pieces merged."""
        names = np.array([band.name for band in self.bands])
        band = gains["band"]
        return merge_pieces(gains.assign(time=gains["time"] - self.hours[band], band=names[band]))

    def noting(self, *notes: str) -> Observed:
        return replace(self, remarks=(*self.remarks, *notes))

    @property
    def averaging_warnings(self) -> list[str]:
        """They change with the field, so they are given only once that is settled."""
        return [text for band in self.bands if band.averaging for text in band.averaging.warnings]

    def for_field(self, radius: float, settings: DataOptions) -> Observed:
        """Averaged so little that a point `radius` µas from the centre keeps its peak."""
        if radius <= self.radius:
            return self
        bands = tuple(_for_field(band, radius, settings) for band in self.bands)
        return replace(self, bands=bands, radius=radius)

    def has_rows_of(self, other: Observed) -> bool:
        return all(a.data is b.data for a, b in zip(self.bands, other.bands, strict=True))

    def with_data(self, data: Visibilities) -> Observed:
        """The same rows with other values."""
        bands = (
            replace(band, data=data.select(data.band == k)) for k, band in enumerate(self.bands)
        )
        return replace(self, bands=tuple(bands))


def load_averaged(
    observations: Any, settings: DataOptions, feeds: FeedOptions | None = None
) -> list[Band]:
    """With `feeds`, the bands keep all four products."""
    return prepared(load_bands(observations, settings.source, bool(feeds)), settings, feeds)


def prepared(
    bands: Sequence[Band],
    settings: DataOptions,
    feeds: FeedOptions | None = None,
    follows_source: bool = False,
) -> list[Band]:
    """If it `follows_source`, one that stable phases put off centre is averaged where it lies."""
    bands = [weighed(band, settings.weights) for band in selected(bands, settings)]
    checks.require_one_sky(bands)
    if feeds:
        bands = [band for band, _ in with_receivers(bands, feeds)]
    if follows_source:
        bands = _with_steady_place(bands)
    means = [_averaged(band, settings) for band in bands]
    if not (follows_source or feeds) and is_weak(Visibilities.join_bands([m.data for m in means])):
        bands = _with_steady_place(bands)  # weak data cannot be aligned within their averages
        means = [_averaged(band, settings) for band in bands]
    bands, dead = without_dead_stations(bands, means)
    if dead:
        means = [_averaged(band, settings) for band in bands]
    mixed = checks.distant_frequencies(bands), checks.distant_dates(bands)
    if silence := checks.no_signal(means):
        raise InputError(silence)
    findings = tuple(filter(None, (*mixed, *dead)))
    for finding in findings:
        warn(finding)
    if settings.scattering:
        means = [deblurred(band, SCREENS[settings.scattering]) for band in means]
    return [replace(band, warnings=(*band.warnings, *findings)) for band in means]


def _with_steady_place(bands: list[Band]) -> list[Band]:
    if (place := coherent_place(bands)) is None:
        return bands
    north, east = place.tolist()
    return [replace(band, steady=(north, east)) for band in bands]


def without_dead_stations(
    bands: Sequence[Band], means: Sequence[Band]
) -> tuple[list[Band], list[str]]:
    """`bands` less the stations that are dead in their averages, `means`; and words for each."""
    data = Visibilities.join_bands([band.data for band in means])
    kept, findings = list(bands), []
    for name, rows in dead_rows(data).items():
        own = (data.station1 == name) | (data.station2 == name)
        scan = label_rows(data.band, data.scan)
        findings.append(checks.dead_station(name, len(set(scan[rows])), len(set(scan[own]))))
        for number, band in enumerate(kept):
            during = np.isin(band.data.scan, data.scan[rows][data.band[rows] == number])
            kept[number] = band.select(
                ~(during & ((band.data.station1 == name) | (band.data.station2 == name)))
            )
    return [band for band in kept if len(band.data)], findings


def weighed(band: Band, weights: str) -> Band:
    ratio, complaint = checks.weight_complaint(band)
    if weights == "file":
        if not complaint:
            return band
        warn(finding := f"{complaint}; leave out --weights file to correct them")
        return replace(band, warnings=(*band.warnings, finding))
    if weights == AUTO and np.isinf(ratio):
        return band.noting(
            f"{band.name} has too few samples that should agree, so its weights cannot be "
            "checked; they are taken as 1/σ²"
        )
    if weights == AUTO and not complaint:
        return band
    if np.isinf(ratio):
        raise InputError(
            f"cannot rescale the weights of {band.name}: it has too few samples that should agree"
        )
    note = f"multiplied the sigmas of {band.name} by {ratio:.3g}, to match its scatter"
    return band.noisier(ratio).noting(note)


def selected(bands: Sequence[Band], settings: RowOptions) -> list[Band]:
    """The rows that count, with one warning about those left out unasked."""
    bands = select_rows(bands, settings)
    counts = total_left_out(bands)
    report_left_out(counts, sum(len(band.data) for band in bands) + sum(counts.values()))
    return bands


def _averaged(band: Band, settings: DataOptions, splitting: Splitting = UNSPLIT) -> Band:
    mean = band
    decorrelated = 0.0
    if settings.seconds != 0 or splitting != UNSPLIT:
        align = settings.unstable_phases == "align"
        mean, decorrelated = average(band, settings.seconds, align, splitting)
    averaging = Averaging(band, splitting, checks.unstable_phases(band.name, decorrelated))
    return replace(mean, averaging=averaging)


def _for_field(band: Band, radius: float, settings: DataOptions) -> Band:
    if not (earlier := band.averaging):
        return band
    rows = earlier.source
    smearing = Smearing(rows, intervals(rows.data, settings.seconds), radius)
    splitting = smearing.splitting(in_time=settings.average == AUTO)
    if splitting != earlier.splitting:
        finer = _averaged(rows, settings, splitting)
        if settings.scattering:
            finer = deblurred(finer, SCREENS[settings.scattering])
        finer = finer.noting(_describe_pieces(finer))
        band = replace(_above_snr(finer, settings.snrcut), warnings=band.warnings)
    assert band.averaging
    finding = checks.smeared(band.name, radius, smearing.loss(splitting), smearing.own_loss)
    return replace(band, averaging=band.averaging._replace(smeared=finding))


def _describe_pieces(band: Band) -> str:
    assert band.averaging
    source, splitting, *_ = band.averaging
    parts = len(source.subbands.groups(splitting.frequency)) if source.subbands else 1
    times = -(-(band.data.piece.max() + 1) // parts)
    ways = [f"{parts} in frequency"] * (parts > 1) + [f"up to {times} in time"] * int(times > 1)
    return (
        f"split each average of {band.name} into pieces, {' and '.join(ways) or 'where it could'}, "
        "so as not to smear the edge of the field; they share their gain amplitudes"
    )


def _above_snr(band: Band, snrcut: float) -> Band:
    """The pieces of an average stay or go together, by their joint S/N."""
    data = band.data
    cell = label_rows(data.whole, data.first, data.second)
    # Noise adds 2 to the (S/N)² of each piece, and would add it only once to that of the whole.
    power = np.bincount(cell, data.snr**2 - 2) + 2
    kept = (power >= snrcut**2)[cell] | (snrcut == 0)
    if kept.all():
        return band
    lost = len(np.unique(cell[~kept]))
    note = f"the S/N cut left out {lost} averaged visibilities of {band.name}"
    return band.select(kept).noting(note)


def cut(bands: Sequence[Band], snrcut: float, inputs: tuple[Path, ...] = ()) -> Observed:
    """The rows of averaged `bands` that pass the S/N cut."""
    bands = [_above_snr(band, snrcut) for band in bands]
    kept = [band for band in bands if len(band.data)]
    if not kept:
        raise InputError(f"no degrees of freedom: no visibility has S/N of {snrcut:g} or more")
    if not any(band.data.uv_distance.any() for band in kept):
        raise InputError("all baselines have zero length, so there is nothing to image")
    emptied = (note for band in bands if not len(band.data) for note in band.notes)
    return Observed(tuple(kept), tuple(emptied), inputs)


def check_field(fov: float, npix: int | None, resolution: float, warns: bool = True) -> None:
    if fov < resolution:
        raise InputError(
            f"the field of view, {fov:g} µas, is smaller than the resolution, {resolution:.3g} "
            "µas; angles are in µas unless they carry a unit, as in 5mas"
        )
    pixel = fov / (npix or MOST_PIXELS)
    if pixel > _COARSEST_PIXEL * resolution or fov > MOST_PIXELS * resolution / 2:
        remedy = f"narrow --fov to {angle_text(MOST_PIXELS * resolution / 2)} at most"
        raise InputError(
            f"{npix or MOST_PIXELS} pixels over {angle_text(fov)} would each be {angle_text(pixel)}"
            f" wide, where the data resolve {angle_text(resolution)}; {remedy}"
            + ", or raise --npix"
            * bool(npix and npix < MOST_PIXELS)
        )
    if warns and pixel > resolution / 2:
        warn(f"pixels of {pixel:.3g} µas are too coarse to resolve {resolution:.3g} µas")
