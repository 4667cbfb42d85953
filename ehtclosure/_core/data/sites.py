"""Stations that stand so close together that they see the same visibilities."""

from __future__ import annotations

import numpy as np
from scipy.constants import speed_of_light
from scipy.sparse.csgraph import connected_components

from ehtclosure._core import units
from ehtclosure._core.arrays import Array, label_rows, mean_per_label, value_per_label
from ehtclosure._core.data.visibilities import Visibilities

# The dishes of one observatory lie within a few kilometres, and separate ones tens apart.
_SITE_METRES = 10e3
# An array that is itself only kilometres across resolves its sites.
_SITE_FRACTION = 0.005  # of the longest baseline
_TOLERATED_EXCESS = 1.1
_MEDIAN_ERROR = np.sqrt(np.pi / 2)  # over that of the mean
_LEAST_OPEN = 0.05
_STEADY_SNR, _FEWEST_COINCIDENCES, _LEAST_VARIATION = 10, 6, 0.02
_COMMON_OVER_OWN = 4  # the gains of 300 simulated static sources gave under 3.5
_FAR_MORE = 1.3  # gain errors of 10 % raise the largest amplitudes by less
_DETECTED_SNR = 6.0  # noise alone reaches it in one row of 10⁸
_UNRESOLVING_FRINGES = 0.1  # across the field


def site_labels(data: Visibilities, tolerance: float | None = None) -> Array:
    """A label for each station, shared by those of one site.

    Sites go by real distance, unless `tolerance` gives their size in wavelengths.
    """
    length = data.uv_distance
    if tolerance is None:
        limit = np.fmin(
            _SITE_FRACTION * length.max(), _SITE_METRES * data.frequency / speed_of_light
        )
    else:
        limit = units.positive(tolerance, "tolerance", or_zero=True)
    excess = np.full((len(data.stations),) * 2, np.nan)
    np.fmax.at(excess, (data.first, data.second), length - limit)
    close = np.fmax(excess, excess.T) <= 0
    return connected_components(close, directed=False)[1]


def between_sites(data: Visibilities) -> Array:
    """The rows that resolve the source. The others also see its extended flux."""
    site = site_labels(data)
    return site[data.first] != site[data.second]


def shared_sites(data: Visibilities, tolerance: float | None = None) -> list[tuple[str, ...]]:
    labels, names = site_labels(data, tolerance), np.array(data.stations)
    return [tuple(names[labels == k].tolist()) for k in np.flatnonzero(np.bincount(labels) > 1)]


def open_sites_of(data: Visibilities) -> dict[str, float]:
    """Pairs of stations at one site whose triangles do not close on zero, as any source's should.

    The value is the fractional error that one of the two would need on its baselines.
    """
    count, site, found = len(data.stations), site_labels(data), {}
    for first, second in np.argwhere(np.triu(site[:, None] == site, 1)).tolist():
        vis = np.zeros((2, data.stamp.max() + 1, count), complex)
        variance = np.full(vis.shape, np.inf)
        for side, station in enumerate((first, second)):
            for own, other, values in (
                (data.first, data.second, data.vis),
                (data.second, data.first, data.vis.conj()),
            ):
                cells = side, data.stamp[own == station], other[own == station]
                vis[cells], variance[cells] = values[own == station], data.snr[own == station] ** -2
        closure = np.angle(vis[0, :, second, None] * vis[1] * vis[0].conj())
        noise = variance[0, :, second, None] + variance.sum(axis=0)
        if (strong := noise < _STEADY_SNR**-2).sum() >= _FEWEST_COINCIDENCES:
            # The median over third stations, so that one bad outsider does not count.
            counts = strong.sum(axis=0)
            sums = np.where(strong, closure**2 - noise, 0).sum(axis=0)
            excess = np.median(sums[counts > 0] / counts[counts > 0])
            if excess > max(
                _LEAST_OPEN**2, 5 * np.sqrt(2 * np.sum(noise[strong] ** 2)) / strong.sum()
            ):
                found[f"{data.stations[first]}-{data.stations[second]}"] = float(np.sqrt(excess))
    return found


def flux_mismatch(short: Visibilities, expected: Array | float) -> float:
    """The factor by which short baselines exceed a model, or 1 if gain errors can explain it."""
    if not len(short):
        return 1.0
    excess = np.log(np.abs(short.vis) / np.maximum(np.abs(expected), 1e-100))
    typical = float(np.median(excess))
    # Gain errors that persist do not average down in time, but they differ between baselines.
    per_baseline = mean_per_label(label_rows(short.first, short.second), excess)
    errors = [
        each.std(ddof=1) / np.sqrt(len(each)) for each in (excess, per_baseline) if len(each) > 1
    ]
    threshold = max(np.log(_TOLERATED_EXCESS), 3 * _MEDIAN_ERROR * max(errors, default=0))
    return 1.0 if abs(typical) < threshold else float(np.exp(typical))


def unresolving(data: Visibilities, fov: float) -> Array:
    """The rows that see a field of `fov` µas as a point."""
    return data.uv_distance * fov * units.MICROARCSECOND < _UNRESOLVING_FRINGES


def shortest_amplitude(data: Visibilities, fov: float) -> float:
    short = unresolving(data, fov)
    if not short.any():
        short = data.uv_distance <= np.quantile(data.uv_distance, 0.03)
    return float(np.median(np.abs(data.vis[short])))


def rms_amplitude(data: Visibilities) -> float:
    """Of the signal alone. If none shows, it is the least that could have."""
    weight = data.sigma**-4
    power = np.average(np.abs(data.vis) ** 2 - 2 * data.sigma**2, weights=weight)
    return float(np.sqrt(max(power, 2 / np.sqrt(weight.sum()))))


def largest_amplitude(data: Visibilities) -> float:
    """Of the signal. A few very noisy rows can hold amplitudes far above the source's."""
    amplitude = np.abs(data.vis)
    detected = amplitude[amplitude > _DETECTED_SNR * data.sigma]
    return max(float(detected.max(initial=0)), rms_amplitude(data))


def likely_total_flux(data: Visibilities, fov: float) -> float:
    """What the shortest baselines see, unless they resolve the source and others see far more.

    The parts of a wide source add up at the tops of their fringes, on baselines of any length.
    """
    shortest = shortest_amplitude(data, fov)
    if unresolving(data, fov).any():
        return shortest
    amplitudes = np.sqrt(np.maximum(np.abs(data.vis) ** 2 - (3 * data.sigma) ** 2, 0))
    # Each station is left out in turn, since one that reads too high would look the same.
    others = ((data.first != k) & (data.second != k) for k in np.flatnonzero(data.observing))
    largest = min((np.quantile(amplitudes[rows], 0.98) for rows in others if rows.any()), default=0)
    return float(largest) if largest > _FAR_MORE * shortest else shortest


def widest_fringe(data: Visibilities) -> float:
    """The typical fringe of the shortest baseline between sites, in µas."""
    apart = data.select(between_sites(data))
    shortest = mean_per_label(label_rows(apart.first, apart.second), apart.uv_distance).min()
    return float(1 / (shortest * units.MICROARCSECOND))


def typical_resolution(data: Visibilities) -> float:
    """The fringe of the median baseline between sites, in µas. A remote station leaves it alone."""
    return float(1 / (np.median(data.uv_distance[between_sites(data)]) * units.MICROARCSECOND))


def varying_flux(data: Visibilities) -> tuple[float, float] | None:
    """The range of the total flux, if it changes alike on the baselines within two sites.

    Such baselines share no station, so gains would change each in its own way.
    """
    site = site_labels(data)
    within = data.select((site[data.first] == site[data.second]) & (data.snr > _STEADY_SNR))
    if not len(within):
        return None
    cell = label_rows(within.stamp, site[within.first])
    level = mean_per_label(cell, np.log(np.abs(within.vis)))
    stamp, place = (value_per_label(cell, each) for each in (within.stamp, site[within.first]))
    pairs = np.flatnonzero(np.diff(stamp) == 0)
    if len(pairs) < _FEWEST_COINCIDENCES:
        return None
    kind = label_rows(place[pairs], place[pairs + 1])
    common, own = (
        np.std(each - mean_per_label(kind, each)[kind])
        for each in (level[pairs] + level[pairs + 1], level[pairs] - level[pairs + 1])
    )
    if common < max(2 * _LEAST_VARIATION, _COMMON_OVER_OWN * own):
        return None
    low, high = np.exp(np.quantile(level, [0.02, 0.98]))
    return float(low), float(high)
