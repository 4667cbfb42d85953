"""Closure quantities as closed walks through stations, and the choice of independent ones.

The walk (a, b, c) is the closure phase φ_ab + φ_bc + φ_ca. For log amplitudes the signs
alternate: (a, b, c, d) is a_ab − a_bc + a_cd − a_da, as in ehtim. Longer walks follow suit.
"""

from __future__ import annotations

import functools
import itertools

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.graph import PHASE

_ROUNDING = 1e-9  # coefficients are small rationals


def short_length(sign: int) -> int:
    return 3 if sign == PHASE else 4


@functools.lru_cache(maxsize=64)
def short_walks(stations: int, sign: int, hubs: int | None = None) -> Array:
    """All triangles or quadrangles; or those with all but two stations among the first `hubs`."""
    length = short_length(sign)
    walks = np.array(
        [
            (*lead, *rest)
            for lead in itertools.combinations(range(hubs or stations), length - 2)
            for rest in itertools.combinations(range(lead[-1] + 1, stations), 2)
        ],
        dtype=np.intp,
    ).reshape(-1, length)
    if sign != PHASE:
        walks = walks[:, [[0, 1, 3, 2], [0, 1, 2, 3], [0, 2, 1, 3]]].reshape(-1, length)
    walks.flags.writeable = False
    return walks


class BaselineLookup:
    """The row of the baseline between any two stations, in each of several groups."""

    def __init__(
        self, group: Array, first: Array, second: Array, row: Array, stations: int
    ) -> None:
        self._row = np.full((group.max() + 1, stations, stations), -1)
        self._row[group, first, second] = row
        self._row = np.maximum(self._row, self._row.transpose(0, 2, 1))
        self._direction = np.full(self._row.shape, -1)
        kept = self._row[group, first, second] == row
        self._direction[group[kept], first[kept], second[kept]] = 1

    def legs(self, walks: Array, sign: int) -> tuple[Array, Array]:
        """As (group, walk, leg): each leg's row, or −1 if it is missing, and its coefficient."""
        start, stop = walks, np.roll(walks, -1, axis=1)
        rows = self._row[:, start, stop]
        if sign == PHASE:
            return rows, self._direction[:, start, stop]
        return rows, np.broadcast_to((-1) ** np.arange(walks.shape[1]), rows.shape)


def first_independent(candidates: Array) -> tuple[Array, Array]:
    """Gaussian elimination that keeps the earliest rows, on each matrix of a stack, in place.

    Returns masks of the rows kept and of the columns they pivot on.
    """
    alive = np.asarray(candidates.any(axis=2))
    kept, pivots = np.zeros_like(alive), np.zeros(candidates.shape[::2], dtype=bool)
    while len(active := np.flatnonzero(alive.any(axis=1))):
        row = alive[active].argmax(axis=1)
        leading = candidates[active, row]
        column = np.abs(leading).argmax(axis=1)
        leading /= leading[np.arange(len(active)), column, None]
        kept[active, row], pivots[active, column] = True, True
        factors = candidates[active, :, column]
        which, rows = np.nonzero(factors)
        reduced = candidates[active[which], rows] - factors[which, rows, None] * leading[which]
        reduced[np.abs(reduced) < _ROUNDING] = 0.0
        candidates[active[which], rows] = reduced
        alive[active[which], rows] = reduced.any(axis=1)
    return kept, pivots


def trace(first: Array, second: Array, coefficients: Array, sign: int) -> list[int]:
    """The walk of one loop, given its baselines and their whole coefficients."""
    legs = [
        (int(a), int(b), coefficient > 0)
        for a, b, coefficient in zip(first, second, coefficients, strict=True)
        for _ in range(round(abs(coefficient)))
    ]
    walk = [next(a for a, _, positive in legs if positive)]
    while legs:
        for k, (a, b, positive) in enumerate(legs):
            if sign == PHASE:
                fits = walk[-1] == (a if positive else b)
            else:
                fits = walk[-1] in (a, b) and positive == (len(walk) % 2 == 1)
            if fits:
                walk.append(a + b - walk[-1])
                del legs[k]
                break
        else:
            raise ValueError("the baselines do not form one loop")
    return walk[:-1]
