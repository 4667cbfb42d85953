"""Closure loops through the strongest baselines, and their inverse covariance.

In each group, the strongest rows that determine the gains form a basis: a spanning forest for
phases, with one odd loop more per part for amplitudes. Every other row, a chord, closes one loop
through it: ψ = r[chords] − B r[basis]. A finite prior is one more row, with residual zero.

With the basis residuals as gain coordinates, the inverse covariance of ψ is

    P = W − W B M⁻¹ Bᵀ W,        M = W_basis + Bᵀ W B.

M is station-sized. No chord outweighs a basis row on its loop, so M stays well conditioned after
diagonal scaling however widely the weights and prior widths range.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ehtclosure._core.arrays import Array, ranges
from ehtclosure._core.gains.graph import GainGraph

_BATCH_ELEMENTS = 2_000_000  # bounds the dense work arrays of the set-up


class Loops:
    """A complete, independent set of loops, factored once.

    Parameters
    ----------
    graph
        The gains and baselines.
    sign
        ``PHASE`` or ``AMPLITUDE``.
    weight
        Inverse variance of each baseline.
    width
        Prior width of each station.
    """

    def __init__(self, graph: GainGraph, sign: int, weight: Array, width: Array) -> None:
        node_width = width[graph.station]
        rows = _Rows(graph, weight, node_width)
        parts = [_factor(batch, sign) for batch in rows.batches()]

        def joined(name: str) -> Array:
            return np.concatenate([getattr(part, name) for part in parts])

        def blocks(name: str) -> sparse.csr_array:
            return _block_diagonal([getattr(part, name) for part in parts])

        chords, basis = joined("chords"), joined("basis")
        self.baseline_count = len(weight)
        self.dof = len(chords)
        # Prior rows all read the zero that is appended to the residuals.
        self.chords = np.minimum(chords, len(weight))
        self.basis = np.minimum(basis, len(weight))
        self.paths = blocks("paths")
        self.precision_diagonal = joined("precision_diagonal")
        self._paths_transposed = self.paths.T
        self._weight = rows.weight[chords]
        self._inverse = blocks("inverse")
        self._node_paths = blocks("node_paths")[np.argsort(joined("nodes"))]

        # Each odd loop in the basis halves a coefficient. Undoing that refers the determinant to
        # loops with whole coefficients, which makes it independent of the basis chosen.
        halvings = sum(part.odd_loops for part in parts)
        if halvings:
            halvings -= graph.gauge(sign, np.isfinite(node_width)).odd_parts
        self.log_det_covariance = float(
            sum(part.log_det for part in parts) - np.log(rows.weight).sum() + np.log(4) * halvings
        )

    def close(self, residual: Array) -> Array:
        """ψ: the sum of the baseline residuals around each loop."""
        padded = np.append(residual, 0.0)
        return padded[self.chords] - self.paths @ padded[self.basis]

    def spread(self, per_loop: Array) -> Array:
        """The transpose of `close`."""
        padded = np.empty(self.baseline_count + 1)
        padded[self.chords] = per_loop
        padded[self.basis] = -(self._paths_transposed @ per_loop)
        return padded[:-1]

    def weigh(self, closure: Array) -> Array:
        """P ψ."""
        return self._weight * (closure - self.paths @ self._basis_shift(closure))

    def gains(self, residual: Array, closure: Array) -> Array:
        """The best linear gains at each node, with zero at one node of each free direction."""
        basis = np.append(residual, 0.0)[self.basis]
        return self._node_paths @ (basis + self._basis_shift(closure))

    def in_a_loop(self) -> Array:
        """A mask of the baselines that some loop passes through."""
        padded = np.ones(self.baseline_count + 1, bool)
        padded[self.basis] = abs(self.paths).sum(axis=0) > 0
        return padded[:-1]

    def row_precision(self) -> Array:
        """The curvature of χ²/2 in each baseline's own residual."""
        weighted = sparse.diags_array(self._weight) @ self.paths
        normal = self._paths_transposed @ weighted
        padded = np.empty(self.baseline_count + 1)
        padded[self.chords] = self.precision_diagonal
        padded[self.basis] = (normal - normal @ self._inverse @ normal).diagonal()
        return padded[:-1]

    def factors(self) -> tuple[Array, sparse.csr_array, sparse.csr_array]:
        """W, B and M⁻¹."""
        return self._weight, self.paths, self._inverse

    def _basis_shift(self, closure: Array) -> Array:
        return self._inverse @ (self._paths_transposed @ (self._weight * closure))


@dataclass(frozen=True)
class _Batch:
    """Groups with equally many stations, padded to (groups, rows); row −1 is padding."""

    row: Array
    first: Array
    second: Array
    weight: Array
    nodes: Array
    calibrated: Array


@dataclass(frozen=True)
class _Factored:
    """The loops of one batch of groups, with their factored covariance."""

    chords: Array
    basis: Array
    nodes: Array
    paths: sparse.csr_array
    node_paths: sparse.csr_array
    inverse: sparse.csr_array
    precision_diagonal: Array
    log_det: float
    odd_loops: int


class _Rows:
    """Baselines followed by prior rows, ranked by weight within each group."""

    def __init__(self, graph: GainGraph, weight: Array, node_width: Array) -> None:
        with_prior = np.flatnonzero((node_width > 0) & np.isfinite(node_width))
        self.weight = np.concatenate([weight, node_width[with_prior] ** -2.0])
        self._first = np.concatenate([graph.first, with_prior])
        self._second = np.concatenate([graph.second, np.full(len(with_prior), -1)])
        self._calibrated = node_width == 0
        _, self._node_start, self._node_count = np.unique(
            graph.group, return_index=True, return_counts=True
        )
        group = np.repeat(np.arange(len(self._node_count)), self._node_count)[self._first]
        # Rounding keeps a tie a tie after gains rescale the data; station names then break it.
        strength = np.round(np.log(self.weight), 8)
        low, high = np.minimum(self._first, self._second), np.maximum(self._first, self._second)
        self._order = np.lexsort((low * graph.size + high, -strength, group))
        self._row_count = np.bincount(group)
        self._row_start = np.cumsum(self._row_count) - self._row_count

    def batches(self) -> Iterator[_Batch]:
        for size in np.unique(self._node_count):
            groups = np.flatnonzero(self._node_count == size)
            per_group = size * max(size, self._row_count[groups].max())
            step = max(1, _BATCH_ELEMENTS // per_group)
            for start in range(0, len(groups), step):
                yield self._batch(groups[start : start + step], size)

    def _batch(self, groups: Array, size: int) -> _Batch:
        counts = self._row_count[groups]
        real = np.arange(counts.max()) < counts[:, None]
        row = np.full(real.shape, -1)
        row[real] = self._order[ranges(self._row_start[groups], counts)]
        offset = self._node_start[groups, None]
        second = self._second[row]
        nodes = offset + np.arange(size)
        # Local node `size` is the ground, a gain fixed at zero.
        return _Batch(
            row=row,
            first=np.where(real, self._first[row] - offset, size),
            second=np.where(real & (second >= 0), second - offset, size),
            weight=np.where(real, self.weight[row], 0.0),
            nodes=nodes,
            calibrated=self._calibrated[nodes],
        )


def _choose_basis(batch: _Batch, sign: int) -> tuple[Array, Array, int]:
    """Kruskal's algorithm on a signed graph, for all groups of a batch at once.

    Throughout, a node's gain is ``node_paths @ basis residuals`` plus or minus the gain of a root
    that is still free. `root` holds that root's number from 1, with the sign, or 0 for none.
    """
    groups, size = batch.nodes.shape
    each = np.arange(groups)
    root = np.zeros((groups, size + 1), dtype=np.int32)
    root[:, :size] = np.where(batch.calibrated, 0, np.arange(1, size + 1))
    first, second = (end + each[:, None] * (size + 1) for end in (batch.first, batch.second))
    node_paths = np.zeros((groups, size + 1, size))
    chosen = np.full((groups, size), -1)
    odd_loops = 0
    for slot in range(size):
        left, right = root.take(first), sign * root.take(second)
        row = (left + right != 0).argmax(axis=1)
        left, right = left[each, row], right[each, row]
        found = left + right != 0
        chosen[found, slot] = row[found]
        odd = found & (left == right)
        odd_loops += int(odd.sum())
        solved = np.where(abs(left) >= abs(right), left, right)
        remaining = np.where(odd, 0, left + right - solved)
        moved = found[:, None] & (abs(root) == abs(solved)[:, None])
        orientation = moved * np.sign(root) * np.sign(solved)[:, None]
        change = -node_paths[each, batch.first[each, row]]
        change -= sign * node_paths[each, batch.second[each, row]]
        change[:, slot] = 1.0
        change[odd] /= 2
        node_paths += orientation[:, :, None] * change[:, None, :]
        root = np.where(moved, -orientation * remaining[:, None], root)
    return chosen, node_paths, odd_loops


def _factor(batch: _Batch, sign: int) -> _Factored:
    chosen, node_paths, odd_loops = _choose_basis(batch, sign)
    groups, size = chosen.shape
    each = np.arange(groups)[:, None]
    used = chosen >= 0
    paths = node_paths[each, batch.first] + sign * node_paths[each, batch.second]
    normal = paths.transpose(0, 2, 1) @ (paths * batch.weight[:, :, None])
    diagonal = np.arange(size)
    normal[:, diagonal, diagonal] += ~used
    scale = normal[:, diagonal, diagonal] ** -0.5
    scaling = scale[:, :, None] * scale[:, None, :]
    inverse = np.linalg.inv(normal * scaling) * scaling
    leverage = np.einsum("grk,grk->gr", paths @ inverse, paths) * batch.weight

    is_basis = np.nonzero(used)[0], chosen[used]
    is_chord = batch.row >= 0
    is_chord[is_basis] = False
    column = (np.cumsum(used) - 1).reshape(used.shape).astype(np.int32)

    def compress(dense: Array, keep: Array) -> sparse.csr_array:
        values = dense[keep]
        row, slot = np.nonzero(values)
        starts = np.searchsorted(row, np.arange(len(values) + 1)).astype(np.int32)
        entries = values[row, slot], column[np.nonzero(keep)[0][row], slot], starts
        return sparse.csr_array(entries, shape=(len(values), int(used.sum())))

    return _Factored(
        chords=batch.row[is_chord],
        basis=batch.row[is_basis],
        nodes=batch.nodes.ravel(),
        paths=compress(paths, is_chord),
        node_paths=compress(node_paths[:, :size], np.ones_like(used)),
        inverse=compress(inverse, used),
        precision_diagonal=(batch.weight * (1 - leverage))[is_chord],
        log_det=float(np.linalg.slogdet(normal * scaling)[1].sum() - 2 * np.log(scale).sum()),
        odd_loops=odd_loops,
    )


def _block_diagonal(blocks: list[sparse.csr_array]) -> sparse.csr_array:
    """Like ``sparse.block_diag``, without its detour through 64-bit coordinates."""
    columns = np.cumsum([0] + [block.shape[1] for block in blocks]).tolist()
    shifted = [
        sparse.csr_array(
            (block.data, block.indices + start, block.indptr), shape=(block.shape[0], columns[-1])
        )
        for block, start in zip(blocks, columns, strict=False)
    ]
    return sparse.vstack(shifted, format="csr")
