"""From a mesh's fluxes to visibilities and back, by a direct transform along each axis in turn."""

from __future__ import annotations

from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled


class SeparableOperator:
    """The transform of an image that is a sum of products, of one function for each axis.

    `down` and `across` hold each function's transform (rows) at each visibility (columns). Single
    precision is good to 10⁻⁶ of the flux.
    """

    def __init__(self, down: Array, across: Array, real: Any = np.float32) -> None:
        down, across = (np.hstack([w.real, w.imag]).astype(real, order="C") for w in (down, across))
        self.arrays = down, across, np.empty_like(across)  # the last is room to work in

    def forward(self, share: Array, flux: float) -> Array:
        return forward(share, flux, *self.arrays)

    def adjoint(self, gradient: Array, flux: float) -> Array:
        """Carry a gradient by the visibilities back to the shares."""
        return adjoint(gradient, flux, *self.arrays)


@compiled
def forward(share: Array, flux: float, down: Array, across: Array, work: Array) -> Array:
    count = down.shape[1] // 2
    np.dot(share.astype(down.dtype).T, down, work)
    real, imag = np.zeros(count, down.dtype), np.zeros(count, down.dtype)
    for column in range(len(across)):
        a, b = work[column, :count], work[column, count:]
        cosine, sine = across[column, :count], across[column, count:]
        for k in range(count):
            real[k] += a[k] * cosine[k] - b[k] * sine[k]
            imag[k] += a[k] * sine[k] + b[k] * cosine[k]
    model = np.empty(count, np.complex128)
    for k in range(count):
        model[k] = complex(flux * real[k], flux * imag[k])
    return model


@compiled
def adjoint(gradient: Array, flux: float, down: Array, across: Array, work: Array) -> Array:
    count = len(gradient)
    real, imag = np.empty(count, down.dtype), np.empty(count, down.dtype)
    for k in range(count):
        real[k], imag[k] = flux * gradient[k].real, flux * gradient[k].imag
    for column in range(len(across)):
        a, b = work[column, :count], work[column, count:]
        cosine, sine = across[column, :count], across[column, count:]
        for k in range(count):
            a[k] = real[k] * cosine[k] + imag[k] * sine[k]
        for k in range(count):  # apart, or the compiler would not vectorise either
            b[k] = imag[k] * cosine[k] - real[k] * sine[k]
    return np.dot(down, work.T).astype(np.float64)
