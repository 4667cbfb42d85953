"""What sets a station's two hands apart before any leakage: feed rotation and the R/L gain ratio.

With no circular polarisation RR equals LL, so their ratio measures both, whatever the sky.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ehtclosure._core.arrays import Array, label_rows, mean_per_label, wrap
from ehtclosure._core.data.aligning import station_turns
from ehtclosure._core.data.band import Band, Target
from ehtclosure._core.data.correlations import Correlations
from ehtclosure._core.data.feeds import Mount, feed_angles
from ehtclosure._core.data.power import GAUSSIAN_SNR
from ehtclosure._core.data.subbands import Subbands
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.space import amplitude_space, baseline_design
from ehtclosure._core.tuning import polarisation as tuned

_BEST_SNR = 10.0  # of one row's R − L phase; the gain ratio's own changes allow no better
_LEAST_LOSS = 0.005  # of the cross-hands, before their sub-bands are turned onto each other


@dataclass(frozen=True, eq=False)
class Receivers:
    """The mounts and the R/L gain ratios of one band's observing stations."""

    target: Target
    mounts: Mapping[str, Mount]
    positions: Mapping[str, Array]
    derotated: Mapping[str, Mount] = field(default_factory=dict)
    times: Array | None = None
    ratios: Mapping[str, Array] | None = None
    frequencies: Array = field(default_factory=lambda: np.zeros(1))
    turns: Array = field(default_factory=lambda: np.zeros(1))

    def corrected(
        self, hands: Correlations, ends: tuple[Array, Array], hours: Array, frequency: float = 0.0
    ) -> Correlations:
        """With its feed angles set, and with the rotation and the ratios taken out."""
        axes = self.target.axes(hours)
        turn = self.turns[np.abs(self.frequencies - frequency).argmin()]
        angles, factors = [], []
        for names in ends:
            angles.append(feed_angles(names, self.mounts, self.positions, axes))
            rotation = angles[-1] - feed_angles(names, self.derotated, self.positions, axes)
            half = 1j * (turn / 2 - rotation) + self._ratios_of(names, hours) / 2
            factors.append(np.exp(np.c_[-half, half]))
        return replace(hands.scaled(*factors), feeds=np.exp(2j * np.transpose(angles)))

    def applied(self, band: Band) -> Band:
        """The same for a band, whose Stokes I then follows from the corrected hands."""
        assert band.correlations
        data = band.data
        rows = (data.station1, data.station2), data.time
        if not (subbands := band.subbands):
            return band.with_hands(self.corrected(band.correlations, *rows))
        each = zip(subbands.correlations, subbands.frequency, strict=True)
        parts = tuple(self.corrected(hands, *rows, frequency) for hands, frequency in each)
        band = replace(band, subbands=replace(subbands, correlations=parts))
        return band.with_hands(Correlations.mean(parts))

    def with_ratios(self, data: Visibilities, ratios: Array) -> Receivers:
        """With further `ratios`, as (scan of `data`, station), on top of ours."""
        summed = {
            name: ratios[:, data.stations.index(name)] + (self.ratios[name] if self.ratios else 0)
            for name in self.mounts
        }
        return replace(self, times=mean_per_label(label_rows(data.scan), data.time), ratios=summed)

    def remounted(self, mounts: Mapping[str, Mount]) -> Receivers:
        """With these labels put right. Any rotation is taken to have been removed rightly."""
        derotated = {**self.derotated, **mounts} if self.derotated else {}
        return replace(self, mounts={**self.mounts, **mounts}, derotated=derotated)

    def _ratios_of(self, names: Array, hours: Array) -> Array:
        ratios = np.zeros(len(hours), complex)
        if self.times is not None and self.ratios:
            scan = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, hours)
            for name, ratio in self.ratios.items():
                ratios[names == name] = ratio[scan[names == name]]
        return ratios


class HandPhases:
    """The phase of RR LL*, to test what feed rotation it follows."""

    def __init__(self, data: Visibilities, hands: Correlations) -> None:
        weight = hands.weight[:, [0, 1], [0, 1]]
        both = np.all(weight > 0, axis=1)
        product = hands.vis[:, 0, 0] * hands.vis[:, 1, 1].conj()
        variance = np.sum(1 / np.where(weight > 0, weight, 1), axis=1)
        self._phasors = both * product / (variance + np.abs(product) / _BEST_SNR**2)
        self._baseline = label_rows(data.first, data.second)

    def evidence(self, feeds: Array) -> float:
        """For rotation by `feeds`, exp(2iφ) as (row, end), over none. Beyond ±1 it is decisive."""
        turn = feeds[:, 0] * feeds[:, 1].conj()
        count = np.count_nonzero(self._phasors[turn != 1])
        return (self._log_likelihood(turn) - self._log_likelihood(1)) / (10 + 2 * np.sqrt(count))

    def _log_likelihood(self, turn: Array | int) -> float:
        """With a free constant for each baseline."""
        return float(np.abs(_sums(self._baseline, self._phasors * turn)).sum())


def subband_turns(subbands: Subbands) -> Array:
    """The R − L phase that all stations share in each sub-band, about that of their mean.

    RR and LL cannot show it. It turns RL one way and LR the other, with their leakage.
    """
    right_left = np.array([each.vis[:, 0, 1] for each in subbands.correlations]).T
    left_right = np.array([each.vis[:, 1, 0] for each in subbands.correlations]).T
    weight = np.array(
        [each.weight[:, [0, 1], [1, 0]].T.ravel() for each in subbands.correlations]
    ).T
    # To the aligner, the two hands are the two stations of one baseline.
    zeros = np.zeros(len(weight), int)
    vis = np.vstack([right_left, left_right.conj()])
    right, left = station_turns(vis, weight, (zeros, zeros + 1), zeros, _LEAST_LOSS)[0]
    turns = np.unwrap(np.angle(right * left.conj()))
    return turns - turns.mean()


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
