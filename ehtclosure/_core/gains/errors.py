"""What a real array does to its data: lasting gain errors, and errors that do not close.

A station's log amplitude is an offset for the track, plus a drift with a time scale of hours, plus
a jitter. Bands observed together look through the same air with the same dish, so they share the
offset and the drift; the jitter is each band's and time stamp's own.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import AMPLITUDE, GainGraph
from ehtclosure._core.gains.normal_equations import Design
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.gains.space import GainSpace, amplitude_space, baseline_design

DRIFT_HOURS = 2.0
PARTS = ("drift", "offset", "jitter", "noise")


@dataclass(frozen=True, eq=False)
class StationErrors:
    """
    Attributes
    ----------
    widths
        A row for each of `PARTS` and a column for each station. A baseline's non-closing error,
        as a fraction of its amplitude, is its two stations' noise in quadrature.
    floor
        A further non-closing error on every row, in Jy.
    given
        A prior that stands in for the first three parts.
    """

    widths: Array
    floor: float = 0.0
    timescale: float | str | None = DRIFT_HOURS
    given: GainPrior | None = None

    def with_noise(self, data: Visibilities) -> Visibilities:
        noise = self.widths[-1]
        fraction = np.hypot(noise[data.first], noise[data.second])
        extra = np.hypot(self.floor, fraction * np.abs(data.vis))
        return replace(data, sigma=np.hypot(data.sigma, extra))

    def space(self, data: Visibilities) -> GainSpace:
        """The amplitude unknowns. `prior_width_number` indexes the flattened `widths`."""
        if self.given is not None:
            return amplitude_space(data, self.given, data.stamp)
        drift, offset, jitter, _ = self.widths
        lasting = GainPrior(
            amp=dict(zip(data.stations, drift, strict=True)),
            amp_offset=dict(zip(data.stations, offset, strict=True)),
            amp_timescale=self.timescale,
        )
        epoch, track = _shared_epochs(data)
        shared = amplitude_space(replace(data, band=track), lasting, epoch)
        return _with_jitter(shared, data, epoch, jitter)


def _shared_epochs(data: Visibilities) -> tuple[Array, Array]:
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
