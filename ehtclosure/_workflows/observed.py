"""The data as every imager takes them: loaded, averaged and cut."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ehtclosure._core.data.averaging import average
from ehtclosure._core.data.band import Band, Target, total_left_out
from ehtclosure._core.data.visibilities import Visibilities, report_left_out
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._errors import InputError, warn
from ehtclosure._io.load import load_bands


@dataclass(frozen=True, eq=False)
class Observed:
    """Bands of one source, and what was done to them."""

    bands: tuple[Band, ...]
    notes: tuple[str, ...] = ()

    @property
    def target(self) -> Target:
        return self.bands[0].target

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


def load_counted(observations: Any) -> list[Band]:
    """The unaveraged bands, with one warning that counts the rows left out."""
    bands = load_bands(observations)
    counts = total_left_out(bands)
    report_left_out(counts, sum(len(band.data) for band in bands) + sum(counts.values()))
    return bands


def averaged(bands: Sequence[Band], interval: float | str) -> list[Band]:
    if interval == "none":
        return list(bands)
    result = []
    for band in bands:
        mean, decorrelated = average(band, None if isinstance(interval, str) else interval)
        if decorrelated:
            warn(
                f"the phases of {band.name} are not stable: averaging loses over 10% of the "
                f"amplitude in {decorrelated:.0%} of the strong averages; shorten --average, "
                "or set it to none"
            )
        result.append(mean)
    return result


def cut(bands: Sequence[Band], snrcut: float) -> Observed:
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
    return Observed(tuple(kept), tuple(notes))


def check_field(fov: float, npix: int | None, beam: float) -> None:
    if fov < beam:
        raise InputError(
            f"the field of view, {fov:g} µas, is smaller than the resolution, {beam:.3g} µas; "
            "angles are in µas unless they carry a unit, as in 5mas"
        )
    if npix and fov / npix > beam / 2:
        warn(f"pixels of {fov / npix:.3g} µas are too coarse for a resolution of {beam:.3g} µas")
