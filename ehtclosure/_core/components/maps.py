"""A fit as maps: its components, and what they leave of the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.shapes import Component
from ehtclosure._core.components.sky import ComponentSky
from ehtclosure._core.data.visibilities import Visibilities, phase_ramp
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import Grid

_PIXELS_PER_BEAM = 6.0
_MOST_PIXELS = 1025
_MARGIN = 4.0  # beams around the components, in which the noise shows
_SHARPEST = 2.5  # pixels; a narrower FWHM would ring


@dataclass(frozen=True)
class MapGrid:
    """A `grid` with an odd number of pixels, whose `middle` lies so far east and north."""

    grid: Grid
    middle: tuple[float, float]

    @classmethod
    def around(cls, sky: ComponentSky, beam: Beam) -> MapGrid:
        """On all components, but for those too far from the brightest for pixels to span."""
        reach = (_MOST_PIXELS * beam.minor / _SHARPEST) / 2
        centre = sky.brightest.place
        near = [each for each in sky if np.abs(each.place - centre).max() < reach]
        lowest = np.min([each.place - 3 * each.sigma for each in near], axis=0)
        highest = np.max([each.place + 3 * each.sigma for each in near], axis=0)
        fov = float(np.max(highest - lowest)) + 2 * _MARGIN * beam.major
        npix = min(2 * int(fov * _PIXELS_PER_BEAM / beam.minor / 2) + 1, _MOST_PIXELS)
        east, north = (lowest + highest) / 2
        return cls(Grid(fov, npix), (float(east), float(north)))

    def holds(self, component: Component) -> bool:
        return bool(np.abs(component.place - self.middle).max() < self.grid.fov / 2)

    def image(self, sky: ComponentSky, beam: Beam | None = None) -> Array:
        """Jy per `beam`; or with none, Jy per pixel, as sharp as the pixels allow."""
        step = self.grid.step
        size = self.grid.npix
        blur = beam or Beam(_SHARPEST * step, _SHARPEST * step, 0.0)
        north, east = np.meshgrid(fft.fftfreq(size, step), fft.rfftfreq(size, step), indexing="ij")
        k = 2 * np.pi * np.array([east.ravel(), north.ravel()])
        transform = sum(
            each.flux * each.profile(k) * np.exp(1j * (each.place - self.middle) @ k)
            for each in filter(self.holds, sky)
        )
        # Rows run south and columns west, which is the sign that the inverse transform takes.
        pixels = fft.irfft2(
            np.reshape(transform, east.shape) * blur.transform(north, east), (size, size)
        )
        return fft.fftshift(pixels) * (beam.area / step**2 if beam else 1)

    def dirty_map(self, data: Visibilities, values: Array) -> Array:
        """Of these `values` of the rows, about our middle."""
        return self.grid.dirty_map(data, values * phase_ramp(data, -np.array(self.middle[::-1])))
