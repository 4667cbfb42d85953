"""What every set of draws of an image offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.grid import Grid

_BATCH = 32


class ImageDraws(ABC):
    """They are kept in some short form, since all their pixels would not fit in memory."""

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
        total = squares = np.zeros((self.grid.npix,) * 2)
        for start in range(0, len(self), _BATCH):
            images = self.take(slice(start, start + _BATCH)).render(fwhm).astype(float)
            total = total + images.sum(axis=0)
            squares = squares + (images**2).sum(axis=0)
        variance = (squares - total**2 / len(self)) / max(len(self) - 1, 1)
        return total / len(self), np.sqrt(np.maximum(variance, 0))
