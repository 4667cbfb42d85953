"""Turn parts of the data onto each other, so that averaging them loses no signal.

Parts are channels, IFs, hands or time stamps. Where they differ by station phases, that is a gain
error, and taking it out changes no closure. The phases are fitted over whole intervals, so parts
too weak to judge one sample at a time are judged on their averages.

Phases fitted to noise would always win some power. So a station is turned only if, before any fit,
the products of its parts lie significantly off the positive real axis. The noise is measured from
what the fit leaves, so wrong weights do not mislead that test.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.special import chdtri

from ehtclosure._core.arrays import Array

_ROUNDS = 3
_CHANCE = 1e-5  # of turning a station for nothing
_BATCH_ELEMENTS = 4_000_000


def station_turns(
    vis: Array, weight: Array, ends: tuple[Array, Array], interval: Array, least_loss: float
) -> Array:
    """Unit factors as (interval, station, part): exactly 1 wherever no turn is needed.

    `vis` and `weight` are (row, part), finite, and of zero weight where there is nothing. A station
    needs a turn if its baselines would lose over `least_loss` of their amplitude.
    """
    first, second = ends
    count, intervals = int(max(first.max(), second.max())) + 1, int(interval.max()) + 1
    # A row with one part, as on a station with one hand, says nothing of how the parts differ.
    weight = weight * ((first != second) & (np.count_nonzero(weight, axis=1) > 1))[:, None]
    if not weight.any():
        return np.ones((intervals, count, vis.shape[1]), vis.dtype)
    weighted, total = vis * weight, np.maximum(weight.sum(axis=1, dtype=float), 1e-300)
    scale = 1 / total.max()  # keeps products within single precision
    cell = (interval * count + first) * count + second
    cells, index = np.unique(cell, return_inverse=True)
    gather = sparse.csr_array((np.ones(len(cell), weight.dtype), (index, np.arange(len(cell)))))

    def per_station(values: Array) -> Array:
        sums = (np.bincount(interval * count + end, values, intervals * count) for end in ends)
        return np.add(*sums).reshape(intervals, count)

    strongest = per_station(np.sum(np.abs(weighted * vis), axis=1)).argmax(axis=1)
    present = weight > 0
    middle = np.abs(np.arange(vis.shape[1]) - (present.sum(axis=1).max() - 1) // 2)
    anchor = np.where(present, middle, np.inf).argmin(axis=1)
    others = np.take_along_axis(weighted, anchor[:, None], axis=1) * scale
    for _ in range(_ROUNDS):
        products = gather @ (weighted * scale * others.conj())
        turns = _leading_phases(products, cells, (intervals, count), strongest).astype(vis.dtype)
        turned = turned_by(weighted, turns, ends, interval)
        summed = turned.sum(axis=1, dtype=complex)
        others = ((summed[:, None] - turned) * scale).astype(vis.dtype)
    before, after = (
        np.abs(weighted.sum(axis=1, dtype=complex)) ** 2 / total,
        np.abs(summed) ** 2 / total,
    )
    scatter = np.sum(
        np.abs(turned_by(vis, turns, ends, interval) - (summed / total)[:, None]) ** 2 * weight
    )
    spare = np.maximum(present.sum(axis=1) - 1, 0)
    fitted = np.zeros(intervals * count)
    for end in ends:
        np.maximum.at(fitted, interval * count + end, spare)
    noise = scatter / max(2 * spare.sum() - fitted.sum(), 1)
    won, power = per_station(after - before), per_station(after)
    # Each pair of parts enters twice, hence the halves.
    strays, terms = (
        each[index] / np.bincount(index)[index] for each in _strays(weighted, weight, gather)
    )
    needed = per_station(strays) / 2 > noise * chdtri(np.maximum(per_station(terms), 1), _CHANCE)
    needed &= won > (1 - (1 - least_loss) ** 2) * power
    return np.where(needed[..., None], turns, 1)


def turned_by(vis: Array, turns: Array, ends: tuple[Array, Array], interval: Array) -> Array:
    return vis * turns[interval, ends[0]].conj() * turns[interval, ends[1]]


def _strays(weighted: Array, weight: Array, gather: sparse.csr_array) -> tuple[Array, Array]:
    """For each baseline and interval: a χ² of each part against the others, and how many count."""
    others = weighted.sum(axis=1, keepdims=True, dtype=complex) - weighted
    products, variance = (
        gather @ (weighted * others.conj()),
        gather @ (weight * np.abs(others) ** 2),
    )
    distance = products.imag**2 + np.minimum(products.real, 0) ** 2
    return np.sum(distance / np.maximum(variance, 1e-300), axis=1), np.sum(variance > 0, axis=1)


def _leading_phases(
    products: Array, cells: Array, shape: tuple[int, int], strongest: Array
) -> Array:
    """The station phases that best explain each part's products, relative to the strongest."""
    (intervals, count), parts = shape, products.shape[1]
    interval, first, second = np.unravel_index(cells, (intervals, count, count))
    turns = np.empty((intervals, count, parts), complex)
    step = max(1, _BATCH_ELEMENTS // (parts * count**2))
    for start in range(0, intervals, step):
        stop = min(start + step, intervals)
        rows = slice(*np.searchsorted(interval, [start, stop]))
        matrix = np.zeros((stop - start, parts, count, count), complex)
        matrix[interval[rows] - start, :, first[rows], second[rows]] = products[rows]
        matrix += matrix.conj().swapaxes(2, 3)
        # Scaled by each station's weight, so that weak stations come out as well as strong ones.
        root = np.maximum(np.abs(matrix).sum(axis=3), 1e-300) ** -0.5
        matrix = matrix * root[..., None] * root[..., None, :]
        # The faint link to the strongest station fixes the phase of a part that stands apart.
        each, chosen = np.arange(stop - start), strongest[start:stop]
        matrix[each, :, chosen, :] += 1e-9
        matrix[each, :, :, chosen] += 1e-9
        vectors = np.linalg.eigh(matrix)[1][..., -1]
        vectors = vectors * vectors[each, :, chosen][..., None].conj()
        turns[start:stop] = np.exp(1j * np.angle(vectors)).swapaxes(1, 2)
    return turns
