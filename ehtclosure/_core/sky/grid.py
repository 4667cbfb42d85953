"""A square field of pixels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.fourier.nufft import FourierOperator, triangle_pulse
from ehtclosure._core.units import MICROARCSECOND

FEWEST_PIXELS, MOST_PIXELS = 8, 1024


@dataclass(frozen=True)
class Grid:
    """`npix` pixels across `fov` µas."""

    fov: float
    npix: int

    @property
    def pixel(self) -> float:
        """In radians."""
        return self.fov * MICROARCSECOND / self.npix

    @property
    def step(self) -> float:
        """The pixel in µas."""
        return self.fov / self.npix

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
        pulse = triangle_pulse(data.u, data.v, self.pixel) * np.exp(2j * np.pi * (turns @ offset))
        return FourierOperator(data.u, data.v, (len(down), len(across)), self.pixel, pulse)
