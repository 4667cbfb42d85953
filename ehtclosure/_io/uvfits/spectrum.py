"""Channels, IFs and hands, averaged into Stokes I without losing signal."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data import scatter
from ehtclosure._core.data.aligning import station_turns, turned_by
from ehtclosure._core.data.averaging import decorrelated_share
from ehtclosure._core.data.polarisation import product

# As fractions of the frequency: the widest span that is averaged whole, and the pieces of a wider.
_WIDEST_BAND, _WIDEST_PIECE = 0.05, 0.015
_LEAST_LOSS = 0.005


@dataclass(frozen=True, eq=False)
class SpectralParts:
    """Visibilities, weights and the frequency that each stands for, as (row, part)."""

    vis: Array
    weight: Array
    frequency: Array

    @classmethod
    def side_by_side(cls, parts: list[SpectralParts]) -> SpectralParts:
        return cls(
            *(np.hstack([getattr(each, name) for each in parts]) for name in cls.__annotations__)
        )

    def finite(self) -> SpectralParts:
        good = np.isfinite(self.vis) & np.isfinite(self.weight) & (self.vis != 0)
        return SpectralParts(
            np.where(good, self.vis, 0), np.where(good, self.weight, 0), self.frequency
        )

    def mean(self) -> SpectralParts:
        """Of finite parts, as one column."""
        total = self.weight.sum(axis=1, keepdims=True, dtype=float)
        summed = np.sum(self.vis * self.weight, axis=1, keepdims=True, dtype=complex)
        return SpectralParts(summed / np.where(total > 0, total, 1), total, self.mean_frequency())

    def times(self, factor: Any) -> SpectralParts:
        finite = self.finite()
        return SpectralParts(finite.vis * factor, finite.weight, self.frequency)

    def take(self, columns: Array) -> SpectralParts:
        return SpectralParts(
            self.vis[:, columns], self.weight[:, columns], self.frequency[:, columns]
        )

    def compact(self) -> SpectralParts:
        """In single precision, as files hold them."""
        return SpectralParts(
            self.vis.astype(np.complex64), self.weight.astype(np.float32), self.frequency
        )

    def measured(self) -> tuple[Array, Array]:
        """Of one column: the visibilities, and their sigmas, which are NaN where it is missing."""
        weight = np.where(self.weight != 0, self.weight, np.nan)
        return self.vis[:, 0], weight[:, 0] ** -0.5

    def mean_frequency(self) -> Array:
        """Of the parts that count, as a column."""
        base, weight = self.frequency[:, :1], self.finite().weight
        total = np.maximum(weight.sum(axis=1, keepdims=True, dtype=float), 1e-300)
        return base + np.sum(weight * (self.frequency - base), axis=1, keepdims=True) / total


@dataclass(frozen=True, eq=False)
class Turns:
    """The station phases that aligned some parts.

    Each step holds unit factors as (interval, station, part), and each row's interval.
    """

    steps: tuple[tuple[Array, Array], ...] = ()

    def at(self, station: Array, part: int | slice = slice(None)) -> Array | float:
        """Each row's factor for its `station`. The first station's enters conjugated."""
        return math.prod(
            (turns[interval, station, part] for turns, interval in self.steps), start=1.0
        )


class Mean(NamedTuple):
    """Parts as one column, what turned them first, and whether they then agreed."""

    parts: SpectralParts
    turns: Turns
    agreed: bool


@dataclass
class Averager:
    """Averages parts of fixed rows, and remembers what it met.

    Attributes
    ----------
    turned
        For each kind of part, the numbers of the stations whose phases were aligned.
    scatters
        χ² and its degrees of freedom for each row, from each set of parts.
    """

    ends: tuple[Array, Array]
    scan: Array
    time: Array
    turned: dict[str, set[int]] = field(default_factory=dict)
    scatters: list[tuple[Array, Array]] = field(default_factory=list)

    def mean(self, parts: SpectralParts, kind: str) -> Mean:
        """With station phases taken out first.

        A single part stays as it is, bad values included, for them to be counted by cause.
        """
        if parts.vis.shape[1] == 1:
            return Mean(parts, Turns(), True)
        parts = parts.finite()
        vis, weight = parts.vis, parts.weight
        if not scatter.between_parts(vis, weight)[1].any():
            return Mean(parts.mean(), Turns(), True)
        good = weight > 0

        def agree() -> bool:
            return not decorrelated_share(np.nonzero(good)[0], vis[good], weight[good])

        steps = []
        for level, interval in enumerate((0 * self.scan, self.scan, label_rows(self.time))):
            if level == 2 and agree():
                break
            turns = station_turns(vis, weight, self.ends, interval, _LEAST_LOSS)
            if len(moved := np.flatnonzero(np.abs(turns - 1).max(axis=(0, 2)) > 0.1)):
                self.turned.setdefault(kind, set()).update(moved.tolist())
                vis = turned_by(vis, turns, self.ends, interval)
                steps.append((turns, interval))
        self.scatters.append(scatter.without_lasting_gains(vis, weight, label_rows(*self.ends)))
        return Mean(
            SpectralParts(vis, weight, parts.frequency).mean(), Turns(tuple(steps)), agree()
        )

    def stokes_i(self, hands: SpectralParts, turns: Turns) -> SpectralParts:
        """From one or two columns. Both hands count equally, or Stokes V would leak in."""
        vis, weight = hands.vis.astype(complex), hands.weight.astype(float)
        sigma = np.where(weight > 0, weight, np.nan) ** -0.5
        if vis.shape[1] == 2:
            with np.errstate(invalid="ignore"):
                vis = vis * np.conj(turns.at(self.ends[0])) * turns.at(self.ends[1])
            measured = {"RR": (vis[:, :1], sigma[:, :1]), "LL": (vis[:, 1:], sigma[:, 1:])}
            vis, sigma = product(measured, "I")
        # An infinite weight is a sigma of zero: it stays, to be counted with the other bad rows.
        with np.errstate(divide="ignore"):
            return SpectralParts(
                vis, np.where(np.isnan(sigma), 0.0, sigma**-2), hands.mean_frequency()
            )


def frequency_groups(frequency: Array, used: Array) -> list[Array]:
    """Masks of the (IF, channel) that may be averaged. An unused one goes with its nearest."""
    ordered = np.unique(frequency[used])
    if np.ptp(ordered) < _WIDEST_BAND * ordered.mean():
        return [np.ones_like(used)]
    edges, start = [], ordered[0]
    for before, each in itertools.pairwise(ordered):
        if each - start > _WIDEST_PIECE * start:
            edges.append((before + each) / 2)
            start = each
    group = np.searchsorted(edges, frequency)
    return [group == k for k in range(len(edges) + 1)]
