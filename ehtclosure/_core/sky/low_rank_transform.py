"""`FourierOperator`'s transform, for few visibilities and pixels much finer than the beam.

The data then see only a few smooth functions along each axis. With t a point's turns per pixel,

    exp(2πi t x) = Σ_even c_m(t) b_m(x) + i Σ_odd c_m(t) b_m(x),

where every c and b is real. So the image shrinks to a small real matrix, and each visibility is a
bilinear form of that.
"""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.sky.fourier import FourierOperator

_ACCURACY = 1e-11

Axis = tuple[Array, Array, int]  # b_m(x) and c_m(t), even functions first; and how many are even


class LowRankOperator(FourierOperator):
    def _prepare(self, turns: Array, pulse: Array) -> None:
        down, across = map(_axis, turns.T, self.shape)
        self._factors = np.asarray(pulse, dtype=complex), *down, *across

    def forward(self, pixels: Array) -> Array:
        return _forward(np.ascontiguousarray(pixels, float).reshape(self.shape), *self._factors)

    def adjoint(self, gradient: Array) -> Array:
        return _adjoint(gradient, *self._factors)


def _axis(turns: Array, npix: int) -> Axis:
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
    return np.vstack(bases).copy(), np.vstack(coefficients).copy(), len(bases[0])


@compiled
def _forward(
    image: Array,
    pulse: Array,
    down_basis: Array,
    down: Array,
    down_even: int,
    across_basis: Array,
    across: Array,
    across_even: int,
) -> Array:
    small = np.dot(np.dot(down_basis, image), across_basis.T)
    even = np.dot(small[:down_even].T, down[:down_even])
    odd = np.dot(small[down_even:].T, down[down_even:])
    real, imag = np.zeros(len(pulse)), np.zeros(len(pulse))
    for m in range(len(across)):
        a, b, sign = (even[m], odd[m], 1.0) if m < across_even else (odd[m], even[m], -1.0)
        for k in range(len(pulse)):
            real[k] += sign * a[k] * across[m, k]
            imag[k] += b[k] * across[m, k]
    model = np.empty_like(pulse)
    for k in range(len(pulse)):
        model[k] = pulse[k] * complex(real[k], imag[k])
    return model


@compiled
def _adjoint(
    gradient: Array,
    pulse: Array,
    down_basis: Array,
    down: Array,
    down_even: int,
    across_basis: Array,
    across: Array,
    across_even: int,
) -> Array:
    real, imag = np.empty(len(pulse)), np.empty(len(pulse))
    for k in range(len(pulse)):
        pull = gradient[k] * pulse[k].conjugate()
        real[k], imag[k] = pull.real, pull.imag
    even, odd = np.empty_like(across), np.empty_like(across)
    for m in range(len(across)):
        a, b, sign = (even[m], odd[m], 1.0) if m < across_even else (odd[m], even[m], -1.0)
        for k in range(len(pulse)):
            a[k] = sign * real[k] * across[m, k]
        for k in range(len(pulse)):  # apart, or the compiler would not vectorise either
            b[k] = imag[k] * across[m, k]
    small = np.empty((len(down), len(across)))
    np.dot(down[:down_even], even.T, small[:down_even])
    np.dot(down[down_even:], odd.T, small[down_even:])
    return np.dot(down_basis.T, np.dot(small, across_basis)).ravel()
