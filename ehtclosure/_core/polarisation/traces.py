"""Closure traces (Broderick and Pesce 2020), which no gain or leakage of any station changes.

    T_abcd = ½ tr(V_ab V_cb⁻¹ V_cd V_ad⁻¹)

V is a baseline's matrix of four products. Many traces of one time stamp depend on each other, and
the more so the less polarised the source is. So real and imaginary parts are taken in order of
rising variance, wherever they add something that noise to first order describes.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy import linalg, sparse

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.correlations import Correlations, adjoint
from ehtclosure._core.data.visibilities import Visibilities

_LEAST_SNR = 5.0  # of a matrix's smaller singular value; below it, the inverse is far from normal
_LEAST_NEW = 0.05  # of a trace's variance, once the earlier ones are known
_MOST_STATIONS_IN_FULL = 6  # with more, only quadrangles through the two most sensitive are tried
# The six orders of four stations that give different traces.
_ORDERS = [(0, *rest) for rest in itertools.permutations((1, 2, 3))]


class TraceSet:
    """A set of closure traces, which neither gains nor leakage change.

    Attributes
    ----------
    walks, imaginary
        The four stations of each, and which part of the trace it is.
    rows
        Its baselines ab, cb, cd and ad, as data rows.
    """

    def __init__(self, data: Visibilities, hands: Correlations) -> None:
        self.data, self._vis = data, hands.vis
        complete = np.all(hands.weight > 0, axis=(1, 2))
        self._sigma = np.where(hands.weight > 0, hands.weight, 1) ** -0.5
        snr = np.linalg.svd(hands.vis, compute_uv=False)[:, 1] / self._sigma.max(axis=(1, 2))
        usable = np.flatnonzero(complete & (snr > _LEAST_SNR))
        usable = usable[np.argsort(data.stamp[usable], kind="stable")]
        stamps = np.split(usable, 1 + np.flatnonzero(np.diff(data.stamp[usable])))
        nothing = np.empty((0, 4), int), np.empty((0, 4), int), np.empty(0, bool), np.empty((0, 0))
        found = [self._chosen(rows, snr[rows]) for rows in stamps if len(rows) >= 4]
        walks, rows, imaginary, self._blocks = zip(nothing, *filter(None, found), strict=True)
        self.walks, self.rows, self.imaginary = map(np.concatenate, (walks, rows, imaginary))

    @property
    def first_rows(self) -> Array:
        return self.rows[:, 0]

    def values(self, vis: Array) -> Array:
        traces = _traces(self._oriented(vis, self.walks, self.rows))[0]
        return np.where(self.imaginary, traces.imag, traces.real)

    def residuals(self, model: Array) -> Array:
        return self.values(self._vis) - self.values(model)

    def covariance(self) -> sparse.csr_array:
        return sparse.csr_array(sparse.block_diag(self._blocks))

    def whiten(self, model: Array) -> Array:
        parts = np.split(
            self.residuals(model), np.cumsum([len(each) for each in self._blocks])[:-1]
        )
        whitened = (
            linalg.solve_triangular(np.linalg.cholesky(block), part, lower=True)
            for block, part in zip(self._blocks[1:], parts[1:], strict=True)
        )
        return np.concatenate([parts[0], *whitened])

    def _turned(self, walks: Array, rows: Array) -> Array:
        """Where a row runs against the order that the trace needs."""
        return (self.data.first[rows] != walks[:, [0, 2, 2, 0]])[..., None, None]

    def _oriented(self, vis: Array, walks: Array, rows: Array) -> Array:
        return np.where(self._turned(walks, rows), adjoint(vis[rows]), vis[rows])

    def _chosen(self, own: Array, snr: Array) -> tuple[Array, Array, Array, Array] | None:
        """The walks, rows, parts and covariance of one time stamp."""
        count, first, second = len(self.data.stations), self.data.first[own], self.data.second[own]
        place, strength = np.full((count, count), -1), np.zeros(count)
        place[first, second] = place[second, first] = np.arange(len(own))
        np.add.at(strength, np.r_[first, second], np.tile(np.log(snr), 2))
        stations = np.argsort(-strength, kind="stable")[: np.count_nonzero(strength)].tolist()
        hubs = stations[: 2 * (len(stations) > _MOST_STATIONS_IN_FULL)]
        others = itertools.combinations(stations[len(hubs) :], 4 - len(hubs))
        walks = (
            np.reshape([(*hubs, *each) for each in others], (-1, 4))
            .astype(int)[:, _ORDERS]
            .reshape(-1, 4)
        )
        places = place[walks[:, [0, 2, 2, 0]], walks[:, [1, 1, 3, 3]]]
        whole = np.all(places >= 0, axis=1)
        if not whole.any():
            return None
        walks, rows = walks[whole], own[places[whole]]
        slopes, turned = (
            _traces(self._oriented(self._vis, walks, rows))[1],
            self._turned(walks, rows),
        )
        slopes = np.where(turned, slopes.swapaxes(2, 3), slopes) * self._sigma[rows]
        # By the real and the imaginary part of each product's noise, in sigmas.
        design = np.zeros((len(walks), len(own), 2, 2, 2), complex)
        by_parts = np.stack([slopes, np.where(turned, -1j, 1j) * slopes], axis=-1)
        design[np.arange(len(walks))[:, None], places[whole]] = by_parts
        design = np.vstack([each.reshape(len(walks), -1) for each in (design.real, design.imag)])
        kept = _independent(design)
        which = kept % len(walks)
        return walks[which], rows[which], kept >= len(walks), design[kept] @ design[kept].T


def _traces(matrices: Array) -> tuple[Array, Array]:
    """Of V_ab, V_cb, V_cd and V_ad as (trace, 4, 2, 2); and the derivative by each element."""
    a, b, c, d = matrices.swapaxes(0, 1)
    b, d = np.linalg.inv(b), np.linalg.inv(d)
    slopes = np.stack([b @ c @ d, -b @ c @ d @ a @ b, d @ a @ b, -d @ a @ b @ c @ d], axis=1)
    return np.trace(a @ b @ c @ d, axis1=1, axis2=2) / 2, slopes.swapaxes(2, 3) / 2


def _independent(design: Array) -> Array:
    variance, left, kept = np.sum(design**2, axis=1), design.copy(), []
    while len(fresh := np.flatnonzero(np.sum(left**2, axis=1) > _LEAST_NEW * variance)):
        kept.append(best := fresh[variance[fresh].argmin()])
        left -= np.outer(left @ left[best] / (left[best] @ left[best]), left[best])
    return np.array(kept, int)
