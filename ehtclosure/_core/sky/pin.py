"""How far an image is out of place, for the narrow prior that pins it.

Closure phases fix no position, so without a pin the draws would drift. Any image can meet the pin
by moving, so it favours no shape.
"""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.tuning.sky import PIN_BLUR


def registration(north: Array, east: Array, template: Array) -> Array:
    """The matrix that takes the nodes' shares to their shift from `template`, and their overlap.

    The shift, north and east, is one Newton step towards the peak of the two images' blurred
    cross-correlation. It also vanishes for an image that has left the template altogether, so the
    overlap, which is 1 for the template itself, must be kept up as well.
    """
    sharp = PIN_BLUR**-2
    dy, dx = ((axis[:, None] - axis) * sharp for axis in (north, east))
    down, across = (np.exp(np.maximum(-0.5 * each**2 / sharp, -100)) for each in (dy, dx))

    def blurred(rows: Array | float, columns: Array | float) -> Array:
        return ((rows * down) @ template @ (columns * across).T).ravel()

    slopes = np.array([blurred(dy, 1), blurred(1, dx)])
    bends = [blurred(sharp - dy**2, 1), -blurred(dy, dx), blurred(1, sharp - dx**2)]
    yy, xy, xx = np.array(bends) @ template.ravel()
    overlap = blurred(1, 1) / (blurred(1, 1) @ template.ravel())
    return np.vstack([np.linalg.solve([[yy, xy], [xy, xx]], slopes), overlap])
