"""The graph of gains and baselines, and the gain directions that no baseline sees.

A node is one station's gain in one group of rows, usually a time stamp. A baseline measures
``g[first] + sign * g[second]``, where the sign is −1 for phases and +1 for log amplitudes. Ranks
come from connectivity, never from a numerical threshold: weights span many decades.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities

PHASE, AMPLITUDE = -1, 1


@dataclass(frozen=True, eq=False)
class Gauge:
    """The gain directions that neither the baselines nor the prior determine.

    Attributes
    ----------
    part
        For each node, the number of the free direction that moves it, or −1.
    direction
        ±1, how each such node moves along that direction.
    count
        The number of free directions.
    odd_parts
        The number of parts with no prior that only an odd loop pins down.
    """

    part: Array
    direction: Array
    count: int
    odd_parts: int

    def anchors(self, preference: Array) -> Array:
        """For each free direction, its node of highest `preference`."""
        free = np.flatnonzero(self.part >= 0)
        free = free[np.argsort(-preference[free], kind="stable")]
        return free[np.unique(self.part[free], return_index=True)[1]]


class GainGraph:
    """Nodes sorted by (group, station), and the two nodes at the ends of each row.

    `group` labels each row; by default it is the time stamp.
    """

    def __init__(self, data: Visibilities, group: Array | None = None) -> None:
        group = data.stamp if group is None else group
        station_count = len(data.stations)
        keys = np.concatenate([group * station_count + end for end in (data.first, data.second)])
        nodes, ends = np.unique(keys, return_inverse=True)
        self.group, self.station = np.divmod(nodes, station_count)
        self.first, self.second = ends[: len(group)], ends[len(group) :]
        self.size = len(nodes)

    def per_node(self, at_first: Array, at_second: Array) -> Array:
        """A value for each node, from values at the two ends of each row that agree on it."""
        values = np.empty(self.size, dtype=at_first.dtype)
        values[self.first], values[self.second] = at_first, at_second
        return values

    def factors(self, log_gains: Array) -> Array:
        """g_i g_j* for each row, from complex logs along the last axis."""
        return np.exp(log_gains[..., self.first] + log_gains[..., self.second].conj())

    def gauge(self, sign: int, anchored: Array | None = None) -> Gauge:
        """Free directions, given which nodes have a finite prior.

        Each node is split into +g and −g. A baseline that reads zero equates two of the copies, so
        a gain is forced to zero exactly when its two copies end up connected.
        """
        size = self.size
        tied = np.flatnonzero(anchored) if anchored is not None else np.empty(0, dtype=np.intp)
        partner = self.second + (size if sign == AMPLITUDE else 0)
        tails = np.concatenate([self.first, self.first + size, tied])
        heads = np.concatenate([partner, (partner + size) % (2 * size), tied + size])
        links = sparse.coo_array((np.ones(len(tails)), (tails, heads)), shape=(2 * size, 2 * size))
        labels = connected_components(links, directed=False)[1]
        plus, minus = labels[:size], labels[size:]
        free = plus != minus
        part = np.full(size, -1)
        directions, part[free] = np.unique(np.minimum(plus, minus)[free], return_inverse=True)
        odd_parts = len(np.setdiff1d(plus[~free], plus[tied]))
        return Gauge(part, np.where(plus < minus, 1, -1), len(directions), odd_parts)

    def closure_dof(self, sign: int) -> int:
        """Baselines minus the rank of the gain design matrix."""
        return len(self.first) - self.size + self.gauge(sign).count
