"""Where a model lies on the sky: by its label, by the data's phases, or by convention."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.optimize import minimize

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.power import GAUSSIAN_SNR
from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.data.visibilities import Visibilities, phase_ramp
from ehtclosure._core.fourier.dirty_map import DirtyMap
from ehtclosure._core.gains.graph import PHASE, GainGraph
from ehtclosure._core.sky.grid import Grid, east_first
from ehtclosure._core.sky.images import blur
from ehtclosure._core.sky.ring import Ring
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._errors import warn

_USUAL_FIELD = 50  # resolutions
_MOST_FREQUENCY_RATIO = 1.1
_SEARCH_REACH = 85  # resolutions; averaging smears a source further out
_SEARCH_STEP = 1 / 3
_MOST_ROWS = 5000
_NEARNESS = 0.03  # coherence that a peak must gain to lie an e-fold further out
_LEAST_COHERENCE = 0.7  # residual phases of about 50° rms
_BORNE_OUT = 0.5  # a coherence that random phases all but never reach at a given place
_KEPT = 0.995  # of the flux; the rest is below any noise floor
_CORE = 0.6  # of the peak; it parts a core from the next knot, but keeps a flat disk whole
_FALSE_ALARM = 0.01
# Unless the phases match to about 20°, the image must leave clearly less than a point does.
_SURE_INCOHERENCE, _BETTER_THAN_A_POINT = 0.06, 0.6

Position = tuple[float, float]  # RA in hours, declination in degrees


def labelled_shift(
    data: Visibilities,
    model: Array,
    centre: Position,
    phase_centre: Position,
    field: float | None = None,
    quiet: bool = False,
) -> Array:
    """How far north and east of the `phase_centre`, in µas, a `model` about `centre` lies.

    An offset beyond the model's `field`, in radians, is taken for a rounded label and ignored,
    unless the phases of the data bear it out.
    """
    hours = (centre[0] - phase_centre[0] + 12) % 24 - 12
    east = np.radians(15 * hours) * np.cos(np.radians(centre[1]))
    north = np.radians(centre[1] - phase_centre[1])
    shift = np.array([north, east]) / MICROARCSECOND
    if (distance := np.hypot(east, north)) <= (field or _USUAL_FIELD / data.uv_distance.max()):
        return shift
    if _coherence(data, model * phase_ramp(data, shift)) > max(_coherence(data, model), _BORNE_OUT):
        return shift
    if not quiet:
        warn(
            f"the image's position is {distance / MICROARCSECOND / 1e6:.3g}″ from the data's "
            "phase centre, too far for its field; it is taken to lie at the phase centre"
        )
    return np.zeros(2)


def _coherence(data: Visibilities, model: Array) -> float:
    """The mean cosine of the residual phases, which are first averaged over each scan."""
    cell = label_rows(data.band, data.scan, data.first, data.second)
    products = data.vis * model.conj() / data.sigma**2 * between_sites(data)
    sums = np.bincount(cell, products.real) + 1j * np.bincount(cell, products.imag)
    return float(np.cos(np.angle(sums[sums != 0])).mean()) if sums.any() else 0.0


def warn_of_frequency(model: float, observed: float) -> None:
    """For a model with no spectrum."""
    if max(model / observed, observed / model) > _MOST_FREQUENCY_RATIO:
        warn(
            f"the image is for {model / 1e9:.4g} GHz and has no spectral index, but the data "
            "are at "
            f"{observed / 1e9:.4g} GHz; the gains absorb any difference in flux"
        )


def measured_shift(data: Visibilities, model: Array) -> Array | None:
    """How far north and east, in µas, `model` must move to match the phases of `data`.

    It is ``None`` if no shift does: the stations' phases are then arbitrary, and hold no position.
    The coherence is the mean cosine of the residual phases, at the peak of their dirty map.
    """
    rows = np.flatnonzero(between_sites(data) & (model != 0))
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    if not len(rows):
        return None
    data = data.select(rows)
    longest = data.uv_distance.max()
    power = np.minimum(data.snr**2, GAUSSIAN_SNR**2)
    phasors = power * np.exp(1j * np.angle(data.vis * model[rows].conj())) / power.sum()
    turns = 2 * np.pi * np.array([data.v, data.u]) / longest

    def incoherence(shift: Array) -> tuple[float, Array]:
        left = phasors * np.exp(-1j * (shift @ turns))
        return 1 - left.real.sum(), -turns @ left.imag

    resolution = data.resolution
    dirty = DirtyMap.of(data, phasors, _SEARCH_STEP * resolution, _SEARCH_REACH * resolution)
    places = np.reshape(np.meshgrid(dirty.axis, dirty.axis, indexing="ij"), (2, -1)) / resolution
    # Of the equal peaks that sparse coverage gives, the nearest is the likeliest.
    peak = np.argmax(dirty.values.ravel() - _NEARNESS * np.log1p(np.hypot(*places)))
    best = minimize(incoherence, places[:, peak], jac=True)
    # Each free station phase has a chance of about √(1 − coherence) to line up that well.
    graph = GainGraph(data, label_rows(data.scan))
    free = graph.size - graph.gauge(PHASE).count - 2
    surprise = -0.5 * free * np.log(max(best.fun, 1e-12))
    places_tried = np.pi * (1 + best.x @ best.x) / _SEARCH_STEP**2
    if 1 - best.fun < _LEAST_COHERENCE or surprise < np.log(places_tried / _FALSE_ALARM):
        return None
    # Fringe fitting makes any source look like a point at the centre, which locates nothing.
    point = 1 - power @ np.cos(np.angle(data.vis)) / power.sum()
    if best.fun > max(_SURE_INCOHERENCE, _BETTER_THAN_A_POINT * point):
        return None
    return best.x / (longest * MICROARCSECOND)


def ring_in(pixels: Array, resolution: float) -> Ring | None:
    """The ring, if the image is one. The `resolution` is in pixels."""
    sharp = blur(pixels, resolution / 3)
    ring = Ring.locate(sharp)
    return ring if ring.surrounds_a_hole(sharp) else None


def conventional_centre(pixels: Array, fov: float, resolution: float) -> Array:
    """North and east of the middle, in µas: the centre of a ring, or else of the brightest part."""
    step = fov / len(pixels)
    if ring := ring_in(pixels, resolution / step):
        place = ring.centre
    else:
        smooth = blur(pixels, resolution / step / 2)
        parts = ndimage.label(smooth > _CORE * smooth.max())[0]
        place = ndimage.center_of_mass(smooth, parts, parts.flat[smooth.argmax()])
    return ((len(pixels) - 1) / 2 - np.array(place)) * step


@dataclass(frozen=True)
class Placement:
    """Where an image lies on the sky.

    Attributes
    ----------
    measured
        Whether the data's phases gave the position. Otherwise it is a convention.
    middle
        North and east of the phase centre, in µas: where the middle of the image lies.
    """

    measured: bool = False
    middle: tuple[float, float] = (0.0, 0.0)

    def entry(self) -> dict[str, Any]:
        """As summaries and records hold it. There, every position is east and then north."""
        return {
            "measured": self.measured,
            "middle": east_first(self.middle),
            "axes": ["east", "north"],
        }

    @classmethod
    def of_entry(cls, entry: Mapping[str, Any] | None) -> Placement | None:
        if not entry:
            return None
        east, north = entry["middle"]
        return cls(entry["measured"], (north, east))

    @classmethod
    def of(cls, pixels: Array, grid: Grid, data: Visibilities) -> Placement:
        shift = measured_shift(data, grid.operator(data).forward(pixels))
        middle = -conventional_centre(pixels, grid.fov, data.resolution) if shift is None else shift
        return cls(shift is not None, (float(middle[0]), float(middle[1])))

    def centring(self, pixels: Array, step: float, whole: bool = False) -> tuple[Array, Placement]:
        """The shift in rows and columns that puts the phase centre in the middle; and the result.

        `whole` pixels keep a sharp image as it is. There is no shift if flux would leave the field.
        """
        wanted = -np.array(self.middle) / step
        shift = wanted.round() if whole else wanted
        if ndimage.shift(pixels, shift, order=1, mode="grid-constant").sum() < _KEPT * pixels.sum():
            shift = np.zeros(2)
        north, east = (step * (shift - wanted)).tolist()
        close = not self.measured and np.abs(shift - wanted).max() < 1  # enough for a convention
        return shift, Placement(self.measured, (0.0, 0.0) if close else (north, east))

    def notes(self, step: float, resolution: float) -> list[str]:
        text = (
            "the field cannot hold the source around the phase centre, so its middle lies {:.4g} "
            "µas north and {:.4g} µas east of that; the FITS header has the offset"
        )
        return [text.format(*self.middle)] * self.off_centre(
            step if self.measured else max(step, resolution / 2)
        )

    def label(self, phase_centre: Position, step: float) -> Position:
        """ehtim wants an image at its data's coordinates, so they change only for a real offset."""
        if not (self.measured and self.off_centre(step)):
            return phase_centre
        ra, dec = phase_centre
        north, east = (each / 3.6e9 for each in self.middle)
        return ra + east / 15 / math.cos(math.radians(dec)), dec + north

    def off_centre(self, step: float) -> bool:
        return bool(np.abs(self.middle).max() >= step)
