"""`FourierOperator`'s transform, for few visibilities and pixels much finer than the resolution.

The data then see only a few smooth functions along each axis. With t a point's turns per pixel,

    exp(2πi t x) = Σ_even c_m(t) b_m(x) + i Σ_odd c_m(t) b_m(x),

where every c and b is real. So the image shrinks to a small matrix, which is then
transformed directly.
"""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.fourier.nufft import FourierOperator
from ehtclosure._core.fourier.one_thread import on_one_thread
from ehtclosure._core.fourier.separable import SeparableOperator

_ACCURACY = 1e-10


class LowRankOperator(FourierOperator):
    def _prepare(self, turns: Array, pulse: Array) -> None:
        (self._rows, down), (self._columns, across) = map(_axis, turns.T, self.shape)
        self._small = SeparableOperator(down * pulse, across, np.float64)

    @on_one_thread
    def forward(self, pixels: Array) -> Array:
        return self._small.forward(
            self._rows.dot(pixels.reshape(self.shape)).dot(self._columns.T), 1.0
        )

    @on_one_thread
    def adjoint(self, gradient: Array) -> Array:
        return self._rows.T.dot(self._small.adjoint(gradient, 1.0)).dot(self._columns).ravel()


def _axis(turns: Array, npix: int) -> tuple[Array, Array]:
    """b_m(x), and c_m(t) with its factor i."""
    offsets = (npix - 1) / 2 - np.arange(npix)
    # Half the pixels serve, since the rest mirror them.
    distances, mirrored = np.unique(np.abs(offsets), return_inverse=True)
    phases = 2 * np.pi * np.outer(distances, turns)
    bases, coefficients = [], []
    for waves, signs, unit in (np.cos(phases), 1.0, 1), (np.sin(phases), np.sign(offsets), 1j):
        left, sizes, right = np.linalg.svd(waves, full_matrices=False)
        rank = max(1, np.count_nonzero(sizes > _ACCURACY))
        bases.append(left.T[:rank, mirrored] * signs)
        coefficients.append(unit * sizes[:rank, None] * right[:rank])
    return np.vstack(bases), np.vstack(coefficients)
