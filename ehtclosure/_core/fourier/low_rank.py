"""`FourierOperator`'s transform, for few visibilities and pixels much finer than the resolution.

The data then see only a few smooth functions along each axis. With t a point's turns per pixel,

    exp(2πi t x) = Σ_even c_m(t) b_m(x) + i Σ_odd c_m(t) b_m(x),

where every c and b is real. So the image shrinks to a small matrix, which is then
transformed directly.
"""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.fourier.nufft import FourierOperator
from ehtclosure._core.fourier.one_thread import on_one_thread

_ACCURACY = 1e-10


class LowRankOperator(FourierOperator):
    """The transform through a few smooth functions along each axis."""

    def _prepare(self, turns: Array, pulse: Array) -> None:
        down, across = map(_axis, turns.T, self.shape)
        self._arrays = *down, *across, np.zeros(len(turns), complex) + pulse

    @on_one_thread
    def forward(self, pixels: Array) -> Array:
        return _forward(np.ascontiguousarray(pixels.reshape(self.shape), float), *self._arrays)

    @on_one_thread
    def adjoint(self, gradient: Array) -> Array:
        return _adjoint(gradient, *self._arrays).ravel()


@compiled
def _forward(
    pixels: Array,
    rows: Array,
    down: Array,
    even_rows: int,
    columns: Array,
    across: Array,
    even_columns: int,
    pulse: Array,
) -> Array:
    small = np.dot(np.dot(rows, pixels), columns.T)
    # Each sum is real; the odd functions bring their factors of i in at the end.
    sums = np.zeros((2, 2, len(pulse)))
    for row_parity, (start, stop) in enumerate(((0, even_rows), (even_rows, len(rows)))):
        work = np.dot(small[start:stop].T, down[start:stop])
        for column in range(len(columns)):
            total = sums[row_parity, int(column >= even_columns)]
            own, factor = work[column], across[column]
            for k in range(len(pulse)):
                total[k] += own[k] * factor[k]
    model = np.empty(len(pulse), np.complex128)
    for k in range(len(pulse)):
        model[k] = pulse[k] * complex(sums[0, 0, k] - sums[1, 1, k], sums[0, 1, k] + sums[1, 0, k])
    return model


@compiled
def _adjoint(
    gradient: Array,
    rows: Array,
    down: Array,
    even_rows: int,
    columns: Array,
    across: Array,
    even_columns: int,
    pulse: Array,
) -> Array:
    by_sums = np.empty((2, 2, len(pulse)))
    for k in range(len(pulse)):
        pull = gradient[k] * pulse[k].conjugate()
        by_sums[0, 0, k], by_sums[1, 1, k] = pull.real, -pull.real
        by_sums[0, 1, k] = by_sums[1, 0, k] = pull.imag
    small, work = np.empty((len(rows), len(columns))), np.empty(across.shape)
    for row_parity, (start, stop) in enumerate(((0, even_rows), (even_rows, len(rows)))):
        for column in range(len(columns)):
            total = by_sums[row_parity, int(column >= even_columns)]
            own, factor = work[column], across[column]
            for k in range(len(pulse)):
                own[k] = total[k] * factor[k]
        np.dot(down[start:stop], work.T, small[start:stop])
    return np.dot(rows.T, np.dot(small, columns))


def _axis(turns: Array, npix: int) -> tuple[Array, Array, int]:
    """b_m(x) and c_m(t), with the even functions first; and how many those are."""
    offsets = (npix - 1) / 2 - np.arange(npix)
    # Half the pixels serve, since the rest mirror them.
    distances, mirrored = np.unique(np.abs(offsets), return_inverse=True)
    phases = 2 * np.pi * np.outer(distances, turns)
    bases, coefficients = [], []
    for waves, signs in (np.cos(phases), 1.0), (np.sin(phases), np.sign(offsets)):
        left, sizes, right = np.linalg.svd(waves, full_matrices=False)
        rank = max(1, np.count_nonzero(sizes > _ACCURACY))
        bases.append(left.T[:rank, mirrored] * signs)
        coefficients.append(sizes[:rank, None] * right[:rank])
    return np.ascontiguousarray(np.vstack(bases)), np.vstack(coefficients), len(bases[0])
