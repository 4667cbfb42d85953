"""The draws at one frequency, and how they are brought to another beam and grid."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.beam import Beam, round_beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import FWHM_PER_SIGMA

FEW_DRAWS = 50  # they give a S/N to 10 %, which is enough to decide what is detected
_ROUND_PART = 0.7  # of an elliptical beam's minor axis; both parts then span several pixels
_NEGLIGIBLE = 6.0  # sigmas; beyond lie numbers so tiny that they are slow to multiply


@dataclass(frozen=True, eq=False)
class Frequency:
    """The draws of the image at one frequency.

    Attributes
    ----------
    images
        Of each draw, in Jy per pixel of the `grid`. They are large, so they are never copied.
    scale
        Each draw's flux over the mean one, with any further error of the flux scale.
    noise
        Of the residual map, in Jy per `beam`. Anything fainter may be missing from all draws.
    largest_scale
        The shortest baseline resolves out what is wider than this.
    """

    hertz: float
    images: Sequence[Array]
    scale: Array
    grid: Grid
    resolution: float
    beam: Beam
    noise: float
    largest_scale: float

    def __len__(self) -> int:
        return len(self.images)

    def shapes(self, count: int | None = None) -> Iterator[Array]:
        """The draws, or the first `count` of them, all brought to the same flux."""
        for pixels, level in zip(self.images[:count], self._levels, strict=False):
            yield pixels / level

    @cached_property
    def _levels(self) -> list[float]:
        return np.exp(log_flux_scatter(self.images)).tolist()

    @cached_property
    def mean(self) -> Array:
        return np.asarray(sum(self.shapes())) / len(self)

    @cached_property
    def brightest(self) -> Array:
        """The place of the mean's peak, at the resolution."""
        pixels = self.restored(self.mean, round_beam(self.resolution), self.grid)
        return self.grid.place_of(np.array(np.unravel_index(pixels.argmax(), pixels.shape)))

    def stack(self, beam: Beam, grid: Grid, count: int | None = None) -> Array:
        """The `shapes` in Jy per beam, as (draw, row, column)."""
        return np.array([self.restored(each, beam, grid) for each in self.shapes(count)])

    def noise_in(self, beam: Beam) -> float:
        return self.beam.noise_in(beam, self.noise)

    def restored(self, pixels: Array, beam: Beam, grid: Grid) -> Array:
        """Jy per `beam` on another `grid`, of the mean or of a draw."""
        is_round = beam.major == beam.minor
        fwhm = beam.minor * (1 if is_round else _ROUND_PART)
        # A pixel stands for a triangular pulse, which has this variance.
        variance = (fwhm / FWHM_PER_SIGMA) ** 2 + self.grid.step**2 / 6
        down, across = (
            _gaussian((new[:, None] - old) / variance**0.5)
            for new, old in zip(grid.axes, self.grid.axes, strict=True)
        )
        brightness = (down @ pixels @ across.T).astype(float) / (2 * np.pi * variance)
        if is_round:
            return beam.area * brightness
        major, minor = np.sqrt(np.square([beam.major, beam.minor]) - fwhm**2)
        rest = Beam(major, minor, beam.angle)
        step = grid.step
        return beam.area / rest.area * rest.restore(step**2 * brightness, step)


def log_flux_scatter(images: Sequence[Array]) -> Array:
    logs = np.log([each.sum(dtype=float) for each in images])
    return logs - logs.mean()


def _gaussian(sigmas: Array) -> Array:
    return (np.exp(-(sigmas**2) / 2) * (np.abs(sigmas) < _NEGLIGIBLE)).astype(np.float32)
