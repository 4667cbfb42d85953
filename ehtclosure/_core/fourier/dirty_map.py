"""Maps of weighted visibilities, for finding what a model lacks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from ducc0 import nufft

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.peaks import maxima, offsets
from ehtclosure._core.units import MICROARCSECOND

FARTHEST = 200.0  # resolutions from the centre; the largest grid holds no more
_ACCURACY = 1e-4  # of the peak; such a map is only searched or looked at


@dataclass(frozen=True, eq=False)
class DirtyMap:
    """A square of `values`, `step` µas apart, with north up, east left and 0 on the middle one."""

    values: Array
    step: float

    @classmethod
    def of(cls, data: Visibilities, weighted: Array, step: float, reach: float) -> DirtyMap:
        """Re Σ `weighted` exp(−2πi (u x + v y)), out to `reach` µas along each axis."""
        side = 2 * max(int(np.ceil(reach / step)), 2) + 1
        turns = np.c_[data.v, data.u] * step * MICROARCSECOND
        grid = nufft.nu2u(
            points=weighted.astype(np.complex64),
            coord=2 * np.pi * turns,
            forward=False,
            epsilon=_ACCURACY,
            out=np.empty((side, side), np.complex64),
        )
        return cls(grid.real.copy(), step)

    @property
    def axis(self) -> Array:
        """How far north each row lies, and how far east each column, in µas."""
        return self.step * (len(self.values) // 2 - np.arange(len(self.values)))

    @property
    def robust_rms(self) -> float:
        stride = 1 + len(self.values) // 300
        return rms_from_median(self.values[::stride, ::stride])

    def peaks(self, count: int, least: float = 0.0) -> tuple[Array, Array]:
        """The highest maxima above `least`: their values, and their places north and east."""
        pixels = maxima(self.values, count, least)
        places = self.axis[np.array(pixels)] - self.step * offsets(self.values, *pixels)
        return self.values[pixels], places.T


def rms_from_median(values: Array) -> float:
    """The rms of Gaussian noise about zero. A few sources leave the median alone."""
    return float(1.4826 * np.median(np.abs(values)))
