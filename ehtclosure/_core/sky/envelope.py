"""The smooth shape that an image scatters about: one peak with power-law wings.

    exp(m) = (1 + q / β)^(−β)

q is the squared distance from a centre, in units of an ellipse of width w. A large β makes this a
Gaussian, and a small w a core in a halo. It falls in every direction, so it holds no ring.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.tuning import sky as tuned

PARAMETERS = ("width", "wings", "north", "east", "plus", "cross")  # the last two elongate it


def main_peak(whitened: Array, north: Array, east: Array) -> tuple[Array, Callable[[Array], Array]]:
    """exp(m) on these rows and columns, and the map from a gradient by m to one by `whitened`."""
    width, wings, down, across, plus, cross = whitened.tolist()
    shrink = np.exp(-tuned.ENVELOPE_WIDTH[1] * width) / tuned.ENVELOPE_WIDTH[0]
    steepening = tuned.ENVELOPE_WINGS[0] * np.exp(tuned.ENVELOPE_WINGS[1] * wings)
    offset, elongation = tuned.ENVELOPE_OFFSET, tuned.ENVELOPE_ELONGATION
    y, x, power = north * shrink, east * shrink, tuned.FLATTEST_WINGS + steepening
    shape = y - offset * down, x - offset * across, elongation * plus, elongation * cross
    base = _base(*shape, power)
    log_base = np.log(base)

    def pull_back(by_log: Array) -> Array:
        gradient = _slopes(by_log, base, log_base, y, x, *shape)
        per_wings = tuned.ENVELOPE_WINGS[1] * steepening
        return gradient * (
            tuned.ENVELOPE_WIDTH[1],
            per_wings,
            offset,
            offset,
            elongation,
            elongation,
        )

    return np.exp(power * log_base), pull_back


def moved(whitened: Array, shift: Array) -> Array:
    """The parameters of the same peak, `shift` further north and east."""
    width = tuned.ENVELOPE_WIDTH[0] * math.exp(tuned.ENVELOPE_WIDTH[1] * whitened[0])
    return whitened + np.r_[0, 0, shift / (tuned.ENVELOPE_OFFSET * width), 0, 0]


def further_peak(north: Array, east: Array, size: float) -> Array:
    """The envelope of a component that stands apart, at offsets from its centre."""
    return (1 + (north[:, None] ** 2 + east**2) / (6 * (size**2 + tuned.PEAK_DOUBT**2))) ** -4.0


@compiled
def _base(y: Array, x: Array, plus: float, cross: float, power: float) -> Array:
    """1 / (1 + q / β)."""
    common, base = math.sqrt(1 + plus**2 + cross**2), np.empty((len(y), len(x)))
    for i in range(len(y)):
        for j in range(len(x)):
            q = (common + plus) * y[i] ** 2 + ((common - plus) * x[j] + 2 * cross * y[i]) * x[j]
            base[i, j] = power / (power + q)
    return base


@compiled
def _slopes(
    by_log: Array,
    base: Array,
    log_base: Array,
    north: Array,
    east: Array,
    y: Array,
    x: Array,
    plus: float,
    cross: float,
) -> Array:
    """The gradient by log w, β, the centre and the elongations. ∂m/∂q is −`base`."""
    common = math.sqrt(1 + plus**2 + cross**2)
    width = wings = down = across = by_plus = by_cross = 0.0
    for i in range(len(y)):
        for j in range(len(x)):
            half_y, half_x = (
                (common + plus) * y[i] + cross * x[j],
                (common - plus) * x[j] + cross * y[i],
            )
            weight, squared = by_log[i, j] * base[i, j], (y[i] ** 2 + x[j] ** 2) * (1 / common)
            width += 2 * weight * (half_y * north[i] + half_x * east[j])
            wings += by_log[i, j] * (log_base[i, j] + 1 - base[i, j])
            down, across = down + 2 * weight * half_y, across + 2 * weight * half_x
            by_plus -= weight * (plus * squared + y[i] ** 2 - x[j] ** 2)
            by_cross -= weight * (cross * squared + 2 * x[j] * y[i])
    return np.array([width, wings, down, across, by_plus, by_cross])
