"""The draws at one frequency, and how they are brought to another beam and grid.

Here and in the rest of this package, a place or a shift is (north, east) in µas.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import FWHM_PER_SIGMA

FEW_DRAWS = 50  # they give a S/N to 10 %, which is enough to decide what is detected
_ROUND_PART = 0.7  # of an elliptical beam's minor axis; both parts then span several pixels
_NEGLIGIBLE = 6.0  # sigmas; beyond lie numbers so tiny that they are slow to multiply


@dataclass(frozen=True, eq=False)
class Window:
    """A grid, and the place of its middle."""

    grid: Grid
    middle: Array

    def moved(self, shift: Array) -> Window:
        return Window(self.grid, self.middle + shift)

    @property
    def axes(self) -> Array:
        """How far north each row lies, and how far east each column."""
        steps = (self.grid.npix - 1) / 2 - np.arange(self.grid.npix)
        return self.middle[:, None] + self.grid.step * steps

    @property
    def places(self) -> Array:
        """Of each pixel, as (row, column, 2)."""
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)

    def place_of(self, pixel: Array) -> Array:
        """Of a row and a column, which need not be whole."""
        return self.axes[:, 0] - self.grid.step * pixel


@dataclass(frozen=True, eq=False)
class Frequency:
    """
    Attributes
    ----------
    cube
        Jy per pixel of the `window`, as (draw, row, column). Each draw is divided by its `scale`,
        so that the draws differ only in shape.
    noise
        Of the residual map, in Jy per `beam`. Anything fainter may be missing from all draws.
    largest_scale
        The shortest baseline resolves out what is wider than this.
    """

    hertz: float
    cube: Array
    scale: Array
    window: Window
    resolution: float
    beam: Beam
    noise: float
    largest_scale: float

    def __len__(self) -> int:
        return len(self.cube)

    @cached_property
    def mean(self) -> Array:
        return self.cube.mean(axis=0)

    def noise_in(self, beam: Beam) -> float:
        """A wider beam uses fewer baselines, and its noise grows as the root of its area."""
        return self.noise * max(beam.area / self.beam.area, 1) ** 0.5

    def restored(self, pixels: Array, beam: Beam, window: Window) -> Array:
        """Jy per `beam` on another `window`, of the mean or of some draws."""
        is_round = beam.major == beam.minor
        fwhm = beam.minor * (1 if is_round else _ROUND_PART)
        # A pixel stands for a triangular pulse, which has this variance.
        variance = (fwhm / FWHM_PER_SIGMA) ** 2 + self.window.grid.step**2 / 6
        down, across = (
            _gaussian((new[:, None] - old) / variance**0.5)
            for new, old in zip(window.axes, self.window.axes, strict=True)
        )
        brightness = (down @ pixels @ across.T).astype(float) / (2 * np.pi * variance)
        if is_round:
            return beam.area * brightness
        major, minor = np.sqrt(np.square([beam.major, beam.minor]) - fwhm**2)
        rest = Beam(major, minor, beam.angle)
        step = window.grid.step
        return beam.area / rest.area * rest.restore(step**2 * brightness, step)


def round_beam(fwhm: float) -> Beam:
    return Beam(fwhm, fwhm, 0.0)


def _gaussian(sigmas: Array) -> Array:
    return (np.exp(-(sigmas**2) / 2) * (np.abs(sigmas) < _NEGLIGIBLE)).astype(np.float32)
