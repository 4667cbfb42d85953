"""The data as every imager takes them: loaded, averaged and cut."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ehtclosure._core.data import scatter
from ehtclosure._core.data.averaging import average
from ehtclosure._core.data.band import Band, Target, joint_target, total_left_out
from ehtclosure._core.data.visibilities import Visibilities, report_left_out
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._errors import InputError, warn
from ehtclosure._io.load import load_bands
from ehtclosure._workflows.selection import Selection

# With those of a `Selection`, the settings that the prepared data depend on.
PREPARING = "source", "weights", "average", "unstable_phases"

_TRUE_SIGMAS = 0.4, 3.0  # the range of scatter over sigma that passes unremarked
_FLICKER = 0.003  # of the amplitude; gains scatter as much, whatever the weights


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

    @property
    def beam(self) -> float:
        """The fringe of the longest baseline, in µas."""
        return float(1 / (self.data.uv_distance.max() * MICROARCSECOND))

    def noting(self, *notes: str) -> Observed:
        return replace(self, notes=(*self.notes, *notes))

    def with_data(self, data: Visibilities) -> Observed:
        """The same rows with other values."""
        bands = (
            replace(band, data=data.select(data.band == k)) for k, band in enumerate(self.bands)
        )
        return replace(self, bands=tuple(bands))


def load_averaged(observations: Any, settings: Any) -> list[Band]:
    return prepared(load_bands(observations, settings.source), settings)


def prepared(bands: Sequence[Band], settings: Any) -> list[Band]:
    weighed = [_weighed(band, settings.weights) for band in selected(bands, settings)]
    return averaged(weighed, settings.average, settings.unstable_phases == "align")


def weight_complaint(band: Band) -> tuple[float, str | None]:
    """The data's scatter over their sigmas, and words for it if it is far from 1."""
    ratio = band.sigma_ratio
    if not _TRUE_SIGMAS[0] < ratio < _TRUE_SIGMAS[1]:
        # Steps in time come second, because self-calibration smooths them.
        ratio = min(ratio, scatter.sigma_ratio(*scatter.in_time(band.data)))
    flicker = 1 < ratio < _FLICKER * np.median(band.data.snr)
    if np.isinf(ratio) or flicker or _TRUE_SIGMAS[0] < ratio < _TRUE_SIGMAS[1]:
        return ratio, None
    return ratio, (
        f"the weights of {band.name} are not 1/σ²: the data scatter {ratio:.3g} times as much as "
        "they say; --weights rescale corrects them"
    )


def _weighed(band: Band, weights: str) -> Band:
    ratio, complaint = weight_complaint(band)
    if weights == "file":
        if complaint:
            warn(complaint)
        return band
    if np.isinf(ratio):
        raise InputError(
            f"cannot rescale the weights of {band.name}: it has too few samples that should agree"
        )
    scaled = replace(band, data=replace(band.data, sigma=ratio * band.data.sigma))
    return scaled.noting(
        f"multiplied the sigmas of {band.name} by {ratio:.3g}, to match its scatter"
    )


def selected(bands: Sequence[Band], settings: Any) -> list[Band]:
    """The rows that count, with one warning about those left out unasked."""
    bands = Selection.of(settings).apply(bands)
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


def check_field(fov: float, npix: int | None, beam: float) -> None:
    if fov < beam:
        raise InputError(
            f"the field of view, {fov:g} µas, is smaller than the resolution, {beam:.3g} µas; "
            "angles are in µas unless they carry a unit, as in 5mas"
        )
    if npix and fov / npix > beam / 2:
        warn(f"pixels of {fov / npix:.3g} µas are too coarse for a resolution of {beam:.3g} µas")
