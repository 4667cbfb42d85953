"""A search of all epochs' residuals for a knot that no single epoch shows.

Each epoch says how much flux it would take at some places along the jet. Those are summed along
every track that a knot could follow, as in a search for asteroids by shifting and stacking.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.shapes import Gaussian
from ehtclosure._core.components.sky import NEAREST
from ehtclosure._core.components.smooth_jet import Cone

_FLUX_DOUBT = 0.4  # how far a knot's flux in one epoch may be from the usual fading, as a share
_TURNS = np.linspace(-0.24, 0.24, 5)  # radians from the jet's axis, across its usual width
# A usual knot has this FWHM at the core, in resolutions, and grows by this share of its distance.
_FIRST_FWHM, _GROWTH = 0.1, 0.2
_STEPS = 45  # of distance; neighbours are then under half a FWHM apart
_NEAR = 3  # steps from a track that was tried, within which a knot would be the same
_FLUXES = np.geomspace(0.005, 1, 8)  # at the core, over the largest amplitude
_MUCH = 5.0  # of log evidence; more from one epoch counts less, so that it can't make a track alone
_SPEEDS, _FEWEST_CROSSING = 40, 4  # the fastest of them crosses the jet in so many epochs


class Probes(NamedTuple):
    """Trial knots from the core, in lanes along the jet.

    `places` are (lane, step, 2), and `amplitude` is the largest in the data.
    """

    distances: Array
    places: Array
    resolution: float
    amplitude: float

    @classmethod
    def along(cls, cone: Cone, resolution: float, amplitude: float) -> Probes:
        """The `cone` must not be empty."""
        inner = NEAREST * resolution
        # Steps grow as the knots do, but the resolution limits them near the core.
        offset = 2 * resolution
        distances = np.geomspace(inner + offset, np.exp(cone.logs[-1]) + offset, _STEPS) - offset
        axis = np.interp(np.log(distances), cone.logs, cone.directions @ [1, 1j])
        places = distances * np.exp(1j * (np.angle(axis) + _TURNS[:, None]))
        return cls(distances, np.stack([places.real, places.imag], axis=-1), resolution, amplitude)

    def knot(self, place: Array, flux: float = 1.0) -> Gaussian:
        fwhm = _FIRST_FWHM * self.resolution + _GROWTH * float(np.hypot(*place))
        return Gaussian.of(flux, place, fwhm)

    def visibilities(self, k: Array) -> Array:
        """Of each, for unit flux and a core at the origin."""
        profiles = np.array([self.knot(place).profile(k) for place in self.places[0]])
        return np.reshape(profiles * np.exp(1j * self.places @ k), (-1, k.shape[1]))

    def fluxes(self, distances: Array) -> Array:
        """Those that are tried, as (flux, distance). A knot fades on its way."""
        return self.amplitude * _FLUXES[:, None] / (1 + distances / self.resolution)

    def log_evidence(self, pull: Array, precision: Array) -> Array:
        """For a knot against none, as (flux, lane, step), if χ² = precision flux² − 2 pull flux."""
        pull, precision = np.reshape([pull, precision], (2, -1, _STEPS))
        mean = self.fluxes(self.distances)[:, None]
        variance = (_FLUX_DOUBT * mean) ** 2
        shrink = 1 + variance * precision
        exponent = (variance * pull**2 + 2 * mean * pull - mean**2 * precision) / shrink
        return np.asarray(_MUCH * np.arcsinh((exponent - np.log(shrink)) / 2 / _MUCH))

    def steps(self, distances: Array) -> Array:
        return np.rint(np.interp(distances, self.distances, np.arange(_STEPS))).astype(int)


class Track(NamedTuple):
    """A knot for each of some epochs, from the core; and the log evidence for them."""

    knots: dict[int, Gaussian]
    log_evidence: float


def best_track(
    probes: Probes, times: Array, evidence: Array, epochs: Array, refused: Sequence[Track]
) -> Track:
    """Through some `epochs`, of those that stand or move outward and were not `refused`."""
    paths = _paths(probes, times[epochs])
    steps = probes.steps(paths)
    is_inside = (probes.distances[0] <= paths) & (paths <= probes.distances[-1])
    totals = np.zeros((len(_FLUXES), len(_TURNS), len(paths)))
    for k, epoch in enumerate(epochs):
        tried = [np.hypot(*each.knots[epoch].place) for each in refused if epoch in each.knots]
        gaps = np.abs(np.arange(_STEPS) - probes.steps(np.array(tried))[:, None])
        is_new = np.all(gaps > _NEAR, axis=0)
        own = np.where(is_new, evidence[epoch], np.minimum(evidence[epoch], 0))
        totals += own[..., steps[:, k]] * is_inside[:, k]
    level, lane, path = np.unravel_index(totals.argmax(), totals.shape)
    places = (
        probes.places[lane, steps[path]] * (paths[path] / probes.distances[steps[path]])[:, None]
    )
    fluxes = probes.fluxes(np.abs(paths[path]))[level]
    inside = np.flatnonzero(is_inside[path])
    return Track({int(epochs[k]): probes.knot(places[k], fluxes[k]) for k in inside}, totals.max())


def _paths(probes: Probes, times: Array) -> Array:
    """Distances as (path, epoch). A path passes each probe at the first, middle or last time."""
    span = np.ptp(times)
    fastest = probes.distances[-1] / span * max(len(times) / _FEWEST_CROSSING, 1)
    speeds = np.r_[0, np.geomspace(NEAREST * probes.resolution / span, fastest, _SPEEDS)]
    lags = times - np.quantile(times, [0, 0.5, 1])[:, None]
    paths = probes.distances[:, None, None, None] + speeds[:, None, None] * lags
    return paths.reshape(-1, len(times))
