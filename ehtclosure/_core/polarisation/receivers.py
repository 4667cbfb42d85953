"""What sets a station's two hands apart before any leakage: feed rotation and the R/L gain ratio.

With no circular polarisation RR equals LL, so their ratio measures both, whatever the sky.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ehtclosure._core.arrays import Array, label_rows, mean_per_label, wrap
from ehtclosure._core.data.band import Band, Target
from ehtclosure._core.data.correlations import Correlations
from ehtclosure._core.data.feeds import Mount, feed_angle, hour_angles
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.space import amplitude_space, baseline_design
from ehtclosure._core.likelihoods.terms import GAUSSIAN_SNR
from ehtclosure._core.tuning import polarisation as tuned

_BEST_SNR = 10.0  # of one row's R − L phase; the gain ratio's own changes allow no better


@dataclass(frozen=True, eq=False)
class Receivers:
    """Of one band's observing stations.

    Attributes
    ----------
    rotated
        Whether the data still hold the feed rotation.
    times, ratios
        The hours of each scan, and each station's complex log(g_R / g_L) in those.
    """

    target: Target
    mounts: Mapping[str, Mount]
    positions: Mapping[str, Array]
    rotated: bool = False
    times: Array | None = None
    ratios: Mapping[str, Array] | None = None

    def angles(self, names: Array, hours: Array) -> Array:
        """φ for each row. A station that is not ours gets 0."""
        angle, target = np.zeros(len(hours)), self.target
        hour_angle = hour_angles(hours, target.mjd, target.ra)
        for name, mount in self.mounts.items():
            rows = names == name
            angle[rows] = feed_angle(
                name, mount, self.positions[name], hour_angle[rows], target.dec
            )
        return angle

    def corrected(
        self, hands: Correlations, ends: tuple[Array, Array], hours: Array
    ) -> Correlations:
        """With its feed angles set, and with the rotation and the ratios taken out."""
        angles, factors = np.array([self.angles(names, hours) for names in ends]), []
        for names, angle in zip(ends, angles, strict=True):
            half = -1j * angle * self.rotated
            if self.times is not None and self.ratios:
                scan = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, hours)
                for name, ratio in self.ratios.items():
                    half[names == name] += ratio[scan[names == name]] / 2
            factors.append(np.exp(np.c_[-half, half]))
        return replace(hands.scaled(*factors), feeds=np.exp(2j * angles.T))

    def with_ratios(self, data: Visibilities, ratios: Array) -> Receivers:
        """With further `ratios`, as (scan of `data`, station), on top of ours."""
        summed = {
            name: ratios[:, data.stations.index(name)] + (self.ratios[name] if self.ratios else 0)
            for name in self.mounts
        }
        return replace(self, times=mean_per_label(label_rows(data.scan), data.time), ratios=summed)

    def applied(self, band: Band) -> Band:
        """The same for a band, whose Stokes I then follows from the corrected hands."""
        assert band.correlations
        data = band.data
        hands = self.corrected(band.correlations, (data.station1, data.station2), data.time)
        return band.with_hands(hands)


def holds_rotation(data: Visibilities, hands: Correlations) -> bool | None:
    """Whether the phase of RR LL* follows the feed angles; None if the data cannot tell."""
    rows = np.all(hands.weight[:, [0, 1], [0, 1]] > 0, axis=1)
    if not rows.any():
        return None
    data, hands = data.select(rows), hands.select(rows)
    product = hands.vis[:, 0, 0] * hands.vis[:, 1, 1].conj()
    product /= np.sum(1 / hands.weight[:, [0, 1], [0, 1]], axis=1) + np.abs(product) / _BEST_SNR**2
    baseline = label_rows(data.first, data.second)
    # Log likelihoods, with a free constant for each baseline.
    still, turning = (
        np.abs(_sums(baseline, product * turn)).sum()
        for turn in (1, hands.feeds[:, 0] * hands.feeds[:, 1].conj())
    )
    return bool(turning > still) if abs(turning - still) > 10 + 2 * np.sqrt(len(data)) else None


def gain_ratios(data: Visibilities, hands: Correlations) -> Array:
    """From one band's scan averages: log(g_R / g_L) as (scan, station).

    RR and LL leave one common phase open, which turns all polarisation angles. It stays as the
    data have it at the median station.
    """
    scan = label_rows(data.scan)
    ratios = np.zeros((scan.max() + 1, len(data.stations)), complex)
    vis, weight = hands.vis[:, [0, 1], [0, 1]], hands.weight[:, [0, 1], [0, 1]]
    power = np.abs(vis) ** 2 * weight
    if not (rows := power.min(axis=1) > GAUSSIAN_SNR**2).any():
        return ratios
    data, scan, vis, (fraction, floor) = data.select(rows), scan[rows], vis[rows], tuned.RATIO_NOISE
    amplitude = np.abs(vis).mean(axis=1)
    precision = 1 / (
        np.sum(1 / power[rows], axis=1) + fraction**2 + (floor * amplitude.max() / amplitude) ** 2
    )
    ratio = vis[:, 0] / vis[:, 1]
    rough = _rough_phases(data, precision * ratio / np.abs(ratio))
    misfit = np.log(ratio * np.exp(-1j * (rough[data.first] - rough[data.second])))
    for sign, values, unit in ((AMPLITUDE, misfit.real, 1), (PHASE, misfit.imag, 1j)):
        ratios += unit * _constant_and_jitter(data, scan, len(ratios), sign, values, precision)
    ratios += 1j * rough
    phases = ratios.imag.mean(axis=0)[data.observing]
    apart = wrap(phases[:, None] - phases)
    middle = np.abs(apart).sum(axis=0).argmin()
    ratios -= 1j * (phases[middle] + np.median(apart[:, middle])) * data.observing
    return ratios - 2j * np.pi * np.round(ratios.imag.mean(axis=0) / (2 * np.pi))


def _rough_phases(data: Visibilities, phasors: Array) -> Array:
    """A constant for each station, however it wraps."""
    matrix = np.zeros((len(data.stations),) * 2, complex)
    np.add.at(matrix, (data.first, data.second), phasors)
    matrix += matrix.conj().T
    scale = np.maximum(np.abs(matrix).sum(axis=0), 1e-300) ** -0.5
    return np.angle(np.linalg.eigh(matrix * np.outer(scale, scale))[1][:, -1]) * data.observing


def _constant_and_jitter(
    data: Visibilities, scan: Array, scans: int, sign: int, values: Array, weight: Array
) -> Array:
    """The station terms of `values`, as (scan, station), under the likeliest jitter."""
    ones, best, epoch = np.ones(len(data.stations)), (np.inf, np.empty(0)), label_rows(scan)
    data = replace(data, band=0 * data.band)
    for jitter in tuned.RATIO_JITTERS:
        space = amplitude_space(data, jitter * ones, tuned.RATIO_WIDTH * ones, None, epoch)
        gains = LinearGains(
            replace(space, rows=baseline_design(space.graph, space.nodes, sign)), weight
        )
        deviance = gains.misfit(values, solved := gains.solve(values))[0]
        deviance += gains.factor.log_det() + space.log_det_prior_covariance
        best = min(best, (deviance, solved), key=lambda each: each[0])
    terms, graph = np.zeros((scans, len(ones))), space.graph
    terms[:, data.observing] = best[1][-space.border :]
    terms[graph.per_node(scan, scan), graph.station] = space.nodes.matrix(space.size) @ best[1]
    return terms


def _sums(label: Array, values: Array) -> Array:
    return np.bincount(label, values.real) + 1j * np.bincount(label, values.imag)
