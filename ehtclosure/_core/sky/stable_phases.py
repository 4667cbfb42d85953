"""Data whose station phases are stable, as after phase referencing: where their source lies.

Places are north and east of the phase centre, in µas.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.band import Band
from ehtclosure._core.data.power import GAUSSIAN_SNR
from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.data.visibilities import Visibilities, phase_ramp
from ehtclosure._core.fourier.dirty_map import DirtyMap
from ehtclosure._core.fourier.wide_search import highest_peak
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.units import MICROARCSECOND

_CENTRAL = 10.0  # resolutions; most sources lie within so many, which spares the wide search
# The map's peak over the rms amplitude. Stable phases give 0.5 or more unless the source is much
# resolved, and random ones about 3 over the root of the number of baselines and scans.
_COHERENT = 0.4
_DETECTED = 6.0  # times the noise of the map
_PARTS = 8  # of a band; they keep a source in the map 8 times as far out
# The variance of a station's phase after phase referencing, in rad², and its doubt. Weak data
# hardly measure it.
_USUAL_VARIANCE = 0.1, 0.15
_WIDTHS = 0.15, 0.8  # in rad; a wider prior is no longer normal, and says nothing


def coherent_place(bands: Sequence[Band]) -> Array | None:
    """Where the phases of the unaveraged `bands` add up, if they do anywhere."""
    whole = Visibilities.join_bands([band.data for band in bands])
    weight = _weights(whole)
    dirty = DirtyMap.of(
        whole, weight * whole.vis, whole.resolution / 4, _CENTRAL * whole.resolution
    )
    for place in dirty.peaks(1)[1]:
        if _is_coherent(whole, place):
            return place
    parts = [part.data for band in bands for part in band.in_frequency(_PARTS)]
    # The IFs of a strong source were aligned as they were read, and those of a weak one were not.
    for data in [whole, *[Visibilities.join_bands(parts)] * (len(parts) > len(bands))]:
        peak = highest_peak(data, _weights(data) * data.vis)
        if peak is not None and _is_coherent(data, peak):
            return peak
    return None


def coherent_flux(data: Visibilities, place: Array) -> float:
    """The map's value at this place, in Jy per beam."""
    turned = data.vis * phase_ramp(data, -place)
    return float(np.average(turned.real, weights=_weights(data)))


def phase_width(data: Visibilities, place: Array) -> float | None:
    """The rms of the stations' phases about a point at this `place`, unless that is too wide.

    Two baselines of one station share its phase, and no noise. So the product of their imaginary
    parts, over the squared coherent flux, has the sinh of that phase's variance for its mean.
    """
    across = (data.vis * phase_ramp(data, -place)).imag / coherent_flux(data, place)
    weight = _weights(data)
    graph = GainGraph(data)
    nodes = np.r_[graph.first, graph.second]
    pulls = np.r_[weight * across, -weight * across]
    weights = np.tile(weight, 2)
    products = np.bincount(nodes, pulls) ** 2 - np.bincount(nodes, pulls**2)
    pairs = np.bincount(nodes, weights) ** 2 - np.bincount(nodes, weights**2)
    if not pairs.sum():
        return None
    ratio = products.sum() / pairs.sum()
    error = np.linalg.norm(products - ratio * pairs) / pairs.sum()
    usual, doubt = _USUAL_VARIANCE
    variance = np.average([np.arcsinh(ratio), usual], weights=[doubt**2, error**2])
    width = float(np.sqrt(max(variance, _WIDTHS[0] ** 2)))
    return round(width, 2) if width < _WIDTHS[1] else None


def position_error(data: Visibilities, model: Array) -> Array:
    """That of a `model` which the phases have placed, from leaving out each station in turn.

    Errors of the atmosphere and of a station's coordinates last, so rows are not independent.
    """
    weight = np.minimum(np.abs(model) / data.sigma, GAUSSIAN_SNR) ** 2 * between_sites(data)
    turns = 2 * np.pi * MICROARCSECOND * np.c_[data.v, data.u] * np.sqrt(weight)[:, None]
    phase = np.angle(data.vis * model.conj()) * np.sqrt(weight)
    shifts = [
        np.linalg.lstsq(turns[rows], phase[rows])[0]
        for station in np.flatnonzero(data.observing)
        for rows in [(data.first != station) & (data.second != station)]
    ]
    return np.std(shifts, axis=0) * np.sqrt(len(shifts) - 1)


def _weights(data: Visibilities) -> Array:
    """Natural weights, but a strong baseline counts for no more than its stations allow."""
    baseline = label_rows(data.first, data.second)
    power = np.bincount(baseline, np.abs(data.vis) ** 2 - 2 * data.sigma**2) / np.bincount(baseline)
    return between_sites(data) / (data.sigma**2 + np.maximum(np.median(power), 0) / GAUSSIAN_SNR**2)


def _is_coherent(data: Visibilities, place: Array) -> bool:
    weight = _weights(data)
    noise = np.linalg.norm(weight * data.sigma) / weight.sum()
    power = np.average(np.abs(data.vis) ** 2 - 2 * data.sigma**2, weights=weight)
    flux = coherent_flux(data, place)
    return bool(flux > _DETECTED * noise and flux**2 > _COHERENT**2 * power)
