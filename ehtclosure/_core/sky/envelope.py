"""The smooth outline that an image scatters about: one peak with power-law wings.

    m = −β log(1 + q / β w²)

q is the squared distance from a centre, in an ellipse of unit area ratio. A large β makes this a
Gaussian, and a small w a core in a halo. It falls in every direction, so it holds no ring.
"""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled

SIZE = 6
# Log-normal priors, as median and width of the log. w is in beams.
_WIDTH, _WINGS = (0.8, 1.0), (2.2, 0.5)
_FLATTEST = 1.4  # added to β, so that the wings hold little flux however wide the field is
_OFFSET = 0.5  # of w
_ELONGATION = 0.4
_LOBE_DOUBT = 0.15  # beams, in a lobe's position


@compiled
def log_envelope(normals: Array, north: Array, east: Array) -> tuple[Array, Array]:
    """m on the rows `north` and columns `east`, and its derivative by each standard normal."""
    shrink = np.exp(-_WIDTH[1] * normals[0]) / _WIDTH[0]
    steepening = _WINGS[0] * np.exp(_WINGS[1] * normals[1])
    wings = _FLATTEST + steepening
    plus, cross = _ELONGATION * normals[4], _ELONGATION * normals[5]
    common = np.sqrt(1 + plus**2 + cross**2)
    value, by = np.empty((len(north), len(east))), np.empty((SIZE, len(north), len(east)))
    for i in range(len(north)):
        y = north[i] * shrink - _OFFSET * normals[2]
        for j in range(len(east)):
            x = east[j] * shrink - _OFFSET * normals[3]
            by_y, by_x = (common + plus) * y + cross * x, (common - plus) * x + cross * y
            q, squared = y * by_y + x * by_x, (y * y + x * x) * (1 / common)
            slope = wings / (wings + q)
            value[i, j] = wings * np.log(slope)
            by[0, i, j] = 2 * _WIDTH[1] * shrink * (by_y * north[i] + by_x * east[j]) * slope
            by[1, i, j] = _WINGS[1] * steepening / wings * (value[i, j] + q * slope)
            by[2, i, j] = 2 * _OFFSET * by_y * slope
            by[3, i, j] = 2 * _OFFSET * by_x * slope
            by[4, i, j] = -_ELONGATION * (plus * squared + y * y - x * x) * slope
            by[5, i, j] = -_ELONGATION * (cross * squared + 2 * x * y) * slope
    return value, by


def lobe(north: Array, east: Array, size: float) -> Array:
    """The outline of a component that stands apart, at offsets from its centre."""
    return (1 + (north[:, None] ** 2 + east**2) / (6 * (size**2 + _LOBE_DOUBT**2))) ** -4.0
