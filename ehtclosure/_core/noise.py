"""The noise of each visibility: thermal, plus errors that no station gain explains."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities

_STRONG_SNR = 5.0
_ROUNDS = 4  # of weighting again by the last estimate
_LEAST_SCALE = 0.01  # of the file's sigmas; noiseless simulations have nothing to measure
# The file's sigmas count as this many degrees of freedom, so that a few rows cannot overrule them.
_TRUST = 10.0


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


def estimated_noise(
    data: Visibilities, model: Array, variance: Array, squares: Array, dof: Array
) -> StationNoise:
    """The scale, the floor and each station's fraction, as `variance_components` finds them."""
    stations = np.arange(len(data.stations))
    is_on = (data.first[:, None] == stations) | (data.second[:, None] == stations)
    parts = np.c_[data.sigma**2, np.ones(len(data)), is_on * strong_power(data, model)[:, None]]
    sizes = np.sqrt(variance_components(parts, _LEAST_SCALE**2, variance, squares, dof))
    return StationNoise(sizes[2:], float(sizes[1]), estimated=True, scale=float(sizes[0]))


def variance_components(
    parts: Array, least: float, variance: Array, squares: Array, dof: Array
) -> Array:
    """How much of each of the `parts` the rows' variance holds, by restricted maximum likelihood.

    Under this `variance`, a model has left each row these `squares`, in `dof` degrees of freedom.
    The first column of `parts` is the thermal variance, which counts at `least` so many times.
    """
    thermal = parts[:, 0]
    trust = _TRUST / len(parts)
    measured = (squares + trust * thermal) / (dof + trust)
    for _ in range(_ROUNDS):
        weight = np.sqrt(dof + trust) / variance
        weighted = parts * weight[:, None]
        unit = 1 / np.maximum(np.linalg.norm(weighted, axis=0), 1e-300)
        found = unit * nnls(weighted * unit, (measured - least * thermal) * weight)[0]
        found[0] += least
        # Half a step, since one that leaves some rows no noise would give those all the weight.
        variance = np.sqrt(variance * (parts @ found))
    return found
