"""The smooth shape that an image scatters about: one peak with power-law wings.

    exp(m) = (1 + q / β)^(−β)

q is the squared distance from a centre, in units of an ellipse of width w. A large β makes this a
Gaussian, and a small w a core in a halo. It falls in every direction, so it holds no ring.
"""

from __future__ import annotations

import math

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.tuning import sky as tuned

PARAMETERS = ("width", "wings", "north", "east", "plus", "cross")  # the last two elongate it


# Compiled code would freeze constants in its cache, so they are handed to it.
PRIOR = np.array(
    [
        *tuned.ENVELOPE_WIDTH,
        *tuned.ENVELOPE_WINGS,
        tuned.FLATTEST_WINGS,
        tuned.ENVELOPE_OFFSET,
        tuned.ENVELOPE_ELONGATION,
    ]
)


def moved(whitened: Array, shift: Array) -> Array:
    """The parameters of the same peak, `shift` further north and east."""
    width = tuned.ENVELOPE_WIDTH[0] * math.exp(tuned.ENVELOPE_WIDTH[1] * whitened[0])
    return whitened + np.r_[0, 0, shift / (tuned.ENVELOPE_OFFSET * width), 0, 0]


def turned(whitened: Array) -> Array:
    """The parameters of the same peak, turned by 180° about position 0."""
    return whitened * [-1 if name in ("north", "east") else 1 for name in PARAMETERS]


def further_peak(north: Array, east: Array, size: float) -> Array:
    """The envelope of a component that stands apart, at offsets from its centre."""
    return (1 + (north[:, None] ** 2 + east**2) / (6 * (size**2 + tuned.PEAK_DOUBT**2))) ** -4.0


@compiled
def main_peak(whitened: Array, prior: Array, north: Array, east: Array, areas: Array) -> Array:
    """Each node's share of exp(m); then 1 / (1 + q / β) and its log, which `pull_back` needs."""
    _, y, x, plus, cross, power = _shape(whitened, prior, north, east)
    common, result = math.sqrt(1 + plus**2 + cross**2), np.empty((3, len(y), len(x)))
    peak, base, log_base = result[0], result[1], result[2]
    for i in range(len(y)):
        for j in range(len(x)):
            q = (common + plus) * y[i] ** 2 + ((common - plus) * x[j] + 2 * cross * y[i]) * x[j]
            base[i, j] = power / (power + q)
    for i in range(len(y)):  # apart, so that the loop above vectorises
        for j in range(len(x)):
            log_base[i, j] = math.log(base[i, j])
    for i in range(len(y)):
        for j in range(len(x)):
            peak[i, j] = areas[i, j] * math.exp(power * log_base[i, j])
    peak *= 1 / peak.sum()
    return result


@compiled
def pull_back(
    by_peak: Array, stored: Array, whitened: Array, prior: Array, north: Array, east: Array
) -> Array:
    """From a gradient by the peak's shares to one by `whitened`. ∂m/∂q is −`base`."""
    shrink, y, x, plus, cross, power = _shape(whitened, prior, north, east)
    peak, base, log_base = stored[0], stored[1], stored[2]
    common, mean = math.sqrt(1 + plus**2 + cross**2), np.dot(by_peak.ravel(), peak.ravel())
    width = wings = down = across = by_plus = by_cross = 0.0
    for i in range(len(y)):
        for j in range(len(x)):
            half_y = (common + plus) * y[i] + cross * x[j]
            half_x = (common - plus) * x[j] + cross * y[i]
            by_log = peak[i, j] * (by_peak[i, j] - mean)
            weight, squared = by_log * base[i, j], (y[i] ** 2 + x[j] ** 2) * (1 / common)
            width += 2 * weight * (half_y * north[i] + half_x * east[j])
            wings += by_log * (log_base[i, j] + 1 - base[i, j])
            down, across = down + 2 * weight * half_y, across + 2 * weight * half_x
            by_plus -= weight * (plus * squared + y[i] ** 2 - x[j] ** 2)
            by_cross -= weight * (cross * squared + 2 * x[j] * y[i])
    _, per_width, _, per_wings, flattest, offset, elongation = prior
    return np.array(
        [
            width * shrink * per_width,
            wings * (power - flattest) * per_wings,
            down * offset,
            across * offset,
            by_plus * elongation,
            by_cross * elongation,
        ]
    )


@compiled
def _shape(
    whitened: Array, prior: Array, north: Array, east: Array
) -> tuple[float, Array, Array, float, float, float]:
    """1 / w, the nodes' offsets from the centre in units of w, the elongations, and β."""
    width, wings, down, across, plus, cross = whitened
    usual_width, per_width, usual_wings, per_wings, flattest, offset, elongation = prior
    shrink = math.exp(-per_width * width) / usual_width
    y, x = north * shrink - offset * down, east * shrink - offset * across
    power = flattest + usual_wings * math.exp(per_wings * wings)
    return shrink, y, x, elongation * plus, elongation * cross, power
