"""The white noise that a fit leaves, estimated from its residuals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.noise import StationNoise, strong_power

_ROUNDS = 4  # of weighting again by the last estimate
_LEAST_SCALE = 0.01  # of the file's sigmas; noiseless simulations have nothing to measure
# The file's sigmas count as this many degrees of freedom, so that a few rows cannot overrule them.
_TRUST = 10.0


def estimated_noise(
    data: Visibilities,
    noise: StationNoise,
    model: Array,
    variance: Array,
    squares: Array,
    dof: Array,
) -> StationNoise:
    """By restricted maximum likelihood. Unlike an image, a fit needs no least noise.

    Under this `variance`, a `model` left each row these `squares`, in `dof` degrees of freedom.
    A row's variance is linear in the squares of the scale, the floor and the stations' fractions.
    """
    stations = np.arange(len(data.stations))
    is_on = (data.first[:, None] == stations) | (data.second[:, None] == stations)
    design = np.c_[data.sigma**2, np.ones(len(data)), is_on * strong_power(data, model)[:, None]]
    trust = _TRUST / len(data)
    measured = (squares + trust * data.sigma**2) / (dof + trust)
    for _ in range(_ROUNDS):
        weight = np.sqrt(dof + trust) / variance
        weighted = design * weight[:, None]
        unit = 1 / np.maximum(np.linalg.norm(weighted, axis=0), 1e-300)
        found = unit * nnls(weighted * unit, measured * weight)[0]
        found[0] = max(found[0], _LEAST_SCALE**2)
        # Half a step, since one that leaves some rows no noise would give those all the weight.
        variance = np.sqrt(variance * (design @ found))
    scale, floor, *fraction = np.sqrt(found)
    return replace(noise, scale=float(scale), floor=float(floor), fraction=np.array(fraction))
