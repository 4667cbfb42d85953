"""The bright part of an image, cut into small patches that add up to it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import blur

_SPACING = 0.25  # resolutions; data of the highest S/N resolve about this
# Of the peak at half the resolution. Below it, a pilot run's image is mostly its prior's haze.
_BRIGHT = 0.01
_MOST_PATCHES = 500  # the time to fit them grows as the cube
_MOST_COARSE = 250


@dataclass(frozen=True, eq=False)
class Patches:
    """Each is the image times a tent about one pixel.

    Attributes
    ----------
    centres
        The row and column of each one's middle pixel.
    values
        As (patch, row, column) about that pixel.
    brightness
        Over the peak, at half the resolution.
    """

    grid: Grid
    centres: Array
    values: Array
    brightness: Array

    @classmethod
    def of(cls, pixels: Array, grid: Grid, resolution: float) -> Patches:
        stride = max(1, round(_SPACING * resolution / grid.step))
        smooth = blur(pixels, resolution / 2 / grid.step)
        first = np.mod(np.unravel_index(smooth.argmax(), smooth.shape), stride)
        lattice = smooth[first[0] :: stride, first[1] :: stride]
        brightest = np.argsort(-lattice, axis=None, kind="stable")[:_MOST_PATCHES]
        brightest = brightest[lattice.flat[brightest] >= _BRIGHT * smooth.max()]
        centres = first + stride * np.column_stack(np.unravel_index(brightest, lattice.shape))
        return cls._about(centres, stride, pixels, grid, smooth[*centres.T] / smooth.max())

    @classmethod
    def coarse(cls, pixels: Array, grid: Grid, resolution: float) -> Patches:
        """Of a faint image, wherever it is not empty. None of them counts as bright."""
        lit = np.argwhere(pixels > 0)
        if not len(lit):
            return cls._about(lit, 1, pixels, grid, np.empty(0))
        spans = np.ptp(lit, axis=0)
        stride = max(round(resolution / grid.step), int(np.sqrt(spans.prod() / _MOST_COARSE)) + 1)
        counts = -(-spans // stride) + 1
        centres = lit.min(axis=0) + stride * np.indices(counts).reshape(2, -1).T
        return cls._about(centres, stride, pixels, grid, np.zeros(len(centres)))

    @classmethod
    def _about(
        cls, centres: Array, stride: int, pixels: Array, grid: Grid, brightness: Array
    ) -> Patches:
        tent = _tent(stride)
        padded = np.pad(pixels, (stride - 1, 2 * stride))
        windows = np.lib.stride_tricks.sliding_window_view(padded, tent.shape)
        return cls(grid, centres, windows[*centres.T] * tent, brightness)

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
        shapes = np.empty((len(self), len(data)), complex)
        for shape, values in zip(shapes, self.values, strict=True):
            shape[:] = np.einsum("ij,ij->j", down, (values @ across.view(float)).view(complex))
        return shapes * self.grid.point_visibilities(data, self.places)

    def render(self, factors: Array) -> Array:
        """Their sum, with each multiplied by its factor."""
        return (self.matrix() @ factors).reshape(self.grid.npix, -1)

    def matrix(self) -> sparse.csr_array:
        """From their factors to the flattened pixels."""
        npix = self.grid.npix
        offsets = np.indices(self.values.shape[1:]) - self._half
        rows, columns = self.centres.T[:, :, None, None] + offsets[:, None]
        inside = (np.minimum(rows, columns) >= 0) & (np.maximum(rows, columns) < npix)
        where = (npix * rows + columns)[inside], np.nonzero(inside)[0]
        return sparse.csr_array((self.values[inside], where), (npix**2, len(self)))

    def profile(self, factors: Array) -> Array:
        """What each pixel of the image is multiplied by, under these `factors`."""
        tents = np.broadcast_to(_tent(self._half + 1), self.values.shape)
        return replace(self, values=tents).render(factors)

    @property
    def _half(self) -> int:
        return self.values.shape[1] // 2


def _tent(stride: int) -> Array:
    """Those of a lattice with this `stride` add up to 1."""
    along = 1 - np.abs(np.arange(1 - stride, stride)) / stride
    return np.outer(along, along)
