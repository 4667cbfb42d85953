"""Solved gains, carried to rows that they were not solved on."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array


def nearest_gains(
    gains: pd.DataFrame, time: Array, scan: Array, station: Array
) -> tuple[Array, Array]:
    """Each row's gain, from its station's nearest solution, and whether that is in its own scan.

    A solution in the row's scan comes before any nearer one outside it. A station that was never
    solved keeps a gain of 1.
    """
    values, own_scan = np.ones(len(time), complex), np.zeros(len(time), dtype=bool)
    order = np.argsort(time, kind="stable")
    names, index = np.unique(station, return_inverse=True)
    solved_names = gains["station"].str.casefold()
    for number, name in enumerate(names):
        solved = gains[solved_names == str(name).casefold()].sort_values("time")
        if solved.empty:
            continue
        rows, when = np.flatnonzero(index == number), solved["time"].to_numpy()
        sides = _neighbours(time[order], when)
        closest = np.abs(time[order][sides] - when).argmin(axis=0)
        solved_scan = scan[order][sides[closest, np.arange(len(when))]]
        sides = _neighbours(when, time[rows])
        elsewhere = solved_scan[sides] != scan[rows]
        best = (
            np.lexsort((np.abs(when[sides] - time[rows]), elsewhere), axis=0)[0],
            np.arange(len(rows)),
        )
        values[rows] = (solved["amp"] * np.exp(1j * solved["phase"])).to_numpy()[sides[best]]
        own_scan[rows] = ~elsewhere[best]
    return values, own_scan


def _neighbours(ordered: Array, wanted: Array) -> Array:
    after = np.searchsorted(ordered, wanted)
    return np.clip([after - 1, after], 0, len(ordered) - 1)


def row_gains(gains: pd.DataFrame, time: Array, scan: Array, ends: Any) -> tuple[Array, Array]:
    """g_i g_j* for rows with these two arrays of station names, and whether both were solved."""
    (one, solved), (other, also) = (nearest_gains(gains, time, scan, names) for names in ends)
    return one * other.conj(), solved & also
