"""Brightness that scatters about an envelope, as a map from whitened parameters.

    I ∝ envelope × exp(4 asinh(σ δ / 4))

δ is a Matérn field of unit variance: its modes have amplitudes proportional to (1 + ρ²k²)^(−3/2).
σ is the contrast and ρ the smoothness. The asinh makes the brightness log-normal near the envelope
and a fourth power far from it. A plain exponential would throw up bright specks in the dark
outskirts, and chains mix slowly among those.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.sky.mesh import Mesh

_DARKEST = 1e-18  # of the flux; keeps single precision clear of subnormal numbers

# From a gradient by the shares to those by the whitened modes, log σ, log ρ and the log envelope.
PullBack = Callable[[Array], tuple[Array, float, float, Array]]


class MaternField:
    def __init__(self, mesh: Mesh) -> None:
        (down, rows), (across, columns) = mesh.rows.modes, mesh.columns.modes
        self.bases, self.wavenumbers, self._step = (
            (rows, columns),
            down[:, None] + across,
            mesh.step,
        )
        self.root_area = math.sqrt(mesh.areas.sum()) / mesh.step

    def shares(
        self, whitened: Array, contrast: float, smoothness: float, envelope: Array
    ) -> tuple[Array, PullBack]:
        """Each node's share of the flux, where `envelope` gives the shares of a flat field."""
        amplitude, damping = self._spectrum(contrast, smoothness)
        share, slope = _share(whitened, amplitude, envelope, *self.bases)
        return share, lambda by: _pull_back(
            by, share, slope, whitened, amplitude, damping, *self.bases
        )

    def values(self, whitened: Array, smoothness: float) -> Array:
        """δ on each node."""
        amplitude, (rows, columns) = self._spectrum(1.0, smoothness)[0], self.bases
        return rows @ (amplitude * whitened.reshape(amplitude.shape)) @ columns.T

    def whitened(self, values: Array, smoothness: float) -> Array:
        """The inverse of `values`."""
        rows, columns = map(np.linalg.inv, self.bases)
        return (rows @ values @ columns.T / self._spectrum(1.0, smoothness)[0]).ravel()

    def _spectrum(self, contrast: float, smoothness: float) -> tuple[Array, Array]:
        amplitude, damping = _spectrum(self.wavenumbers, contrast, smoothness / self._step)
        # The constant mode sets how much of the field is lit, whatever ρ is.
        amplitude[0, 0], damping[0, 0] = contrast * self.root_area, 2 / 3
        return amplitude, damping


@compiled
def _spectrum(wavenumbers: Array, contrast: float, smoothness: float) -> tuple[Array, Array]:
    """Each mode's amplitude, and 1 / (1 + ρ²k²)."""
    amplitude, damping = np.empty_like(wavenumbers), np.empty_like(wavenumbers)
    scale = contrast * math.sqrt(8 * math.pi) * smoothness
    for i in range(wavenumbers.shape[0]):
        for j in range(wavenumbers.shape[1]):
            damping[i, j] = 1 / (1 + smoothness**2 * wavenumbers[i, j])
            amplitude[i, j] = scale * damping[i, j] * math.sqrt(damping[i, j])
    return amplitude, damping


@compiled
def _share(
    whitened: Array, amplitude: Array, base: Array, rows: Array, columns: Array
) -> tuple[Array, Array]:
    """The shares, and the derivative of the log brightness by σ δ."""
    modes = amplitude.copy()
    flat = modes.ravel()
    for k in range(len(flat)):
        flat[k] *= whitened[k]
    share = np.dot(np.dot(rows, modes), columns.T)
    flat, bases, slope, total = share.ravel(), base.ravel(), np.empty(share.size), 0.0
    for k in range(len(flat)):
        quarter = flat[k] / 4
        root = math.sqrt(1 + quarter * quarter)
        squared = (quarter + root) * (quarter + root)
        flat[k], slope[k] = bases[k] * squared * squared, 1 / root
        total += flat[k]
    for k in range(len(flat)):
        flat[k] = flat[k] * (1 / total) + _DARKEST
    return share, slope


@compiled
def _pull_back(
    by_share: Array,
    share: Array,
    slope: Array,
    whitened: Array,
    amplitude: Array,
    damping: Array,
    rows: Array,
    columns: Array,
) -> tuple[Array, float, float, Array]:
    by_log = by_share.copy()
    flat, shares, mean = by_log.ravel(), share.ravel(), 0.0
    for k in range(len(flat)):
        mean += flat[k] * shares[k]
    for k in range(len(flat)):
        flat[k] = shares[k] * (flat[k] - mean)
    by_field = (flat * slope).reshape(by_log.shape)
    gradient = np.dot(np.dot(rows.T, by_field), columns).ravel()
    amplitudes, dampings, by_contrast, by_smoothness = amplitude.ravel(), damping.ravel(), 0.0, 0.0
    for k in range(len(flat)):
        gradient[k] *= amplitudes[k]
        by_contrast += gradient[k] * whitened[k]
        by_smoothness += gradient[k] * whitened[k] * (3 * dampings[k] - 2)
    return gradient, by_contrast, by_smoothness, by_log
