"""The bright part of an image, cut into small patches that add up to it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import blur

_SPACING = 0.25  # resolutions; data of the highest S/N resolve about this
# Of the peak at half the resolution. Below it, a pilot run's image is mostly its prior's haze.
_BRIGHT = 0.01
_MOST_PATCHES = 500  # the time to fit them grows as the cube


@dataclass(frozen=True, eq=False)
class Patches:
    """Each is the image times a tent about one pixel.

    Attributes
    ----------
    centres
        The row and column of each one's middle pixel.
    values
        As (patch, row, column) about that pixel.
    """

    grid: Grid
    centres: Array
    values: Array

    @classmethod
    def of(cls, pixels: Array, grid: Grid, resolution: float) -> Patches:
        stride = max(1, round(_SPACING * resolution / grid.step))
        smooth = blur(pixels, resolution / 2 / grid.step)
        first = np.mod(np.unravel_index(smooth.argmax(), smooth.shape), stride)
        lattice = smooth[first[0] :: stride, first[1] :: stride]
        brightest = np.argsort(-lattice, axis=None, kind="stable")[:_MOST_PATCHES]
        brightest = brightest[lattice.flat[brightest] >= _BRIGHT * smooth.max()]
        centres = first + stride * np.column_stack(np.unravel_index(brightest, lattice.shape))
        tent = 1 - np.abs(np.arange(1 - stride, stride)) / stride
        windows = np.lib.stride_tricks.sliding_window_view(
            np.pad(pixels, stride - 1), (len(tent),) * 2
        )
        return cls(grid, centres, windows[*centres.T] * np.outer(tent, tent))

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def places(self) -> Array:
        """North and east of the grid's middle, in µas."""
        return ((self.grid.npix - 1) / 2 - self.centres) * self.grid.step

    def visibilities(self, data: Visibilities) -> Array:
        """As (patch, row)."""
        turns = np.array([data.v, data.u]) * self.grid.pixel
        offsets = self._half - np.arange(2 * self._half + 1)
        down, across = np.exp(2j * np.pi * offsets[:, None] * turns[:, None])
        about_centres = (down[:, None] * across).reshape(-1, len(data))
        shapes = self.values.reshape(len(self), -1) @ about_centres
        return shapes * self.grid.point_visibilities(data, self.places)

    def render(self, factors: Array) -> Array:
        """Their sum, with each multiplied by its factor."""
        half = self._half
        pixels = np.zeros((self.grid.npix + 2 * half,) * 2)
        for (row, column), values, factor in zip(self.centres, self.values, factors, strict=True):
            pixels[row : row + 2 * half + 1, column : column + 2 * half + 1] += factor * values
        return pixels[half : len(pixels) - half, half : len(pixels) - half]

    @property
    def _half(self) -> int:
        return self.values.shape[1] // 2
