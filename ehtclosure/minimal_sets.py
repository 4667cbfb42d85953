"""Minimal complete sets of closure quantities for one time stamp, as design matrices.

`array` and `sigma` are as in `ehtclosure.matrices`, and `kind` is ``"phase"`` or ``"amplitude"``.
With its covariance every such set gives the same χ²; the choice matters only if that is ignored.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ehtclosure._core.arrays import Array
from ehtclosure._core.closures.sets import build_closure_set
from ehtclosure._core.closures.snapshot import (
    baseline_pairs,
    checked_spread,
    gain_design,
    maximal_design,
    sign_of,
    station_count,
    walk_design,
)
from ehtclosure._core.closures.walks import first_independent, short_length
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE
from ehtclosure._errors import InputError

__all__ = [
    "by_reduction",
    "by_reference",
    "by_ring",
    "by_stages",
    "by_svd",
    "count",
    "independence",
    "most_independent",
]

_MOST_SUBSETS = 1_000_000
_EXCHANGES, _EXCHANGE_WORK = 1500, 3e7
_TEMPERATURE = 0.25  # in log λ


def by_reference(stations: int, reference: int = 0) -> Array:
    """All triangles that contain the station numbered `reference`."""
    pairs = baseline_pairs(station_count(stations, 3))
    if reference not in range(stations):
        raise InputError(f"unknown reference station {reference!r}; they are 0 to {stations - 1}")
    others = pairs[(pairs != reference).all(axis=1)]
    return walk_design(pairs, np.insert(others, 0, reference, axis=1), PHASE)


def by_ring(stations: int, order: Sequence[int] | None = None) -> Array:
    """One quadrangle for each two disjoint pairs of neighbours on a ring, in the given `order`.

    Baselines between neighbours appear only once, so the weakest belong there.
    """
    pairs = baseline_pairs(station_count(stations, 4))
    if order is not None and sorted(order) != list(range(stations)):
        raise InputError(f"order must name each station from 0 to {stations - 1} once")
    ring = np.arange(stations) if order is None else np.array(order)
    gap = pairs[:, 1] - pairs[:, 0]
    apart = pairs[(gap > 1) & (gap < stations - 1)]
    return walk_design(pairs, ring[np.c_[apart, apart + 1] % stations], AMPLITUDE)


def by_stages(stations: int) -> Array:
    """Quadrangles built up station by station, so that the set for N contains that for N − 1."""
    pairs = baseline_pairs(station_count(stations, 4))
    last = stations - 1
    walks = [
        (new, other, other - 1 if other > new + 1 else last - 1, last)
        for new in range(stations - 3)
        for other in range(new + 1, last)
    ]
    walks[-2:] = walks[-1], walks[-2]  # the paper's order for four stations
    return walk_design(pairs, walks, AMPLITUDE)


def by_reduction(array: ArrayLike, kind: str, sigma: ArrayLike = 1.0) -> Array:
    """The least noisy triangles or quadrangles, and longer loops where those do not span all."""
    sign = sign_of(kind)
    pairs = baseline_pairs(array, short_length(sign))
    ones = np.ones(len(pairs))
    spread = checked_spread(sigma, len(pairs), "sigma")
    data = Visibilities.from_arrays(ones, pairs[:, 0], pairs[:, 1], ones, spread)
    return _not_empty(build_closure_set(data, sign).design.toarray())


def by_svd(array: ArrayLike, kind: str) -> Array:
    """Orthonormal rows that no gain affects. They are not whole numbers: unwrap phases first."""
    sign = sign_of(kind)
    gains = gain_design(baseline_pairs(array, short_length(sign)), sign)
    return _not_empty(linalg.null_space(gains.T).T)


def independence(design: ArrayLike, sigma: ArrayLike = 1.0) -> float:
    """λ, the determinant of the set's correlation matrix: 1 if uncorrelated, 0 if redundant."""
    matrix = np.asarray(design, dtype=float)
    if np.linalg.matrix_rank(matrix) < len(matrix):
        return 0.0
    scaled = matrix * checked_spread(sigma, matrix.shape[1], "sigma")
    return float(np.prod(linalg.svdvals(scaled / np.linalg.norm(scaled, axis=1)[:, None]) ** 2))


def most_independent(array: ArrayLike, kind: str, sigma: ArrayLike = 1.0) -> Array:
    """A minimal set of high λ for these baseline errors.

    The least noisy set is at least as good as any by reference station or ring. A seeded search
    of exchanges then looks for better ones, such as the balanced sets that win at uniform S/N.
    """
    sign = sign_of(kind)
    pairs = baseline_pairs(array, short_length(sign))
    spread = checked_spread(sigma, len(pairs), "sigma")
    short = maximal_design(pairs, sign)
    short = short[np.argsort(short**2 @ spread**2, kind="stable")]
    candidates = np.vstack([short, by_reduction(pairs, kind, spread)])
    chosen = np.flatnonzero(first_independent(candidates[None].copy())[0])
    log_variance = np.log(candidates**2 @ spread**2)
    # Swapping member j for candidate c multiplies the covariance's determinant by mix[c, j]².
    mix = candidates @ np.linalg.pinv(candidates[chosen])
    rng = np.random.default_rng(0)
    best, log_gain, best_gain = chosen.copy(), 0.0, 1e-9
    for _ in range(min(_EXCHANGES, int(_EXCHANGE_WORK / mix.size))):
        possible = np.abs(mix) > 1e-9
        possible[chosen] = possible[len(short) :] = False
        entering, leaving = np.nonzero(possible)
        if not len(entering):
            break
        gains = np.log(mix[possible] ** 2) + log_variance[chosen[leaving]] - log_variance[entering]
        move = np.argmax(gains + _TEMPERATURE * rng.gumbel(size=len(gains)))
        new, place = entering[move], leaving[move]
        mix -= np.outer(
            mix[:, place], (mix[new] - (np.arange(len(chosen)) == place)) / mix[new, place]
        )
        chosen[place], log_gain = new, log_gain + gains[move]
        if log_gain > best_gain:
            best, best_gain = chosen.copy(), log_gain
    return candidates[np.sort(best)]


def count(stations: int, kind: str, *, balanced: bool = False) -> int:
    """How many minimal sets a complete array has; or how many use every baseline equally often."""
    sign = sign_of(kind)
    too_many = InputError(f"{stations} stations have too many minimal {kind} sets to enumerate")
    if station_count(stations, short_length(sign)) > 10:
        raise too_many
    maximal = maximal_design(baseline_pairs(stations), sign)
    coordinates = maximal @ np.linalg.pinv(by_reduction(stations, kind))
    total, size = coordinates.shape
    if math.comb(total, size) > _MOST_SUBSETS:
        raise too_many
    subsets, found = itertools.combinations(range(total), size), 0
    while len(batch := np.array(list(itertools.islice(subsets, 20_000)))):
        if balanced:
            batch = batch[np.ptp(np.abs(maximal)[batch].sum(axis=1), axis=1) == 0]
        found += int(np.sum(np.abs(np.linalg.det(coordinates[batch])) > 1e-6))
    return found


def _not_empty(design: Array) -> Array:
    if not len(design):
        raise InputError("too few baselines: they close no loop that is free of gains")
    return design
