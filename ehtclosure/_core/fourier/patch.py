"""`FourierOperator`'s transform, for many visibilities and pixels much finer than the resolution.

The data then reach only a small patch of the Fourier plane. Two matrix products give that patch on
a fine grid, and Kaiser–Bessel weights, worked out once, carry it to each (u, v).
"""

from __future__ import annotations

import numpy as np
from scipy.special import i0

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.compiled import compiled
from ehtclosure._core.fourier.nufft import FourierOperator, half_pixel_shift
from ehtclosure._core.fourier.one_thread import on_one_thread

_WIDTH, _OVERSAMPLING = 10, 4  # good to 10⁻¹⁰
_SHARPNESS = np.pi * _WIDTH * (1 - 0.5 / _OVERSAMPLING)


class PatchOperator(FourierOperator):
    def _prepare(self, turns: Array, pulse: Array) -> None:
        factor = pulse * half_pixel_shift(turns, self.shape)
        (self._down, row, down), (across, column, along) = map(_axis, turns.T, self.shape)
        self._up = np.ascontiguousarray(self._down.conj().T)
        self._across = np.ascontiguousarray(across.T).view(float)
        # Points with the same first node read the same block of the patch, in one product.
        cell = label_rows(row, column)
        order = np.argsort(cell, kind="stable")
        starts = np.searchsorted(cell[order], np.arange(cell.max() + 2))
        corners = np.c_[row, 2 * column][order[starts[:-1]]]
        self._stencil = starts, corners, order, down[order], along[order], factor[order]

    @on_one_thread
    def forward(self, pixels: Array) -> Array:
        patch = self._down @ (pixels.reshape(self.shape) @ self._across).view(complex)
        return _gather(patch.view(float), *self._stencil)

    @on_one_thread
    def adjoint(self, gradient: Array) -> Array:
        patch = np.zeros((len(self._down), self._across.shape[1]))
        _scatter(patch, *self._stencil, gradient)
        return ((self._up @ patch.view(complex)).view(float) @ self._across.T).ravel()


def _axis(turns: Array, npix: int) -> tuple[Array, Array, Array]:
    """From pixels to the patch; and each point's first node in it, and its weights."""
    nodes = _OVERSAMPLING * npix
    first = np.ceil(turns * nodes - _WIDTH / 2)
    distance = ((turns * nodes - first)[:, None] - np.arange(_WIDTH)) / (_WIDTH / 2)
    weights = i0(_SHARPNESS * np.sqrt(np.maximum(1 - distance**2, 0)))
    offsets = (npix // 2 - np.arange(npix)) / nodes
    root = np.sqrt(_SHARPNESS**2 - (np.pi * _WIDTH * offsets) ** 2)
    waves = np.exp(2j * np.pi * np.outer(np.arange(first.min(), first.max() + _WIDTH), offsets))
    return waves * root / (_WIDTH * np.sinh(root)), (first - first.min()).astype(int), weights


@compiled
def _gather(
    patch: Array,
    starts: Array,
    corners: Array,
    order: Array,
    down: Array,
    across: Array,
    factor: Array,
) -> Array:
    model, block = np.empty_like(factor), np.empty((_WIDTH, 2 * _WIDTH))
    for cell in range(len(corners)):
        row, column, first = np.uint64(corners[cell, 0]), np.uint64(corners[cell, 1]), starts[cell]
        for i in range(_WIDTH):
            for j in range(2 * _WIDTH):
                block[i, j] = patch[row + np.uint64(i), column + np.uint64(j)]
        summed = np.dot(down[first : starts[cell + 1]], block)
        for k in range(len(summed)):
            weights, real, imag = across[first + k], 0.0, 0.0
            for j in range(_WIDTH):
                real += weights[j] * summed[k, 2 * j]
                imag += weights[j] * summed[k, 2 * j + 1]
            model[order[first + k]] = factor[first + k] * complex(real, imag)
    return model


@compiled
def _scatter(
    patch: Array,
    starts: Array,
    corners: Array,
    order: Array,
    down: Array,
    across: Array,
    factor: Array,
    values: Array,
) -> None:
    for cell in range(len(corners)):
        row, column, first = np.uint64(corners[cell, 0]), np.uint64(corners[cell, 1]), starts[cell]
        spread = np.empty((starts[cell + 1] - first, 2 * _WIDTH))
        for k in range(len(spread)):
            weights, value = (
                across[first + k],
                values[order[first + k]] * factor[first + k].conjugate(),
            )
            for j in range(_WIDTH):
                spread[k, 2 * j], spread[k, 2 * j + 1] = (
                    weights[j] * value.real,
                    weights[j] * value.imag,
                )
        block = np.dot(down[first : starts[cell + 1]].T, spread)
        for i in range(_WIDTH):
            for j in range(2 * _WIDTH):
                patch[row + np.uint64(i), column + np.uint64(j)] += block[i, j]
