"""The noise of each visibility: thermal, plus errors that no station gain explains."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities

_STRONG_SNR = 5.0


@dataclass(frozen=True, eq=False)
class StationNoise:
    """σ² = scale² σ²_thermal + (f_i² + f_j²) |V|² + floor², independent between rows.

    Leakage, bandpasses and decorrelation are station faults that do not close, so each station has
    its own `fraction` f. The `floor`, in Jy, allows for what no image on a mesh can fit.
    The `scale` is for files whose weights are too high or too low.

    If it is `estimated`, the floor and the least fraction may fall to `lowest` times their values.
    """

    fraction: Array
    floor: float = 0.0
    estimated: bool = False
    lowest: float = 1.0
    scale: float = 1.0

    def sigma(self, data: Visibilities) -> Array:
        fraction = np.hypot(self.fraction[data.first], self.fraction[data.second])
        return np.hypot(self.scale * data.sigma, np.hypot(self.floor, fraction * np.abs(data.vis)))


def strong_power(data: Visibilities, model: Array) -> Array:
    """|V|² of the rows that can measure an error in proportion to it, and 0 for the others.

    In weak data a large |V| is itself noise. It would pass for such an error, the rows that have it
    would lose their weight, and the flux would come out low.
    """
    return np.abs(data.vis) ** 2 * (np.abs(model) > _STRONG_SNR * data.sigma)
