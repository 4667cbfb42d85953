"""Maps of weighted visibilities, for finding what a model lacks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from ducc0 import nufft

from ehtclosure._core.arrays import Array, parabola_peak
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.units import MICROARCSECOND

FARTHEST = 200.0  # resolutions from the centre; the largest grid holds no more
_PIXELS_PER_PEAK = 200  # more than a beam holds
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
        """From the median, which a few sources leave alone."""
        stride = 1 + len(self.values) // 300
        return float(1.4826 * np.median(np.abs(self.values[::stride, ::stride])))

    def peaks(self, count: int, least: float = 0.0) -> tuple[Array, Array]:
        """The highest maxima above `least`: their values, and their places north and east."""
        values = self.values
        inner = values[1:-1, 1:-1]
        # Only the highest pixels are looked at, which spares most of the time on a wide map.
        looked_at = min(_PIXELS_PER_PEAK * count, inner.size)
        least = max(least, np.partition(inner, -looked_at, axis=None)[-looked_at])
        rows, columns = np.add(np.nonzero(inner >= least), 1)
        around = [values[rows + i, columns + j] for i in (-1, 0, 1) for j in (-1, 0, 1)]
        maxima = np.flatnonzero(values[rows, columns] == np.max(around, axis=0))
        highest = maxima[np.argsort(-values[rows, columns][maxima], kind="stable")[:count]]
        rows, columns = rows[highest], columns[highest]
        top = values[rows, columns]
        south = parabola_peak(values[rows - 1, columns], top, values[rows + 1, columns])
        west = parabola_peak(values[rows, columns - 1], top, values[rows, columns + 1])
        return top, np.c_[
            self.axis[rows] - self.step * south, self.axis[columns] - self.step * west
        ]
