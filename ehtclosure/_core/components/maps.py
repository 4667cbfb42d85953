"""A fit as maps: the grid that holds its components, and their image."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import fft

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.shapes import Component
from ehtclosure._core.components.sky import ComponentSky
from ehtclosure._core.sky.beam import Beam, round_beam
from ehtclosure._core.sky.grid import Grid

_PIXELS_PER_BEAM = 6.0
_MOST_PIXELS = 1025
_MARGIN = 4.0  # beams around the components, in which the noise shows
_SHARPEST = 2.5  # pixels; a narrower FWHM would ring


def grid_around(sky: ComponentSky, beam: Beam) -> Grid:
    """It holds all components, but for those too far from the brightest for pixels to span."""
    reach = (_MOST_PIXELS * beam.minor / _SHARPEST) / 2
    centre = sky.brightest.place
    near = [each for each in sky if np.abs(each.place - centre).max() < reach]
    lowest = np.min([each.place - 3 * each.sigma for each in near], axis=0)
    highest = np.max([each.place + 3 * each.sigma for each in near], axis=0)
    fov = float(np.max(highest - lowest)) + 2 * _MARGIN * beam.major
    return Grid(fov, _pixels_for(fov, beam)).moved((lowest + highest) / 2)


def grid_for(grid: Grid, beam: Beam) -> Grid:
    """With room for another beam about all that a `grid` holds, and pixels to suit it."""
    fov = grid.fov + 2 * beam.major
    return Grid(fov, _pixels_for(fov, beam), grid.middle)


def _pixels_for(fov: float, beam: Beam) -> int:
    return min(2 * int(fov * _PIXELS_PER_BEAM / beam.minor / 2) + 1, _MOST_PIXELS)


def image_of(sky: Iterable[Component], grid: Grid, beam: Beam | None = None) -> Array:
    """Jy per `beam`; or with none, Jy per pixel. The `grid` must have an odd number of pixels."""
    step, size = grid.step, grid.npix
    blur = beam or round_beam(_SHARPEST * step)
    north, east = np.meshgrid(fft.fftfreq(size, step), fft.rfftfreq(size, step), indexing="ij")
    k = 2 * np.pi * np.array([north.ravel(), east.ravel()])
    transform = sum(
        each.flux * each.profile(k) * np.exp(1j * (each.place - grid.middle) @ k)
        for each in sky
        if grid.holds(each.place)
    )
    # Rows run south and columns west, which is the sign that the inverse transform takes.
    spectrum = np.reshape(transform, east.shape) * blur.transform(north, east)
    return fft.fftshift(fft.irfft2(spectrum, (size, size))) * (beam.area / step**2 if beam else 1)
