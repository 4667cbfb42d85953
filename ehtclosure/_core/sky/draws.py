"""What every set of draws of an image offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import FWHM_PER_SIGMA, overlap_matrix

ENOUGH_DRAWS = 200  # they give an error to 5 %, and a 95 % band
_BATCH = 32
_IN_A_CUBE = 100, 1000  # the fewest and the most draws
_MOST_CUBE_VALUES = 25_000_000  # 100 MB


class ImageDraws(ABC):
    """Chains keep theirs in some short form, since all the pixels would not fit in memory."""

    @property
    @abstractmethod
    def grid(self) -> Grid: ...

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def take(self, draws: Array | slice) -> Self: ...

    @abstractmethod
    def render(self, fwhm: float = 0.0) -> Array:
        """Jy per pixel as (draw, row, column), blurred by `fwhm` pixels."""

    def some(self, count: int) -> Self:
        """At most so many, evenly spread."""
        count = min(count, len(self))
        return self.take(np.arange(count) * len(self) // count)

    def moments(self, fwhm: float = 0.0) -> tuple[Array, Array]:
        """Each pixel's mean and standard deviation, without holding all draws at once."""
        # Sums about one draw lose nothing in single precision, which is several times as quick.
        (origin,) = self.take(slice(1)).render(fwhm)
        total, squares = np.zeros((2, *origin.shape))
        for start in range(0, len(self), _BATCH):
            offsets = self.take(slice(start, start + _BATCH)).render(fwhm) - origin
            total += offsets.sum(axis=0)
            squares += np.einsum("dij,dij->ij", offsets, offsets)
        variance = (squares - total**2 / len(self)) / max(len(self) - 1, 1)
        return origin + total / len(self), np.sqrt(np.maximum(variance, 0))

    def cube(self) -> Array:
        """As many as a file keeps, as (draw, row, column)."""
        count = np.clip(_MOST_CUBE_VALUES // self.grid.npix**2, *_IN_A_CUBE)
        return self.some(count).render()


@dataclass(frozen=True, eq=False)
class PixelDraws(ImageDraws):
    """The draws of a file, with their `pixels` as (draw, row, column) over `fov` µas."""

    pixels: Array
    fov: float

    @property
    def grid(self) -> Grid:
        return Grid(self.fov, self.pixels.shape[-1])

    def __len__(self) -> int:
        return len(self.pixels)

    def take(self, draws: Array | slice) -> PixelDraws:
        return PixelDraws(self.pixels[draws], self.fov)

    def render(self, fwhm: float = 0.0) -> Array:
        sigma = fwhm / FWHM_PER_SIGMA
        return ndimage.gaussian_filter(
            self.pixels, (0, sigma, sigma), output=np.float32, mode="constant"
        )

    def cube(self) -> Array:
        return self.pixels


@dataclass(frozen=True, eq=False)
class RegriddedDraws(ImageDraws):
    """Other `draws` on a `wider` grid that has the same middle."""

    draws: ImageDraws
    wider: Grid

    @property
    def grid(self) -> Grid:
        return self.wider

    def __len__(self) -> int:
        return len(self.draws)

    def take(self, draws: Array | slice) -> RegriddedDraws:
        return RegriddedDraws(self.draws.take(draws), self.wider)

    def render(self, fwhm: float = 0.0) -> Array:
        own = self.draws.grid
        share = overlap_matrix(own.npix, own.fov, self.wider.npix, self.wider.fov)
        pixels = share @ self.draws.render() @ share.T
        return PixelDraws(pixels.astype(np.float32), self.wider.fov).render(fwhm)
