"""Stations that recorded R as L and L as R.

On their baselines Stokes I lies in the cross-hands, which no polarisation or leakage makes
stronger than the parallel hands throughout.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ehtclosure._core.arrays import Array, mean_per_label
from ehtclosure._core.data.correlations import PLACES, Correlations
from ehtclosure._core.data.visibilities import Visibilities

# The contrast is +1 for Stokes I alone, −1 with swapped hands, and 0 for noise or mixed feeds.
_SWAPPED_CONTRAST = -0.2
_SIGMAS = 5.0


def swapped_stations(data: Visibilities, power: Array) -> Array:
    """A mask of the stations. `power` is (S/N)² as (row, hand, hand), and 0 where it is missing."""
    parallel = _mean_of_present(power[:, [0, 1], [0, 1]])
    crossed = _mean_of_present(power[:, [0, 1], [1, 0]])
    rows = (parallel > 0) & (crossed > 0) & (data.first != data.second)
    contrast = (parallel - crossed)[rows] / (parallel + crossed)[rows]
    first, second = data.first[rows], data.second[rows]
    swapped = np.zeros(len(data.stations), dtype=bool)
    for _ in data.stations:
        mended = np.where(swapped[first] == swapped[second], contrast, -contrast)
        owns = ((first == k) | (second == k) for k in range(len(swapped)))
        scores = [_evidence(mended[own], (first + second)[own]) for own in owns]
        if max(scores) < _SIGMAS:
            break
        swapped[np.argmax(scores)] ^= True
    return swapped


def with_hands_exchanged(hands: Correlations, first: Array, second: Array) -> Correlations:
    """`first` and `second` mark the rows in which that station is swapped."""
    rows = np.arange(len(first))[:, None, None]
    first_hand = np.array([[0], [1]]) ^ first[:, None, None]
    second_hand = np.array([0, 1]) ^ second[:, None, None]
    cells = rows, first_hand, second_hand
    return replace(hands, vis=hands.vis[cells], weight=hands.weight[cells])


def exchanged(
    measured: Mapping[str, tuple[Array, Array]], first: Array, second: Array
) -> dict[str, tuple[Array, Array]]:
    """The same for visibilities and sigmas by name, of circular products or Stokes parameters."""
    rows = first | second
    hands = with_hands_exchanged(Correlations.of(measured), first, second)
    products = hands.products()
    with np.errstate(divide="ignore"):
        sigmas = {name: hands.weight[:, *at] ** -0.5 for name, at in PLACES.items()}
    result = {}
    for name, (vis, sigma) in measured.items():
        new, present = products[name]
        new_sigma = np.where(present, sigmas.get(name, sigma), np.nan)
        new = np.where(present, new, np.nan)
        result[name] = np.where(rows, new, vis), np.where(rows, new_sigma, sigma)
    return result


def describe_swapped(names: Sequence[str], band: str) -> str:
    return (
        f"R and L are swapped at {' '.join(names)} in {band}, whose cross-hands hold Stokes I; "
        "they are exchanged back"
    )


def _mean_of_present(power: Array) -> Array:
    return power.sum(axis=1) / np.maximum(np.count_nonzero(power, axis=1), 1)


def _evidence(contrast: Array, baseline: Array) -> float:
    """By how many sigmas one station's contrast is negative; 0 unless most baselines agree."""
    if not len(contrast):
        return 0.0
    by_baseline = mean_per_label(np.unique(baseline, return_inverse=True)[1], contrast)
    if np.median(by_baseline) > _SWAPPED_CONTRAST:
        return 0.0
    return float(-contrast.sum() / np.linalg.norm(contrast))
