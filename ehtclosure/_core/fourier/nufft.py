"""From pixels to visibilities and back, by a planned non-uniform FFT."""

from __future__ import annotations

from typing import Any

import numpy as np
from ducc0 import nufft

from ehtclosure._core.arrays import Array

_ACCURACY = 1e-10


class FourierOperator:
    """ehtim's transform: a positive exponent, with pixel k centred at (n/2 − ½ − k) pixels.

    Parameters
    ----------
    u, v
        In wavelengths.
    shape
        Rows (north to south) and columns (east to west) of the image.
    pixel
        Pixel size in radians.
    pulse
        The transform of one pixel's shape at each (u, v); ehtim's triangle by default.
    """

    def __init__(
        self, u: Array, v: Array, shape: tuple[int, int], pixel: float, pulse: Array | None = None
    ) -> None:
        self._arguments = u, v, shape, pixel, pulse
        self.shape = shape
        turns = np.column_stack([v, u]) * pixel
        if pulse is None:
            pulse = triangle_pulse(u, v, pixel)
        self._prepare(turns, pulse)

    def _prepare(self, turns: Array, pulse: Array) -> None:
        self._factor = pulse * half_pixel_shift(turns, self.shape)
        self._conjugate_factor = self._factor.conj()
        # One thread: more are slower at VLBI sizes, and surveys fill the cores with processes.
        self._plan = nufft.plan(
            nu2u=False,
            coord=2 * np.pi * turns,
            grid_shape=self.shape,
            epsilon=_ACCURACY,
            nthreads=1,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def forward(self, pixels: Array) -> Array:
        model = self._plan.u2nu(forward=True, grid=pixels.reshape(self.shape).astype(complex))
        model *= self._factor
        return model

    def adjoint(self, gradient: Array) -> Array:
        """Carry a gradient with respect to visibilities back to the flattened pixels."""
        grid = self._plan.nu2u(forward=False, points=gradient * self._conjugate_factor)
        return grid.real.ravel()


def triangle_pulse(u: Array, v: Array, pixel: float) -> Array:
    """The transform of one of ehtim's pixels, which is `pixel` radians wide."""
    return (np.sinc(v * pixel) * np.sinc(u * pixel)) ** 2


def half_pixel_shift(turns: Array, shape: tuple[int, int]) -> Array:
    """An FFT puts the origin on pixel n // 2, half a pixel off centre on an even axis."""
    off_centre = np.array([(n - 1) / 2 - n // 2 for n in shape])
    return np.exp(2j * np.pi * (turns @ off_centre))
