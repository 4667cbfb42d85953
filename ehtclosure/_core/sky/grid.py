"""A square field of pixels."""

from __future__ import annotations

from dataclasses import dataclass

from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.sky.fourier import FourierOperator
from ehtclosure._core.units import MICROARCSECOND


@dataclass(frozen=True)
class Grid:
    """`npix` pixels across `fov` µas."""

    fov: float
    npix: int

    @property
    def pixel(self) -> float:
        """In radians."""
        return self.fov * MICROARCSECOND / self.npix

    def operator(self, data: Visibilities) -> FourierOperator:
        return FourierOperator(data.u, data.v, (self.npix, self.npix), self.pixel)
