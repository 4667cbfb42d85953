"""The size and shape of a ring, from brightness profiles along spokes.

On each spoke the ring's radius is where the profile peaks, and its width is the full width at half
that peak. The orientation and asymmetry are the phase and size of the first Fourier mode of the
brightness around the ring: 0 for an even ring, and ½ for one that fades to nothing on one side.
The enclosure is the share of spokes whose peak is brighter than the centre.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ehtclosure._core.arrays import Array
from ehtclosure._core.peaks import parabola_peak

_SPOKES = np.linspace(0, 2 * np.pi, 72, endpoint=False)  # east of north
_STEPS = 96
_REACH = 2.2  # of the radius
_CENTRES_TRIED = 15  # on each axis
_BRIGHT = 0.3  # of the peak
_WALL = 1.2  # of the centre's brightness
# A crescent still counts as a ring if this share of it is fainter than this share of its peak.
_OPEN_SHARE, _FAINTEST_WALL = 0.35, 0.15
# Single draws are speckled on scales that the data do not see, and a speck is not the ring's ridge.
BLUR = 1 / 3  # resolutions
# A centre over this share of the rim leaves no inner edge. A sharp disk rings down to about 0.6.
SHALLOW = 0.5
QUANTITIES = ("diameter", "width", "orientation", "asymmetry", "central_brightness", "enclosure")


@dataclass(frozen=True)
class Ring:
    """Where a ring is expected: its centre's row and column and its radius, in pixels."""

    centre: tuple[float, float]
    radius: float

    @classmethod
    def locate(cls, pixels: Array) -> Ring:
        """The centre that is darkest against the dimmer half of what surrounds it."""
        bright = np.argwhere(pixels >= _BRIGHT * pixels.max())
        low, high = bright.min(axis=0), bright.max(axis=0)
        radius = max(float(np.max(high - low)) / 3, 1.0)

        centres = np.reshape(np.meshgrid(*np.linspace(low, high, _CENTRES_TRIED).T), (2, -1))
        rays = np.multiply.outer([np.cos(_SPOKES[::3]), np.sin(_SPOKES[::3])], np.arange(24) / 23)
        places = centres[:, :, None, None] - _REACH * radius * rays[:, None]
        profiles = ndimage.map_coordinates(pixels, places, float, order=1)
        walls = np.sort(profiles.max(axis=2), axis=1)[:, : rays.shape[1] // 2].mean(axis=1)
        ring = cls(tuple(centres[:, np.argmax(walls - profiles[:, 0, 0])]), radius)
        for _ in range(4):
            ring = ring._recentred(pixels)
        return ring

    def surrounds_a_hole(self, pixels: Array) -> bool:
        """Whether most spokes meet bright emission. Those around a double or a triple do not."""
        profiles = self._profiles(pixels)[1]
        wall = np.quantile(profiles.max(axis=1), _OPEN_SHARE)
        return bool(wall > max(_WALL * profiles[0, 0], _FAINTEST_WALL * pixels.max()))

    def measure(self, pixels: Array) -> dict[str, float]:
        """`QUANTITIES`, with lengths in pixels and the orientation in degrees east of north."""
        ring = self._recentred(pixels)
        radii, profiles = ring._profiles(pixels)
        peak = _peak_places(profiles)
        height = np.maximum(profiles[np.arange(len(peak)), peak], 1e-300)
        relative = profiles / height[:, None]
        inner, outer = (_half_way(relative, peak, side) for side in (-1, 1))
        width = float(np.average(outer - inner, weights=height)) * radii[1]
        around = profiles[:, np.abs(radii - ring.radius) <= max(width / 2, radii[1])].sum(axis=1)
        mode = around @ np.exp(1j * _SPOKES) / around.sum()
        return {
            "diameter": 2 * ring.radius,
            "width": width,
            "orientation": float(np.degrees(np.angle(mode)) % 360),
            "asymmetry": float(np.abs(mode)),
            "central_brightness": float(profiles[0, 0] / height.mean()),
            "enclosure": float(np.mean(height > _WALL * profiles[0, 0])),
        }

    def _profiles(self, pixels: Array) -> tuple[Array, Array]:
        radii = np.linspace(0, _REACH * self.radius, _STEPS)
        rows = self.centre[0] - np.outer(np.cos(_SPOKES), radii)
        columns = self.centre[1] - np.outer(np.sin(_SPOKES), radii)
        return radii, ndimage.map_coordinates(pixels, [rows, columns], float)

    def _recentred(self, pixels: Array) -> Ring:
        """The circle through the peaks, in which a dim spoke counts for less."""
        radii, profiles = self._profiles(pixels)
        peak = _peak_places(profiles)
        weight = np.sqrt(np.maximum(profiles[np.arange(len(peak)), peak], 0))
        design = np.c_[np.ones(len(peak)), np.cos(_SPOKES), np.sin(_SPOKES)] * weight[:, None]
        ridge = radii[1] * (peak + _beyond_step(profiles, peak))
        radius, north, east = np.linalg.lstsq(design, ridge * weight, rcond=None)[0]
        return Ring((self.centre[0] - north, self.centre[1] - east), max(float(radius), 0.5))


def _beyond_step(profiles: Array, peak: Array) -> Array:
    """How far a parabola puts each `peak` from its step. On a round ring, all would round alike."""
    places = np.clip(peak[:, None] + [-1, 0, 1], 0, _STEPS - 1)
    before, at, after = np.take_along_axis(profiles, places, axis=1).T
    return np.clip(parabola_peak(before, at, after), -0.5, 0.5)


def _half_way(profiles: Array, peak: Array, side: int) -> Array:
    """The step at which each profile falls to ½, on one `side` of its `peak`; or else its end."""
    distance = side * (np.arange(_STEPS) - peak[:, None])
    is_dim = (profiles < 0.5) & (distance > 0)
    first = np.where(is_dim, distance, _STEPS).argmin(axis=1)
    places = np.clip(first[:, None] - [0, side], 0, _STEPS - 1)
    dim, bright = np.take_along_axis(profiles, places, axis=1).T
    back = np.clip(0.5 - dim, 0, np.maximum(bright - dim, 0)) / np.maximum(bright - dim, 1e-300)
    return np.where(is_dim.any(axis=1), first - side * back, _STEPS * (side > 0))


def _peak_places(profiles: Array) -> Array:
    """Within half the typical radius of it, so that a distant knot is not taken for the ring."""
    typical = profiles.mean(axis=0).argmax()
    near = np.abs(np.arange(_STEPS) - typical) <= max(typical / 2, 1)
    return np.where(near, profiles, -np.inf).argmax(axis=1)
