"""Fast, approximate wandering, to find where the posterior lies. It never supplies draws.

This is Langevin dynamics at constant speed with no accept step (microcanonical Langevin; Robnik and
Seljak). The speed limit keeps it stable under the huge gradients of a poor start.
"""

from __future__ import annotations

import math

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.posterior.metric import Potential

_ENERGY_ERROR = 1e-3  # the variance that a step may add, per dimension
_BLOW_UP = 300.0
_MEMORY = 5.0  # how far the direction is kept, in units of the posterior's radius


def wander(
    potential: Potential, size: int, steps: int, stride: float, keep: int, rng: np.random.Generator
) -> tuple[list[Array], float, float]:
    """From the origin: `keep` evenly spaced positions, the tuned stride and the mean potential."""
    radius = math.sqrt(size)
    position = np.zeros(size)
    value, gradient = potential(position)
    direction = _unit(rng.standard_normal(size))
    kept: list[Array] = []
    values = []
    for number in range(1, steps + 1):
        length = stride * radius
        turned, gained = _turn(direction, gradient, length / 2)
        moved = position + length * turned
        new_value, new_gradient = potential(moved)
        error = math.inf
        if math.isfinite(new_value):
            turned, more = _turn(turned, new_gradient, length / 2)
            error = (new_value - value + gained + more) ** 2 / (size * _ENERGY_ERROR)
        if error < _BLOW_UP:
            position, direction, value, gradient = moved, turned, new_value, new_gradient
            stride = min(stride * math.exp(0.02 * (1 - min(error, 8.0))), 1.0)
            if number % 4 == 0:
                kick = math.sqrt(math.expm1(8 * stride / _MEMORY) / size)
                direction = _unit(direction + kick * rng.standard_normal(size))
        else:
            direction, stride = -direction, 0.7 * stride
        values.append(value)
        if number * keep // steps > len(kept):
            kept.append(position)
    return kept, stride, float(np.mean(values[steps // 2 :]))


@compiled
def _unit(vector: Array) -> Array:
    return vector / math.sqrt(vector @ vector)


@compiled
def _turn(direction: Array, gradient: Array, length: float) -> tuple[Array, float]:
    """Bend the direction downhill, exactly for a constant gradient; and the kinetic energy won."""
    steepness, freedom = math.sqrt(np.dot(gradient, gradient)) + 1e-300, len(direction) - 1
    cosine = -(direction @ gradient) / steepness
    bend = length * steepness / freedom
    decay = math.exp(-bend)
    norm = max(1 + cosine + (1 - cosine) * decay**2, 1e-300)
    downhill = (1 - decay) * (1 + decay + cosine * (1 - decay)) / steepness
    return _unit(2 * decay * direction - downhill * gradient), freedom * (bend + math.log(norm / 2))
