"""How far an image is out of place, for the narrow prior that pins it.

Closure phases fix no position, so without a pin the draws would drift. Any image can meet the pin
by moving, so it favours no shape. Each kind gives the offset north and east, in resolutions, and
the map from a gradient by that to one by the nodes' shares.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.tuning.sky import CENTROID_BLUR, REGISTRATION_BLUR

Offset = tuple[Array, Callable[[Array], Array]]


class Centroid:
    """Each node counts by its flux times the blurred flux around it.

    Faint, poorly known emission then hardly moves the result, and shifting the image shifts it by
    exactly as much. Nodes nearer to one of the further `peaks` than to the origin do not count.
    """

    def __init__(self, north: Array, east: Array, peaks: Sequence[Sequence[float]]) -> None:
        self._places = np.array(np.meshgrid(north, east, indexing="ij")).reshape(2, -1)
        self._window = np.ones((len(north), len(east)))
        for _, y, x, _ in peaks:
            if y or x:  # a halo surrounds the origin, and hides nothing
                self._window *= 2 * (y * north[:, None] + x * east) < y * y + x * x
        self._blurs = _kernel(north, CENTROID_BLUR), _kernel(east, CENTROID_BLUR)

    def __call__(self, share: Array) -> Offset:
        (down, across), own = self._blurs, share * self._window
        blurred = down @ own @ across
        total = np.vdot(own, blurred)
        offset = self._places @ (own * blurred).ravel() / total

        def pull_back(by_offset: Array) -> Array:
            lever = ((by_offset @ self._places - by_offset @ offset) / total).reshape(own.shape)
            return self._window * (lever * blurred + down @ (lever * own) @ across)

        return offset, pull_back


class Registration:
    """The small shift that would lay the image best onto `template`.

    It follows the source's sharp features, where the centroid also follows its lopsidedness.
    """

    def __init__(self, north: Array, east: Array, template: Array) -> None:
        down, across = _kernel(north, REGISTRATION_BLUR), _kernel(east, REGISTRATION_BLUR)
        sharp = REGISTRATION_BLUR**-2
        dy, dx = ((axis[:, None] - axis) * sharp for axis in (north, east))

        def blurred(rows: Array | float, columns: Array | float) -> Array:
            return ((rows * down) @ template @ (columns * across).T).ravel()

        slopes = np.array([blurred(dy, 1), blurred(1, dx)])
        bends = [blurred(sharp - dy**2, 1), -blurred(dy, dx), blurred(1, sharp - dx**2)]
        yy, xy, xx = np.array(bends) @ template.ravel()
        self.weights = np.linalg.solve([[yy, xy], [xy, xx]], slopes)

    def __call__(self, share: Array) -> Offset:
        return self.weights @ share.ravel(), lambda by: (by @ self.weights).reshape(share.shape)


def _kernel(axis: Array, blur: float) -> Array:
    return np.exp(np.maximum(-0.5 * ((axis[:, None] - axis) / blur) ** 2, -100))
