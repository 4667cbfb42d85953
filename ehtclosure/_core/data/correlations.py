"""The four products of circular feeds, as a 2 × 2 matrix for each row: [[RR, RL], [LR, LL]]."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.polarisation import CIRCULAR, STOKES, product

PLACES = dict(zip(CIRCULAR, ((0, 0), (1, 1), (0, 1), (1, 0)), strict=True))


@dataclass(frozen=True, eq=False)
class Correlations:
    """The four products of each row's feeds.

    Attributes
    ----------
    vis, weight
        As (row, first station's hand, second's). Both are 0 where a product is missing.
    feeds
        exp(2iφ) for the feed angle φ at each end of each row, or its mean over an average.
    """

    vis: Array
    weight: Array
    feeds: Array

    @classmethod
    def of(cls, measured: Mapping[str, tuple[Array, Array]]) -> Correlations:
        """From the visibilities and sigmas of circular products, or of Stokes parameters."""
        count = len(next(iter(measured.values()))[0])
        missing = np.full(count, np.nan + 0j), np.full(count, np.nan)
        if "I" in measured:
            with np.errstate(invalid="ignore"):
                measured = _circular(*(measured.get(name, missing) for name in STOKES))
        vis, weight = np.zeros((count, 2, 2), complex), np.zeros((count, 2, 2))
        for name, (first, second) in PLACES.items():
            values, sigma = measured.get(name, missing)
            good = np.isfinite(values) & (values != 0) & _usable(sigma)
            vis[good, first, second], weight[good, first, second] = values[good], sigma[good] ** -2
        return cls(vis, weight, np.ones((count, 2), complex))

    @classmethod
    def joined(cls, parts: Sequence[Correlations]) -> Correlations:
        return cls(
            *(np.concatenate([vars(each)[name] for each in parts]) for name in vars(parts[0]))
        )

    @classmethod
    def mean(cls, parts: Sequence[Correlations]) -> Correlations:
        """Of several measurements of the same rows."""
        weight = np.sum([each.weight for each in parts], axis=0)
        summed = np.sum([each.vis * each.weight for each in parts], axis=0)
        return cls(summed / np.where(weight > 0, weight, 1), weight, parts[0].feeds)

    @property
    def has_cross_hands(self) -> bool:
        return bool(self.weight[:, [0, 1], [1, 0]].any())

    def select(self, rows: Array) -> Correlations:
        return Correlations(self.vis[rows], self.weight[rows], self.feeds[rows])

    def flipped(self, rows: Array) -> Correlations:
        """With the two stations of the rows in this mask exchanged."""
        vis, weight, feeds = self.vis.copy(), self.weight.copy(), self.feeds.copy()
        vis[rows], weight[rows] = adjoint(vis[rows]), weight[rows].swapaxes(1, 2)
        feeds[rows] = feeds[rows, ::-1]
        return Correlations(vis, weight, feeds)

    def scaled(self, first: Array, second: Array) -> Correlations:
        """Times a factor for each (row, hand) of the first station, and the second's conjugate."""
        factor = first[:, :, None] * second[:, None, :].conj()
        return replace(self, vis=self.vis * factor, weight=self.weight / np.abs(factor) ** 2)

    def noisier(self, factor: Array) -> Correlations:
        """With the sigmas of each row multiplied by its `factor`."""
        return replace(self, weight=self.weight / factor[:, None, None] ** 2)

    def averaged(self, cell: Array) -> Correlations:
        def mean(values: Array, weight: Array) -> tuple[Array, Array]:
            shape = cell.max() + 1, *values.shape[1:]
            summed, total = np.zeros(shape, complex), np.zeros(shape)
            np.add.at(summed, cell, values * weight)
            np.add.at(total, cell, weight)
            return summed / np.where(total > 0, total, 1), total

        return Correlations(
            *mean(self.vis, self.weight), mean(self.feeds, self.weight.max(axis=(1, 2))[:, None])[0]
        )

    def stokes_i(self) -> tuple[Array, Array]:
        """Visibility and sigma."""
        sigma = np.where(self.weight > 0, self.weight, np.nan) ** -0.5
        return product({n: (self.vis[:, *at], sigma[:, *at]) for n, at in PLACES.items()}, "I")

    def products(self) -> dict[str, tuple[Array, Array]]:
        """Visibilities, and where they are present, of the circular and the Stokes products."""
        found = {n: (self.vis[:, *at], self.weight[:, *at] > 0) for n, at in PLACES.items()}
        (rr, right), (ll, left), (rl, one), (lr, other) = found.values()
        return found | {
            "I": (self.stokes_i()[0], right | left),
            "Q": ((rl + lr) / 2, one & other),
            "U": ((rl - lr) / 2j, one & other),
            "V": ((rr - ll) / 2, right & left),
        }

    def parallel_mean(self, values: Array) -> Array:
        """Of matrices like `vis`, over the hands that `stokes_i` averages."""
        present = np.diagonal(self.weight, axis1=1, axis2=2) > 0
        return np.sum(np.diagonal(values, axis1=1, axis2=2) * present, axis=1) / present.sum(axis=1)


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def _circular(*stokes: tuple[Array, Array]) -> dict[str, tuple[Array, Array]]:
    (i, of_i), (q, of_q), (u, of_u), (v, of_v) = stokes
    has_v = np.isfinite(v) & _usable(of_v)  # without it, both hands are I
    v, parallel = np.where(has_v, v, 0), np.hypot(of_i, np.where(has_v, of_v, of_i)) * (of_i > 0)
    cross = np.hypot(of_q, of_u) * (_usable(of_q) & _usable(of_u))
    values = i + v, i - v, q + 1j * u, q - 1j * u
    return dict(
        zip(CIRCULAR, zip(values, (parallel, parallel, cross, cross), strict=True), strict=True)
    )


def _usable(sigma: Array) -> Array:
    return np.isfinite(sigma) & (sigma > 0)
