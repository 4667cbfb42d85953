"""The data as every imager takes them: loaded, averaged and cut."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.averaging import average
from ehtclosure._core.data.band import Band, Target, joint_target, total_left_out
from ehtclosure._core.data.correlations import Correlations
from ehtclosure._core.data.detection import dead_rows
from ehtclosure._core.data.scattering import SCREENS, deblurred
from ehtclosure._core.data.visibilities import Visibilities, report_left_out
from ehtclosure._errors import InputError, warn
from ehtclosure._io.load import load_bands
from ehtclosure._workflows.checks import data as checks
from ehtclosure._workflows.options.data import DataOptions, RowOptions
from ehtclosure._workflows.options.polarisation import FeedOptions
from ehtclosure._workflows.receivers import with_receivers
from ehtclosure._workflows.selection import select_rows


@dataclass(frozen=True, eq=False)
class Observed:
    """Bands of one source, what was done to them, and the files that the run reads."""

    bands: tuple[Band, ...]
    notes: tuple[str, ...] = ()
    inputs: tuple[Path, ...] = ()

    @property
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

    def noting(self, *notes: str) -> Observed:
        return replace(self, notes=(*self.notes, *notes))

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
    bands: Sequence[Band], settings: DataOptions, feeds: FeedOptions | None = None
) -> list[Band]:
    bands = [weighed(band, settings.weights) for band in selected(bands, settings)]
    if feeds:
        bands = [band for band, _ in with_receivers(bands, feeds)]
    means = averaged(bands, settings.average, settings.unstable_phases == "align")
    means, dead = without_dead_stations(means, means)
    if settings.scattering:
        means = [deblurred(band, SCREENS[settings.scattering]) for band in means]
    mixed = checks.distant_frequencies(bands), checks.distant_dates(bands)
    findings = tuple(filter(None, (*mixed, *dead, checks.no_signal(means))))
    for finding in findings:
        warn(finding)
    return [replace(band, warnings=(*band.warnings, *findings)) for band in means]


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
        if complaint:
            warn(complaint)
        return replace(band, warnings=(complaint,)) if complaint else band
    if np.isinf(ratio):
        raise InputError(
            f"cannot rescale the weights of {band.name}: it has too few samples that should agree"
        )
    scaled = replace(band, data=replace(band.data, sigma=ratio * band.data.sigma))
    if hands := band.correlations:
        scaled = replace(scaled, correlations=replace(hands, weight=hands.weight / ratio**2))
    return scaled.noting(
        f"multiplied the sigmas of {band.name} by {ratio:.3g}, to match its scatter"
    )


def selected(bands: Sequence[Band], settings: RowOptions) -> list[Band]:
    """The rows that count, with one warning about those left out unasked."""
    bands = select_rows(bands, settings)
    counts = total_left_out(bands)
    report_left_out(counts, sum(len(band.data) for band in bands) + sum(counts.values()))
    return bands


def averaged(bands: Sequence[Band], interval: float | str, align: bool = True) -> list[Band]:
    if interval == "none":
        return list(bands)
    result = []
    for band in bands:
        mean, decorrelated = average(band, None if isinstance(interval, str) else interval, align)
        if decorrelated:
            warn(
                f"the phases of {band.name} are not stable: averaging loses over 10% of the "
                f"amplitude in {decorrelated:.0%} of the strong averages; shorten --average, "
                "or set it to none"
            )
        result.append(mean)
    return result


def cut(bands: Sequence[Band], snrcut: float, inputs: tuple[Path, ...] = ()) -> Observed:
    """The rows of averaged `bands` that pass the S/N cut."""
    notes = list(dict.fromkeys(note for band in bands for note in band.notes))
    kept = [band.select(band.data.snr >= snrcut) for band in bands]
    kept = [band for band in kept if len(band.data)]
    if not kept:
        raise InputError(f"no degrees of freedom: no visibility has S/N of {snrcut:g} or more")
    if lost := sum(len(band.data) for band in bands) - sum(len(band.data) for band in kept):
        notes.append(f"the S/N cut left out {lost} averaged visibilities")
    if not any(band.data.uv_distance.any() for band in kept):
        raise InputError("all baselines have zero length, so there is nothing to image")
    return Observed(tuple(kept), tuple(notes), inputs)


def check_field(fov: float, npix: int | None, resolution: float) -> None:
    if fov < resolution:
        raise InputError(
            f"the field of view, {fov:g} µas, is smaller than the resolution, {resolution:.3g} "
            "µas; angles are in µas unless they carry a unit, as in 5mas"
        )
    if npix and fov / npix > resolution / 2:
        warn(f"pixels of {fov / npix:.3g} µas are too coarse to resolve {resolution:.3g} µas")
