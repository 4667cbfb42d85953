"""One time stamp of an array, described by a station count or by a list of baselines."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from ehtclosure._core import units
from ehtclosure._core.arrays import Array
from ehtclosure._core.closures.walks import BaselineLookup, short_length, short_walks
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE
from ehtclosure._errors import InputError, require_known

_LARGEST_MATRIX = 50_000_000
_SIGNS = {"phase": PHASE, "amplitude": AMPLITUDE}


def sign_of(kind: str) -> int:
    require_known(kind, _SIGNS, "kind")
    return _SIGNS[kind]


def station_count(stations: object, fewest: int) -> int:
    count = units.whole(stations, "the number of stations", 0)
    if count < fewest:
        raise InputError(f"too few stations: this needs at least {fewest}, not {count}")
    return count


def check_size(rows: int, columns: int, what: str) -> None:
    if rows * columns > _LARGEST_MATRIX:
        raise InputError(f"{what} is too large to enumerate: {rows:,} rows of {columns:,} entries")


def baseline_pairs(array: ArrayLike, fewest: int = 2) -> Array:
    """Station numbers as (baseline, 2). Names are numbered in sorted order."""
    if np.ndim(array) == 0:
        count = station_count(array, fewest)
        check_size(math.comb(count, 2), count, f"an array of {count} stations")
        return np.column_stack(np.triu_indices(count, 1))
    given = np.asarray(array)
    if given.ndim != 2 or given.shape[1] != 2 or np.any(given[:, 0] == given[:, 1]):
        raise InputError("baselines must be pairs of two different stations")
    names, pairs = np.unique(given, return_inverse=True)
    station_count(len(names), fewest)
    return pairs.reshape(given.shape)


def gain_design(pairs: Array, sign: int) -> Array:
    design = np.zeros((len(pairs), pairs.max() + 1))
    np.put_along_axis(design, pairs, np.array([1.0, sign]), axis=1)
    return design


def walk_design(pairs: Array, walks: ArrayLike, sign: int) -> Array:
    """One row for each walk whose baselines all exist."""
    walks = np.asarray(walks)
    check_size(len(walks), len(pairs), "the set")
    group, number = np.zeros(len(pairs), dtype=np.intp), np.arange(len(pairs))
    lookup = BaselineLookup(group, pairs[:, 0], pairs[:, 1], number, pairs.max() + 1)
    (rows,), (coefficients,) = lookup.legs(walks, sign)
    complete = (rows >= 0).all(axis=1)
    design = np.zeros((complete.sum(), len(pairs)))
    np.put_along_axis(design, rows[complete], coefficients[complete], axis=1)
    return design


def maximal_design(pairs: Array, sign: int) -> Array:
    count = int(pairs.max()) + 1
    size = math.comb(count, short_length(sign)) * (1 if sign == PHASE else 3)
    check_size(size, len(pairs), f"the maximal set of {count} stations")
    return walk_design(pairs, short_walks(count, sign), sign)


def checked_spread(values: ArrayLike, count: int, what: str, *, or_zero: bool = False) -> Array:
    """Standard deviations, one for each of `count` items."""
    spread = np.asarray(values, dtype=float)
    if spread.shape not in ((), (count,)):
        raise InputError(f"{what} has shape {spread.shape}; give one number or {count}")
    if not np.all(np.isfinite(spread) & (spread >= 0 if or_zero else spread > 0)):
        raise InputError(f"{what} must be finite and {'not negative' if or_zero else 'positive'}")
    return np.broadcast_to(spread, (count,))
