"""The model of the station gains, in the numbers that a `GainPrior` gives by name.

A station's log amplitude is a drift, plus an offset for the track, plus a jitter. Bands observed
together look through the same air with the same dish, so they can share the drift and the offset.
The jitter is then each band's and time stamp's own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import AMPLITUDE, GainGraph
from ehtclosure._core.gains.normal_equations import Design
from ehtclosure._core.gains.prior import GainPrior, station_widths
from ehtclosure._core.gains.space import GainSpace, amplitude_space, baseline_design

PARTS = ("drift", "offset", "jitter")


@dataclass(frozen=True, eq=False)
class GainModel:
    """The prior of the gains, as arrays over the stations.

    Attributes
    ----------
    widths
        A row for each of `PARTS` and a column for each station.
    phase
        Each station's width in radians.
    timescale
        Of the drift, as in `GainPrior`.
    shared
        Whether the bands share gains, and so have a jitter.
    estimated
        Which of `PARTS` the data are to decide.
    """

    widths: Array
    phase: Array
    timescale: float | str | None
    shared: bool = False
    estimated: tuple[str, ...] = ()

    @classmethod
    def of(cls, prior: GainPrior, data: Visibilities) -> GainModel:
        named = station_widths(prior, data)
        widths = np.array([named["amp"], named["amp_offset"], np.zeros(len(data.stations))])
        return cls(widths, named["phase"], prior.amp_timescale)

    @property
    def fixes_position(self) -> bool:
        """A shift of the source looks like gain phases, unless two stations know theirs."""
        return bool(np.isfinite(self.phase).sum() >= 2)

    def amplitudes(self, data: Visibilities, interval: Array | None = None) -> GainSpace:
        """The unknowns of the log amplitudes. `prior_width_number` indexes the flattened widths."""
        drift, offset, jitter = self.widths
        if not self.shared:
            epoch = data.stamp if interval is None else interval
            return amplitude_space(data, drift, offset, self.timescale, epoch)
        epoch, track = shared_epochs(data)
        lasting = amplitude_space(replace(data, band=track), drift, offset, self.timescale, epoch)
        return _with_jitter(lasting, data, epoch, jitter)


def shared_epochs(data: Visibilities) -> tuple[Array, Array]:
    """Epochs and tracks of data whose bands share one clock.

    Averages of different bands differ a little in time, so stamps are joined while they come from
    different bands and lie within two minutes. A gap of half a day starts a new track.
    """
    hours, stamp = data.time, label_rows(data.time, data.band)
    rows = np.unique(stamp, return_index=True)[1]
    epoch, began, bands = [], -np.inf, set[int]()
    for time, band in zip(hours[rows].tolist(), data.band[rows].tolist(), strict=True):
        if fresh := band in bands or time - began > 1 / 30:
            began, bands = time, set()
        bands.add(band)
        epoch.append(fresh)
    track = np.cumsum(np.r_[False, np.diff(hours[rows]) > 12])
    return np.cumsum(epoch)[stamp] - 1, track[stamp]


def _with_jitter(shared: GainSpace, data: Visibilities, epoch: Array, width: Array) -> GainSpace:
    """One more unknown for each station and time stamp, placed so that the band stays narrow."""
    graph = GainGraph(data)
    parents = shared.nodes_of(graph)
    inner = shared.size - shared.border
    # Each goes behind the last drift of its epoch.
    last = np.zeros(epoch.max() + 1)
    node_epoch = graph.per_node(epoch, epoch)
    np.maximum.at(last, node_epoch, parents.columns[:, 0])
    rank = np.r_[np.arange(inner), np.full(shared.border, np.inf), last[node_epoch] + 0.5]
    place = np.argsort(np.argsort(rank, kind="stable"))
    moved, own = place[: shared.size], place[shared.size :]
    columns = np.c_[own, parents.renumber(moved).columns]
    nodes = Design(columns, np.ones(columns.shape))
    prior = shared.prior.renumber(moved)
    none = np.full(graph.size, -1)
    return replace(
        shared,
        graph=graph,
        gauge=graph.gauge(AMPLITUDE, np.ones(graph.size, dtype=bool)),
        nodes=nodes,
        rows=baseline_design(graph, nodes, AMPLITUDE),
        prior=Design(
            np.vstack([prior.columns, np.c_[own, none]]),
            np.vstack([prior.values, np.c_[1 / width[graph.station], 0 * none]]),
        ),
        prior_width_number=np.r_[shared.prior_width_number, graph.station + 2 * len(width)],
        size=shared.size + graph.size,
    )
