"""Single triangles and quadrangles through time, and the choice of those worth a look."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array, label_rows, value_per_label, wrap
from ehtclosure._core.closures.walks import BaselineLookup, short_length, short_walks
from ehtclosure._core.data.calibrated import Calibrated
from ehtclosure._core.data.sites import site_labels
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import PHASE

# A choice among this many walks, on this many rows, takes under a second on any array.
_MOST_WALKS, _MOST_ROWS = 3000, 10_000
_FINEST = 0.1  # radians or e-folds; the eye sees no smaller error, so it earns nothing more
_REPEATED = 0.3  # what a score keeps for each baseline that an earlier choice has shown
_TWIN = 1e-3  # and if that choice was the same loop, through other dishes of the same sites


@dataclass(frozen=True, eq=False)
class ClosureSeries:
    """One closure at each time stamp that has it. `models` are (draw, time stamp)."""

    time: Array
    value: Array
    error: Array
    models: Array

    @classmethod
    def of(cls, fit: Calibrated, walk: Sequence[int], sign: int) -> ClosureSeries:
        fit = fit.select(np.isin(fit.data.first, walk) & np.isin(fit.data.second, walk))
        if not len(data := fit.data):
            return cls(data.time, data.time, data.time, fit.models.real)
        rows, signs = (each[:, 0] for each in _legs(data, np.array([walk]), sign))
        whole = (rows >= 0).all(axis=1)
        rows, signs = rows[whole], signs[whole]
        return cls(
            value_per_label(data.stamp, data.time)[whole],
            _closed(data.vis, rows, signs, sign),
            np.sqrt(np.sum(data.snr[rows] ** -2, axis=1)),
            _closed(fit.models, rows, signs, sign),
        )


def telling_walks(data: Visibilities, sign: int, count: int) -> list[tuple[int, ...]]:
    """The triangles or quadrangles that differ most from a point source's, on varied baselines."""
    data, site = Calibrated.raw(data).thinned(_MOST_ROWS).data, site_labels(data)
    walks = _candidates(np.flatnonzero(data.observing), sign)
    scores = np.concatenate(
        [_scores(data, batch, sign) for batch in np.array_split(walks, 1 + len(walks) // 200)]
    )
    # These cancel for any source, so they are shown only if there is nothing else.
    scores[(site[walks] == np.roll(site[walks], 2, axis=1)).any(axis=1)] *= _TWIN**3
    # The stations of one site see the same, so their baselines count as repeats of each other.
    legs = [[frozenset(pair) for pair in zip(w, np.roll(w, -1), strict=True)] for w in site[walks]]
    shown, chosen = Counter[frozenset[int]](), list[int]()
    while len(chosen) < count and scores.any():
        repeats = np.array([sum(shown[leg] for leg in each) for each in legs])
        chosen.append(best := int(np.argmax(scores * _REPEATED**repeats)))
        shown.update(legs[best])
        scores[[set(each) == set(legs[best]) for each in legs]] *= _TWIN
        scores[best] = 0
    return [tuple(walk) for walk in walks[chosen].tolist()]


def _candidates(stations: Array, sign: int) -> Array:
    length = short_length(sign)
    if len(stations) < length:
        return np.empty((0, length), int)
    if math.comb(len(stations), length) * (1 if sign == PHASE else 3) <= _MOST_WALKS:
        return stations[short_walks(len(stations), sign)]
    return np.random.default_rng(0).permuted(np.tile(stations, (_MOST_WALKS, 1)), axis=1)[
        :, :length
    ]


def _scores(data: Visibilities, walks: Array, sign: int) -> Array:
    """From the χ² of a point source, so that a long series beats a few striking points.

    It is above zero for any walk that was ever measured.
    """
    if not len(walks):
        return np.zeros(0)
    rows, signs = _legs(data, walks, sign)
    variance = _FINEST**2 + np.sum(data.snr[rows] ** -2, axis=2)
    chi2 = (_closed(data.vis, rows, signs, sign) ** 2 + 1e-9) / variance
    return np.sum(np.log1p(chi2) * (rows >= 0).all(axis=2), axis=0)


def _legs(data: Visibilities, walks: Array, sign: int) -> tuple[Array, Array]:
    """Rows and their signs as (time stamp, walk, leg), with −1 for a missing row."""
    # Numbered afresh, since the lookup grows as the square of the stations.
    labels = label_rows(np.concatenate([data.first, data.second, walks.ravel()]))
    first, second, own = np.split(labels, [len(data), 2 * len(data)])
    lookup = BaselineLookup(data.stamp, first, second, np.arange(len(data)), labels.max() + 1)
    return lookup.legs(own.reshape(walks.shape), sign)


def _closed(vis: Array, rows: Array, signs: Array, sign: int) -> Array:
    if sign == PHASE:
        return wrap(np.sum(np.angle(vis)[..., rows] * signs, axis=-1))
    return np.sum(np.log(np.maximum(np.abs(vis), 1e-100))[..., rows] * signs, axis=-1)
