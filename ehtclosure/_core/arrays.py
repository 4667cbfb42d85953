"""Array type names, and index arithmetic that several modules share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

LOG_TWO_PI = float(np.log(2 * np.pi))


def label_rows(*keys: Array) -> Array:
    """Number the distinct combinations of `keys` from 0, in sorted order, first key slowest."""
    order = np.lexsort(keys[::-1])
    changes = np.zeros(len(order), dtype=bool)
    for key in keys:
        ordered = key[order]
        changes[1:] |= ordered[1:] != ordered[:-1]
    labels = np.empty(len(order), dtype=np.intp)
    labels[order] = np.cumsum(changes)
    return labels


def value_per_label(labels: Array, values: Array) -> Array:
    """The value that each label's rows have in common."""
    result = np.zeros(labels.max(initial=-1) + 1, dtype=values.dtype)
    result[labels] = values
    return result


def mean_per_label(labels: Array, values: Array) -> Array:
    """The mean of each label's values; exact where they are all equal."""
    typical = value_per_label(labels, values)
    return typical + np.bincount(labels, values - typical[labels]) / np.bincount(labels)


def ranges(starts: Array, lengths: Array) -> Array:
    """The concatenation of ``arange(start, start + length)`` over all pairs."""
    before = np.cumsum(lengths) - lengths
    return np.repeat(starts - before, lengths) + np.arange(lengths.sum())


def thinned(values: Array, most: int) -> Array:
    """At most so many along the first axis, evenly spread."""
    return values[:: -(-len(values) // most)]


def sine_and_versine(angle: Array) -> tuple[Array, Array]:
    """sin x and 1 − cos x from one tangent: faster, and free of cancellation near zero."""
    tangent = np.tan(0.5 * angle)
    sine = 2.0 * tangent / (1.0 + tangent * tangent)
    return sine, sine * tangent


def wrap(angle: Array) -> Array:
    return angle - 2 * np.pi * np.round(angle / (2 * np.pi))


def as_axis(degrees: Array) -> Array:
    """The angle of an axis, between −90° and 90°."""
    return (degrees + 90) % 180 - 90
