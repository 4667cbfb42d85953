"""The unknowns behind the gains, and their prior.

A log amplitude is a varying part, which belongs to an epoch (time stamp, scan or track), plus an
offset that belongs to the track. A phase belongs to a solution interval. Calibrated gains have no
unknown, and neither has one node of each direction that the data and the prior leave free.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ehtclosure._core.arrays import Array, label_rows, mean_per_label, value_per_label
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE, GainGraph, Gauge
from ehtclosure._core.gains.loops import Loops
from ehtclosure._core.gains.normal_equations import Design, NormalMatrix

# Closer epochs than this, in correlation times, would make the prior numerically singular.
_SHORTEST_LAG = 1e-12
# The pieces of an average share its gain. Bandpasses and pointing still part them a little, so
# neighbours may differ by a third of the width.
_PIECE_LAG = 0.05


@dataclass(frozen=True, eq=False)
class GainSpace:
    """A linear map from unknowns to gains.

    Attributes
    ----------
    graph, gauge, anchors
        The nodes, the free directions among them, and the node held at zero in each.
    nodes, rows
        Maps from the unknowns to each node's gain and to each baseline's sum of gains.
    prior
        Rows that whiten the unknowns under a Gaussian prior; column 0 is the diagonal.
    prior_width_number
        For each of those rows, its station, plus the number of stations if it is an offset.
    size, border
        The number of unknowns, and of offsets at their end.
    """

    graph: GainGraph
    gauge: Gauge
    anchors: Array
    nodes: Design
    rows: Design
    prior: Design
    prior_width_number: Array
    size: int
    border: int = 0

    @cached_property
    def normal_matrix(self) -> NormalMatrix:
        return NormalMatrix([(self.rows, self.rows)], self.prior, self.size, self.border)

    @cached_property
    def design(self) -> sparse.csr_array:
        """The `rows` as a matrix."""
        return self.rows.matrix(self.size)

    @cached_property
    def whitening(self) -> sparse.csr_array:
        """The `prior` as a matrix."""
        return self.prior.matrix(self.size)

    def parents(self, finer: GainGraph) -> Array:
        """Our node for each node of a graph that splits the same rows into smaller groups."""
        return finer.per_node(self.graph.first, self.graph.second)

    def nodes_of(self, finer: GainGraph) -> Design:
        return self.nodes.take(self.parents(finer))

    @property
    def flat_count(self) -> int:
        """The number of unknowns that have no Gaussian prior."""
        return self.size - len(self.prior.columns)

    @property
    def log_det_prior_covariance(self) -> float:
        return -2 * float(np.log(self.prior.values[:, 0]).sum())


def amplitude_space(
    data: Visibilities,
    width: Array,
    offset_width: Array,
    timescale: float | str | None,
    interval: Array,
) -> GainSpace:
    """Log amplitudes with a varying part of this `width` and `timescale`, and a constant offset."""
    station_count, epoch = len(data.stations), interval
    if isinstance(timescale, str):
        epoch = label_rows(data.band, data.scan) if timescale == "scan" else label_rows(data.band)
    graph = GainGraph(data, epoch)
    gauge = graph.gauge(AMPLITUDE, np.isfinite(width)[graph.station])
    anchors = gauge.anchors(np.zeros(graph.size))
    proper = (width > 0) & np.isfinite(width)

    band = value_per_label(epoch, data.band)
    in_band = np.zeros((band.max() + 1, station_count), dtype=bool)
    in_band[band[graph.group], graph.station] = True
    unknown = np.zeros((len(band), station_count), dtype=bool)
    unknown[graph.group, graph.station] = width[graph.station] > 0
    unknown[graph.group[anchors], graph.station[anchors]] = False
    whole = value_per_label(epoch, data.whole)
    is_later_piece = np.r_[False, np.diff(whole) == 0]
    lag = np.full(len(band), np.inf)
    if isinstance(timescale, float) or is_later_piece.any():
        # A drifting gain keeps an unknown while its station is away, which keeps the band narrow.
        unknown |= in_band[band] & proper
    if isinstance(timescale, float):
        steps = np.diff(mean_per_label(epoch, data.time)) / timescale
        lag[1:] = np.where(np.diff(band) == 0, np.maximum(steps, _SHORTEST_LAG), np.inf)
    lag[is_later_piece] = _PIECE_LAG
    varying = _number(unknown)
    has_offset = in_band & (offset_width > 0) & np.isfinite(width)
    offset = _number(has_offset, start=int(unknown.sum()))

    when, who = np.nonzero(unknown & proper)
    innovation = width[who] * np.sqrt(-np.expm1(-2 * lag[when]))
    previous = np.where(np.isfinite(lag[when]), varying[when - 1, who], -1)
    offset_station = np.nonzero(has_offset)[1]
    none = np.full(len(offset_station), -1)
    whitening = Design(
        np.vstack([np.c_[varying[when, who], previous], np.c_[offset[has_offset], none]]),
        np.vstack(
            [
                np.c_[1 / innovation, -np.exp(-lag[when]) / innovation],
                np.c_[1 / offset_width[offset_station], 0 * none],
            ]
        ),
    )
    columns = varying[graph.group, graph.station][:, None]
    if has_offset.any():
        columns = np.c_[columns, offset[band[graph.group], graph.station]]
    nodes = Design(columns, np.ones(columns.shape))
    return GainSpace(
        graph,
        gauge,
        anchors,
        nodes,
        rows=baseline_design(graph, nodes, AMPLITUDE),
        prior=whitening,
        prior_width_number=np.concatenate([who, offset_station + station_count]),
        size=int(unknown.sum() + has_offset.sum()),
        border=int(has_offset.sum()),
    )


def phase_space(data: Visibilities, width: Array, interval: Array, preference: Array) -> GainSpace:
    """Phases, referred in each free part to its station of highest `preference`.

    The phase prior is periodic, so it is left to the solver and `prior` is empty.
    """
    graph = GainGraph(data, interval)
    gauge = graph.gauge(PHASE, np.isfinite(width)[graph.station])
    anchors = gauge.anchors(preference[graph.station])
    unknown = width[graph.station] > 0
    unknown[anchors] = False
    nodes = Design(_number(unknown)[:, None], np.ones((graph.size, 1)))
    nothing = np.empty(0, dtype=np.intp)
    rows = baseline_design(graph, nodes, PHASE)
    return GainSpace(
        graph, gauge, anchors, nodes, rows, nodes.take(nothing), nothing, int(unknown.sum())
    )


def linear_phase_space(data: Visibilities, width: Array) -> GainSpace:
    """Phases for each time stamp under a Gaussian prior, referred to the strongest station."""
    ends = np.r_[data.first, data.second]
    strength = np.bincount(ends, np.tile(data.snr**2, 2), len(data.stations))
    space = phase_space(data, width, data.stamp, strength)
    node_width = width[space.graph.station]
    known = (node_width > 0) & np.isfinite(node_width)
    prior = Design(space.nodes.columns[known], 1 / node_width[known, None])
    return replace(space, prior=prior, prior_width_number=space.graph.station[known])


def best_phases(space: GainSpace, loops: Loops, misfit: Array) -> Array:
    """The unknowns of a phase `space` that fit each row's `misfit`, however that wraps."""
    return phase_unknowns(space, loops.gains(misfit, np.sin(loops.close(misfit))))


def phase_unknowns(space: GainSpace, phase: Array) -> Array:
    """From the `phase` of each node, whichever station that is referred to."""
    referred = phase - np.append(phase[space.anchors], 0.0)[space.gauge.part]
    return referred[space.nodes.columns[:, 0] >= 0]


def _number(wanted: Array, start: int = 0) -> Array:
    return np.where(wanted, np.cumsum(wanted).reshape(wanted.shape) - 1 + start, -1)


def baseline_design(graph: GainGraph, nodes: Design, sign: int) -> Design:
    first, second = nodes.take(graph.first), nodes.take(graph.second)
    return Design(np.c_[first.columns, second.columns], np.c_[first.values, sign * second.values])
