"""A square field of pixels.

A place on the sky is (north, east) in µas, which is the order of an image's rows and columns. Only
what users read or type has east first.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.fourier.nufft import FourierOperator, triangle_pulse
from ehtclosure._core.units import MICROARCSECOND

FEWEST_PIXELS, MOST_PIXELS = 8, 1024


def east_first(place: ArrayLike) -> list[float]:
    """A place as users read it."""
    north, east = np.asarray(place).tolist()
    return [east, north]


@dataclass(frozen=True)
class Grid:
    """A square of `npix` pixels across `fov` µas, whose `middle` lies at this place."""

    fov: float
    npix: int
    middle: tuple[float, float] = (0.0, 0.0)

    @property
    def pixel(self) -> float:
        """In radians."""
        return self.fov * MICROARCSECOND / self.npix

    @property
    def step(self) -> float:
        """The pixel in µas."""
        return self.fov / self.npix

    def moved(self, shift: ArrayLike) -> Grid:
        north, east = np.add(self.middle, shift).tolist()
        return Grid(self.fov, self.npix, (north, east))

    @property
    def axes(self) -> Array:
        """How far north each row lies, and how far east each column."""
        steps = (self.npix - 1) / 2 - np.arange(self.npix)
        return np.add.outer(self.middle, self.step * steps)

    @property
    def places(self) -> Array:
        """The place of each pixel, as (row, column, 2)."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)

    def place_of(self, pixel: Array) -> Array:
        """The place of a row and a column, which need not be whole."""
        return self.axes[:, 0] - self.step * pixel

    def pixel_of(self, places: Array) -> Array:
        """The inverse of `place_of`."""
        return (self.axes[:, 0] - places) / self.step

    def sampled(self, values: Array, own: Grid) -> Array:
        """A smooth map on its `own` grid, at these pixels. It is 0 beyond its field."""
        return ndimage.map_coordinates(values, np.moveaxis(own.pixel_of(self.places), -1, 0))

    def holds(self, place: ArrayLike) -> bool:
        return bool(np.abs(np.subtract(place, self.middle)).max() < self.fov / 2)

    def point_visibilities(self, data: Visibilities, places: Array) -> Array:
        """Of pixels of 1 Jy at these `places`, north and east in µas, as (place, row)."""
        turns = np.array([data.v, data.u]) * MICROARCSECOND
        pulse = triangle_pulse(turns[1], turns[0], self.step)
        return pulse * np.exp(2j * np.pi * (places @ turns))

    def dirty_map(self, data: Visibilities, values: Array) -> Array:
        """Of these `values` of the rows, in Jy per beam under natural weights between sites."""
        weight = between_sites(data) * data.sigma**-2
        pulse = self.point_visibilities(data, np.zeros(2)).real
        pixels = self.operator(data).adjoint(values * weight / weight.sum() / pulse)
        return pixels.reshape(self.npix, self.npix)

    def operator(
        self, data: Visibilities, window: tuple[slice, slice] | None = None
    ) -> FourierOperator:
        """The transform of the whole field, or of some of its rows and columns."""
        down, across = (np.arange(self.npix)[each] for each in window or (slice(None),) * 2)
        turns = np.column_stack([data.v, data.u]) * self.pixel
        offset = (self.npix - 1) / 2 - np.array([down.mean(), across.mean()])
        offset += np.divide(self.middle, self.step)
        pulse = triangle_pulse(data.u, data.v, self.pixel) * np.exp(2j * np.pi * (turns @ offset))
        return FourierOperator(data.u, data.v, (len(down), len(across)), self.pixel, pulse)
