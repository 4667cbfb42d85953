"""What the cross-hands say of slips that a fit of the leakage would otherwise absorb.

Each test holds the polarised sky at one draw, so that it has only the D-terms to fit again.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.polarisation.cross_hands import CrossHandFit, CrossHands, Draw, Given, crossed

_SIGMAS = 4.0
# Another mount is believed if it leaves under this share of the station's misfit.
_MENDED = 0.5


class LeakageChange(NamedTuple):
    """For each station: by how much its leakage seems to change from scan to scan, beyond noise.

    That is the rms of each part of D. It is 0 unless `sigmas`, its significance, is high.
    """

    size: Array
    sigmas: Array


class _KnownSky:
    """The weighted linear system of the D-terms, with rows as (RL or LR*, row)."""

    def __init__(
        self, cross_hands: CrossHands, given: Given, fit: CrossHandFit, draw: Draw
    ) -> None:
        self.cross_hands = cross_hands
        self.given = given._replace(polarised=crossed(draw.sky))
        self.root = (2 * cross_hands.variance(given, fit)) ** -0.5
        self.values = cross_hands.left(self.given, fit) * self.root

    def solved(self, feeds: Array, further: Array | None = None) -> tuple[Array, Array, Array]:
        """The unknowns and their variances, with any `further` ones last; and the residuals."""
        own = self.cross_hands
        hands = replace(own.hands, feeds=feeds)
        rows = np.arange(len(own.data))
        design = CrossHands(own.data, hands, own.short, None).design(self.given, rows, rows[:0])
        if further is not None:
            design = np.concatenate([design, further], axis=2)
        design = (design * self.root[..., None]).reshape(-1, design.shape[2])
        covariance = np.linalg.inv(design.conj().T @ design + np.eye(design.shape[1]))
        unknowns = covariance @ (design.conj().T @ self.values.ravel())
        residuals = self.values - (design @ unknowns).reshape(self.values.shape)
        return unknowns, covariance.diagonal().real, residuals

    def misfit(self, residuals: Array) -> LeakageChange:
        """A D-term is fitted to the residuals of each scan, station and hand."""
        data = self.cross_hands.data
        stokes_i = np.array([self.given.stokes_i, self.given.stokes_i.conj()])
        response = stokes_i * self.root
        shape = self.cross_hands.scan.max() + 1, 2, len(data.stations)
        pull, information = np.zeros(shape, complex), np.zeros(shape)
        for product, end in np.ndindex(2, 2):
            cells = self.cross_hands.scan, product ^ end, (data.first, data.second)[end]
            np.add.at(pull, cells, response[product].conj() * residuals[product])
            np.add.at(information, cells, np.abs(response[product]) ** 2)
        # Noise alone gives each cell a mean of 1, and a variance of 1.
        excess = np.abs(pull) ** 2 / np.maximum(information, 1e-300) - (information > 0)
        excess = excess.sum(axis=(0, 1))
        sigmas = excess / np.sqrt(np.maximum(np.count_nonzero(information, axis=(0, 1)), 1))
        variance = np.maximum(excess, 0) / np.maximum(information.sum(axis=(0, 1)), 1e-300) / 2
        return LeakageChange(np.sqrt(variance) * (sigmas > _SIGMAS), sigmas)


def band_phases(cross_hands: CrossHands, given: Given, fit: CrossHandFit, draw: Draw) -> Array:
    """The R − L phase that all stations share in each band, against the sky of the `draw`.

    It is 0 where the polarised signal is too weak to show one.
    """
    system = _KnownSky(cross_hands, given, fit, draw)
    count = cross_hands.shape[0]
    in_band = cross_hands.data.band[:, None] == np.arange(count)
    # A change of the sky by a complex factor, under a prior so wide that it allows any turn.
    width = 10.0
    changes = width * crossed(draw.sky)[..., None] * in_band
    unknowns, variances, _ = system.solved(cross_hands.hands.feeds, changes)
    factor = 1 + width * unknowns[-count:]
    error = width * np.sqrt(variances[-count:] / 2)
    phase = np.angle(factor)
    return np.where(np.abs(factor) * np.minimum(np.abs(phase), 1) > _SIGMAS * error, phase, 0)


def station_misfits(
    cross_hands: CrossHands,
    given: Given,
    fit: CrossHandFit,
    draw: Draw,
    other_feeds: Mapping[str, Array],
) -> tuple[Array, Array]:
    """The size of each station's `LeakageChange`, and the kind of mount that would mend it, or "".

    `other_feeds` are those of all rows, under each kind of mount.
    """
    system = _KnownSky(cross_hands, given, fit, draw)
    data, feeds = cross_hands.data, cross_hands.hands.feeds
    ends = np.c_[data.first, data.second]
    residuals = system.solved(feeds)[2]
    misfit = system.misfit(residuals)
    kinds = [""] * len(data.stations)
    for station in np.flatnonzero(misfit.size):
        trials = {
            kind: system.solved(np.where(ends == station, other, feeds))[2]
            for kind, other in other_feeds.items()
        }
        best = min(trials, key=lambda kind: np.linalg.norm(trials[kind]), default="")
        if best and system.misfit(trials[best]).size[station] < _MENDED * misfit.size[station]:
            gain = np.linalg.norm(residuals) ** 2 - np.linalg.norm(trials[best]) ** 2
            kinds[station] = best if gain > _SIGMAS**2 else ""
    return misfit.size, np.array(kinds)
