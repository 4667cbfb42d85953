"""From a mesh's fluxes to visibilities and back, by a direct transform along each axis in turn.

Nodes lie several to a resolution, so the data see only a few smooth sums of them along each axis.
The image is first reduced to those sums, which makes the transform three to six times as cheap.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled

_NEGLIGIBLE = 100  # times the rounding error; a weaker sum is left out


class Factors(NamedTuple):
    """The fringes of the nodes, as those of a few sums of them.

    Attributes
    ----------
    row_sums, column_sums
        Their weights, as (sum, node).
    cosines, sines
        The real fringes of the first sums of rows, and the imaginary ones of the others.
    across
        The real fringes of the sums of columns, and beside them the imaginary ones.
    work
        Room to work in.
    """

    row_sums: Array
    column_sums: Array
    cosines: Array
    sines: Array
    across: Array
    work: Array


class SeparableOperator:
    """The transform of an image that is a sum of products, of one function for each axis.

    `down` and `across` hold each function's transform (rows) at each visibility (columns). Single
    precision is good to 10⁻⁵ of the flux.
    """

    def __init__(self, down: Array, across: Array, real: Any = np.float32) -> None:
        even, cosines = _reduced(down.real, real)
        odd, sines = _reduced(down.imag, real)
        column_sums, across = _reduced(np.hstack([across.real, across.imag]), real)
        work = np.empty((2, len(across), down.shape[1]), real)
        self.factors = Factors(np.vstack([even, odd]), column_sums, cosines, sines, across, work)

    def forward(self, share: Array, flux: float) -> Array:
        return forward(share, flux, self.factors)

    def adjoint(self, gradient: Array, flux: float) -> Array:
        """Carry a gradient by the visibilities back to the shares."""
        return adjoint(gradient, flux, self.factors)


def _reduced(fringes: Array, real: Any) -> tuple[Array, Array]:
    """The weights of the sums that matter, and their fringes."""
    # The triangle of a QR factorisation has the same singular values, and is far smaller.
    _, strengths, sums = np.linalg.svd(np.linalg.qr(fringes.T, mode="r"), full_matrices=False)
    least = _NEGLIGIBLE * np.finfo(real).eps * np.linalg.norm(fringes, axis=1).max()
    sums = sums[: max(np.sum(strengths > least), 1)]
    return sums.astype(real, order="C"), (sums @ fringes).astype(real, order="C")


@compiled
def forward(share: Array, flux: float, factors: Factors) -> Array:
    row_sums, column_sums, cosines, sines, across, work = factors
    even, count = cosines.shape
    sums = np.dot(np.dot(row_sums, share.astype(work.dtype)), column_sums.T)
    np.dot(sums[:even].T, cosines, work[0])
    np.dot(sums[even:].T, sines, work[1])
    real = np.zeros(count, work.dtype)
    imag = np.zeros(count, work.dtype)
    for column in range(len(across)):
        a, b = work[0, column], work[1, column]
        cosine, sine = across[column, :count], across[column, count:]
        for k in range(count):
            real[k] += a[k] * cosine[k] - b[k] * sine[k]
            imag[k] += a[k] * sine[k] + b[k] * cosine[k]
    model = np.empty(count, np.complex128)
    for k in range(count):
        model[k] = complex(flux * real[k], flux * imag[k])
    return model


@compiled
def adjoint(gradient: Array, flux: float, factors: Factors) -> Array:
    row_sums, column_sums, cosines, sines, across, work = factors
    even, count = cosines.shape
    real = np.empty(count, work.dtype)
    imag = np.empty(count, work.dtype)
    for k in range(count):
        real[k], imag[k] = flux * gradient[k].real, flux * gradient[k].imag
    for column in range(len(across)):
        a, b = work[0, column], work[1, column]
        cosine, sine = across[column, :count], across[column, count:]
        for k in range(count):
            a[k] = real[k] * cosine[k] + imag[k] * sine[k]
        for k in range(count):  # apart, or the compiler would not vectorise either
            b[k] = imag[k] * cosine[k] - real[k] * sine[k]
    by_sums = np.empty((len(row_sums), len(across)), work.dtype)
    np.dot(cosines, work[0].T, by_sums[:even])
    np.dot(sines, work[1].T, by_sums[even:])
    return np.dot(row_sums.T, np.dot(by_sums, column_sums)).astype(np.float64)
