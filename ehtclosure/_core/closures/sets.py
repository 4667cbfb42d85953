"""Explicit closure quantities of a whole observation, with their covariance.

At each time stamp, triangles or quadrangles are taken in order of rising variance wherever they
add a degree of freedom. That minimises the product of the variances, which makes the set as nearly
uncorrelated as any that spans the same whole-number combinations. Longer loops fill what is left.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from ehtclosure._core.arrays import LOG_TWO_PI, Array, wrap
from ehtclosure._core.closures.walks import (
    BaselineLookup,
    first_independent,
    short_length,
    short_walks,
    trace,
)
from ehtclosure._core.data.power import floored_power
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE, GainGraph
from ehtclosure._core.gains.loops import Loops
from ehtclosure._errors import InputError

# With more stations than this, only walks through the three most sensitive are tried.
_MOST_STATIONS_IN_FULL = {PHASE: 25, AMPLITUDE: 12}
_HUBS = 3
_BATCH_ELEMENTS = 4_000_000
_LARGEST_MAXIMAL_SET = 5_000_000

WalkFilter = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class ClosureSet:
    """Rows of `design` map baselines to closures; `walks` are the stations of each."""

    data: Visibilities
    sign: int
    design: sparse.csr_array
    walks: list[list[int]]

    @property
    def first_rows(self) -> Array:
        """One data row of each closure."""
        return self.design.indices[self.design.indptr[:-1]]

    def values(self, vis: Array) -> Array:
        if self.sign == PHASE:
            return wrap(self.design @ np.angle(vis))
        return self.design @ (0.5 * np.log(floored_power(vis)[0]))

    def residuals(self, model: Array | None) -> Array:
        """Data minus model; without a model, the data's own values."""
        difference = self.values(self.data.vis) - (0 if model is None else self.values(model))
        return wrap(difference) if self.sign == PHASE else difference

    def covariance(self, extra_variance: float = 0.0) -> sparse.csr_array:
        variance = sparse.diags_array(self.data.snr**-2 + extra_variance)
        return sparse.csr_array(self.design @ variance @ self.design.T)

    def whiten(self, model: Array | None) -> Array:
        return self._whitened(model, 0.0)[0]

    def log_likelihood(self, model: Array | None, extra_variance: float) -> float:
        whitened, diagonal = self._whitened(model, extra_variance)
        return float(-0.5 * np.sum(whitened**2 + LOG_TWO_PI) - np.log(diagonal).sum())

    def _whitened(self, model: Array | None, extra_variance: float) -> tuple[Array, Array]:
        lower = sparse.coo_array(sparse.tril(self.covariance(extra_variance)))
        depth = int((lower.row - lower.col).max())
        band = np.zeros((depth + 1, lower.shape[0]))
        band[lower.row - lower.col, lower.col] = lower.data
        factor = linalg.cholesky_banded(band, lower=True)
        return linalg.solve_banded((depth, 0), factor, self.residuals(model)), factor[0]


def build_closure_set(
    data: Visibilities, sign: int, reference: int | None = None, only: WalkFilter | None = None
) -> ClosureSet:
    """A complete, independent set; with `only`, an independent set of the short walks it accepts.

    Walks through the station `reference` are preferred to all others.
    """
    graph = GainGraph(data)
    loops = Loops(graph, sign, data.snr**2, np.full(len(data.stations), np.inf))
    # A loop is fixed by its coefficients on the chords, so those serve as its coordinates.
    chords = loops.chords[np.argsort(data.stamp[loops.chords], kind="stable")]
    dof = np.bincount(data.stamp[chords], minlength=data.stamp.max() + 1)
    first_chord = np.cumsum(dof) - dof
    coordinate = np.full(len(data), -1)
    coordinate[chords] = np.arange(len(chords)) - first_chord[data.stamp[chords]]
    spanned = np.zeros(len(data), dtype=bool)

    found = []
    variance = data.snr**-2
    hubs = None if only else _HUBS
    for stamps, walks, rows, coefficients in _candidates(data, graph, sign, dof, reference, hubs):
        allowed = (rows >= 0).all(axis=2) & (only(walks) if only else True)
        bypasses = (walks != reference).all(axis=2)
        order = np.lexsort((variance[rows].sum(axis=2), bypasses), axis=1)
        group, place = np.nonzero(np.take_along_axis(allowed, order, axis=1))
        walk = order[group, place]
        # The extra last column soaks up the legs that are no chords.
        matrix = np.zeros((*allowed.shape, dof[stamps].max() + 1))
        columns = coordinate[rows[group, walk]]
        matrix[group[:, None], place[:, None], columns] = coefficients[group, walk]
        kept, pivots = first_independent(matrix[:, :, :-1])
        group, place = np.nonzero(kept)
        found.append([each[group, order[group, place]] for each in (walks, rows, coefficients)])
        group, column = np.nonzero(pivots)
        spanned[chords[first_chord[stamps[group]] + column]] = True

    design, walk_list = _short_design(found, len(data), sign)
    if not only and len(unspanned := np.flatnonzero(~spanned[loops.chords])):
        long_design, long_walks = _long_loops(loops, unspanned, data, sign)
        design, walk_list = (
            sparse.vstack([design, long_design], format="csr"),
            walk_list + long_walks,
        )
    return _in_time_order(ClosureSet(data, sign, design, walk_list))


def build_maximal_set(data: Visibilities, sign: int) -> ClosureSet:
    """Every triangle or quadrangle."""
    graph = GainGraph(data)
    sizes = np.bincount(graph.group).astype(float)
    count = sizes * (sizes - 1) * (sizes - 2) * (1 / 6 if sign == PHASE else (sizes - 3) / 8)
    if count.sum() > _LARGEST_MAXIMAL_SET:
        raise InputError(
            f"the maximal set, of up to {count.sum():.3g} closures, is too large to list"
        )
    found = []
    for _, *candidates in _candidates(data, graph, sign, np.ones(len(sizes), int), None, None):
        complete = (candidates[1] >= 0).all(axis=2)
        found.append([each[complete] for each in candidates])
    return _in_time_order(ClosureSet(data, sign, *_short_design(found, len(data), sign)))


def _candidates(
    data: Visibilities,
    graph: GainGraph,
    sign: int,
    dof: Array,
    reference: int | None,
    hubs: int | None,
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Batches of time stamps, and as (stamp, walk, leg) their stations, rows and coefficients."""
    sizes = np.bincount(graph.group)
    starts = np.cumsum(sizes) - sizes
    strength = np.bincount(np.r_[graph.first, graph.second], np.tile(data.snr**2, 2))
    strength[graph.station == reference] = np.inf
    ranked = np.lexsort((-strength, graph.group))
    rank = np.argsort(ranked) - starts[graph.group]
    for size in np.unique(sizes[(dof > 0) & (sizes >= short_length(sign))]).tolist():
        walks = short_walks(size, sign, hubs if size > _MOST_STATIONS_IN_FULL[sign] else None)
        alike = np.flatnonzero((sizes == size) & (dof > 0))
        step = max(1, _BATCH_ELEMENTS // (len(walks) * dof[alike].max()))
        for start in range(0, len(alike), step):
            stamps = alike[start : start + step]
            rows = np.flatnonzero(np.isin(data.stamp, stamps))
            group = np.searchsorted(stamps, data.stamp[rows])
            ends = rank[graph.first[rows]], rank[graph.second[rows]]
            stations = graph.station[ranked[starts[stamps, None, None] + walks]]
            yield stamps, stations, *BaselineLookup(group, *ends, rows, size).legs(walks, sign)


def _short_design(
    found: list[list[Array]], row_count: int, sign: int
) -> tuple[sparse.csr_array, list[list[int]]]:
    length = short_length(sign)
    empty = [np.empty((0, length), dtype=np.intp)] * 3
    walks, rows, coefficients = map(np.concatenate, zip(empty, *found, strict=True))
    entries = coefficients.ravel().astype(float), rows.ravel(), length * np.arange(len(rows) + 1)
    return sparse.csr_array(entries, shape=(len(rows), row_count)), walks.tolist()


def _long_loops(
    loops: Loops, chosen: Array, data: Visibilities, sign: int
) -> tuple[sparse.csr_array, list[list[int]]]:
    identity = sparse.eye_array(len(data), format="csr")
    design = sparse.csr_array(
        identity[loops.chords[chosen]] - loops.paths[chosen] @ identity[loops.basis]
    )
    walks = []
    for start, stop in zip(design.indptr[:-1], design.indptr[1:], strict=True):
        rows, coefficients = design.indices[start:stop], design.data[start:stop]
        coefficients /= np.abs(coefficients).min()  # a bridge between odd loops is crossed twice
        walks.append(trace(data.first[rows], data.second[rows], coefficients, sign))
    return design, walks


def _in_time_order(closures: ClosureSet) -> ClosureSet:
    order = np.argsort(closures.data.stamp[closures.first_rows], kind="stable")
    walks = [closures.walks[k] for k in order]
    return ClosureSet(closures.data, closures.sign, closures.design[order], walks)
