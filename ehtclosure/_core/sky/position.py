"""How far an image is out of place, in beams. Nodes are on rows `north` and columns `east`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled

_CENTROID_BLUR, _BLUR = 0.5, 0.25  # standard deviations in beams


class Centroid:
    """Each node counts by its flux times the blurred flux around it.

    Faint, poorly known emission then hardly moves the result, and shifting the image shifts it by
    exactly as much. Nodes nearer to one of the `lobes` than to the origin do not count.
    """

    def __init__(self, north: Array, east: Array, lobes: Sequence[Sequence[float]] = ()) -> None:
        self._window = np.ones((len(north), len(east)))
        for _, y, x, _ in lobes:
            if y or x:  # a halo surrounds the origin, and hides nothing
                self._window *= 2 * (y * north[:, None] + x * east) < y * y + x * x
        self._geometry = north, east, _kernel(north, _CENTROID_BLUR), _kernel(east, _CENTROID_BLUR)

    def add_gradient(self, share: Array, by_share: Array, stiffness: float, force: Array) -> float:
        """With c the position, add the gradient of ½ stiffness c² + force · c, and return c²."""
        return _add_gradient(
            share * self._window, by_share, stiffness, force, self._window, *self._geometry
        )


class Registration:
    """The small shift that would lay the image best onto `template`.

    It follows the source's sharp features, where the centroid also follows its lopsidedness.
    """

    def __init__(self, north: Array, east: Array, template: Array) -> None:
        down, across = _kernel(north, _BLUR), _kernel(east, _BLUR)
        dy, dx = ((axis[:, None] - axis) / _BLUR**2 for axis in (north, east))

        def blurred(rows: Array | float, columns: Array | float) -> Array:
            return ((rows * down) @ template @ (columns * across).T).ravel()

        slopes = np.array([blurred(dy, 1), blurred(1, dx)])
        bends = [blurred(_BLUR**-2 - dy**2, 1), -blurred(dy, dx), blurred(1, _BLUR**-2 - dx**2)]
        yy, xy, xx = np.array(bends) @ template.ravel()
        self._weights = np.linalg.solve([[yy, xy], [xy, xx]], slopes)

    def add_gradient(self, share: Array, by_share: Array, stiffness: float, force: Array) -> float:
        """As for `Centroid`."""
        return _add_linear_gradient(share, by_share, stiffness, force, self._weights)


def _kernel(axis: Array, blur: float) -> Array:
    return np.exp(np.maximum(-0.5 * ((axis[:, None] - axis) / blur) ** 2, -100))


@compiled
def _add_linear_gradient(
    share: Array, by_share: Array, stiffness: float, force: Array, weights: Array
) -> float:
    shares, flat, y, x = share.ravel(), by_share.ravel(), 0.0, 0.0
    for k in range(len(flat)):
        y, x = y + weights[0, k] * shares[k], x + weights[1, k] * shares[k]
    by_y, by_x = stiffness * y + force[0], stiffness * x + force[1]
    for k in range(len(flat)):
        flat[k] += by_y * weights[0, k] + by_x * weights[1, k]
    return y * y + x * x


@compiled
def _add_gradient(
    share: Array,
    by_share: Array,
    stiffness: float,
    force: Array,
    window: Array,
    north: Array,
    east: Array,
    down: Array,
    across: Array,
) -> float:
    blurred = np.dot(np.dot(down, share), across)
    total = y = x = 0.0
    for i in range(len(north)):
        for j in range(len(east)):
            weight = share[i, j] * blurred[i, j]
            total, y, x = total + weight, y + weight * north[i], x + weight * east[j]
    y, x = y / total, x / total
    by_y, by_x = (stiffness * y + force[0]) / total, (stiffness * x + force[1]) / total
    levered = np.empty_like(share)
    for i in range(len(north)):
        for j in range(len(east)):
            lever = by_y * (north[i] - y) + by_x * (east[j] - x)
            by_share[i, j] += window[i, j] * lever * blurred[i, j]
            levered[i, j] = lever * share[i, j]
    spread = np.dot(np.dot(down, levered), across)
    for i in range(len(north)):
        for j in range(len(east)):
            by_share[i, j] += window[i, j] * spread[i, j]
    return y * y + x * x
