"""Fast, approximate Langevin steps, to find where the posterior lies. They never supply draws.

This is Langevin dynamics at constant speed with no accept step (microcanonical Langevin; Robnik and
Seljak). The speed limit keeps it stable under the huge gradients of a poor start.
"""

from __future__ import annotations

import math

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.inference.metric import Metric
from ehtclosure._core.inference.target import Potential
from ehtclosure._core.tuning.sampler import ENERGY_ERROR, MEMORY

FIRST_STRIDE = 0.05  # of the radius of the posterior; it adapts within a hundred steps
_BLOW_UP = 300.0  # times the wanted error: the step is taken back


def langevin(
    target: Potential,
    metric: Metric,
    origin: Array,
    steps: int,
    stride: float,
    keep: int,
    rng: np.random.Generator,
) -> tuple[list[Array], float]:
    """`keep` evenly spaced positions on a path from `origin`, and the stride that it tuned."""
    potential, size = metric.whitened(target, origin), len(origin)
    radius = math.sqrt(size)
    position = np.zeros(size)
    value, gradient = potential(position)
    direction = _unit(rng.standard_normal(size))
    kept: list[Array] = []
    for number in range(1, steps + 1):
        length = stride * radius
        turned, gained = _turn(direction, gradient, length / 2)
        moved = position + length * turned
        new_value, new_gradient = potential(moved)
        error = math.inf
        if math.isfinite(new_value):
            turned, more = _turn(turned, new_gradient, length / 2)
            error = (new_value - value + gained + more) ** 2 / (size * ENERGY_ERROR)
        if error < _BLOW_UP:
            position, direction, value, gradient = moved, turned, new_value, new_gradient
            stride = min(stride * math.exp(0.02 * (1 - min(error, 8.0))), 1.0)
            if number % 4 == 0:
                kick = math.sqrt(math.expm1(8 * stride / MEMORY) / size)
                direction = _unit(direction + kick * rng.standard_normal(size))
        else:
            direction, stride = -direction, 0.7 * stride
        if number * keep // steps > len(kept):
            kept.append(origin + metric.move(position))
    return kept, stride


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
