"""Round Gaussians centred on the pixels of a grid, which goes on beyond its edge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.units import MICROARCSECOND

_EXTENT = 2.5  # σ; a field that reaches so far holds 99 % of a Gaussian on that side
_SMALLEST = 0.8  # pixels; the pixels of a smaller Gaussian have another transform than it has


@dataclass(frozen=True, eq=False)
class Spots:
    """Each has a `flux` in Jy, a place north and east of the grid's middle, and a σ, all in µas."""

    grid: Grid
    flux: Array
    places: Array
    size: Array

    @classmethod
    def at(cls, grid: Grid, places: Array, size: float) -> Spots:
        """On the nearest pixels, with no flux yet."""
        middle = (grid.npix - 1) / 2
        snapped = (middle - np.round(middle - places / grid.step)) * grid.step
        size = max(size, _SMALLEST * grid.step) if size else 0.0
        return cls(grid, np.zeros(len(places)), snapped, np.full(len(places), size))

    @classmethod
    def none(cls, grid: Grid) -> Spots:
        return cls.at(grid, np.empty((0, 2)), 0.0)

    def __len__(self) -> int:
        return len(self.flux)

    def take(self, numbers: Array) -> Spots:
        return Spots(self.grid, self.flux[numbers], self.places[numbers], self.size[numbers])

    def joined(self, other: Spots) -> Spots:
        places = np.vstack([self.places, other.places])
        return Spots(self.grid, np.r_[self.flux, other.flux], places, np.r_[self.size, other.size])

    @property
    def reach(self) -> float:
        """How far the farthest one extends from the middle, along either axis."""
        return float(np.max(np.abs(self.places) + _EXTENT * self.size[:, None], initial=0))

    @property
    def radius(self) -> float:
        """How far the farthest one's centre lies from the middle."""
        return float(np.linalg.norm(self.places, axis=1).max(initial=0))

    def visibilities(self, data: Visibilities) -> Array:
        """Of 1 Jy in each, as (spot, row)."""
        sizes, kind = np.unique(self.size, return_inverse=True)
        tapers = np.exp(-2 * np.outer(np.pi * sizes * MICROARCSECOND, data.uv_distance) ** 2)
        return tapers[kind] * self.grid.point_visibilities(data, self.places)

    def render(self, margin: int) -> Array:
        """In Jy per pixel, with so many more pixels on every side."""
        down, across = self.profiles(margin)
        return down.T * self.flux @ across

    def profiles(self, margin: int) -> tuple[Array, Array]:
        """Each one's share of its flux in every row, and in every column, as (spot, pixel)."""
        step = self.grid.step
        side = self.grid.npix + 2 * margin
        axis = ((side - 1) / 2 - np.arange(side)) * step
        # A point is a Gaussian far narrower than a pixel.
        size = np.maximum(self.size, step / 20)[:, None]
        length = np.where(self.size > 0, np.sqrt(2 * np.pi) * self.size / step, 1)[:, None]
        down, across = (np.exp(-0.5 * ((axis - at[:, None]) / size) ** 2) for at in self.places.T)
        return down / length, across / length
