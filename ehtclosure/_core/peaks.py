"""The peaks of an image, to a fraction of a pixel."""

import numpy as np

from ehtclosure._core.arrays import Array

_PIXELS_PER_PEAK = 200  # more than a beam holds


def maxima(values: Array, count: int | None = None, least: float = -np.inf) -> tuple[Array, Array]:
    """The rows and the columns of the highest local maxima of `least` or more, the highest first.

    The edge holds none, since it may only be the foot of one.
    """
    inner = values[1:-1, 1:-1]
    if count:  # looking at the highest pixels alone spares most of the time on a wide map
        looked_at = min(_PIXELS_PER_PEAK * count, inner.size)
        least = max(least, np.partition(inner, -looked_at, axis=None)[-looked_at])
    rows, columns = np.add(np.nonzero(inner >= least), 1)
    around = [values[rows + i, columns + j] for i in (-1, 0, 1) for j in (-1, 0, 1)]
    found = np.flatnonzero(values[rows, columns] == np.max(around, axis=0))
    highest = found[np.argsort(-values[rows, columns][found], kind="stable")[:count]]
    return rows[highest], columns[highest]


def offsets(values: Array, rows: Array, columns: Array) -> Array:
    """From these pixels to the top of a parabola along each axis, in rows and columns."""
    top = values[rows, columns]
    down = parabola_peak(values[rows - 1, columns], top, values[rows + 1, columns])
    across = parabola_peak(values[rows, columns - 1], top, values[rows, columns + 1])
    return np.array([down, across])


def peak_place(values: Array) -> Array:
    """The row and the column of the highest inner value."""
    inner = values[1:-1, 1:-1]
    pixel = np.add(np.unravel_index(inner.argmax(), inner.shape), 1)
    return pixel + np.clip(offsets(values, *pixel), -1, 1)


def parabola_peak(before: Array, peak: Array, after: Array) -> Array:
    """Where the parabola through three values peaks, in steps from the middle one; else 0."""
    curvature = np.asarray(before - 2 * peak + after, float)
    return 0.5 * (before - after) / np.where(curvature < 0, curvature, np.inf)
