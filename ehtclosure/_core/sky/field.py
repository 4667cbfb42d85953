"""Brightness that scatters about an envelope, as a map from whitened parameters.

    I ∝ envelope × exp(4 asinh(σ δ / 4))

δ is a Matérn field of unit variance: its modes have amplitudes proportional to (1 + ρ²k²)^(−3/2).
σ is the contrast and ρ the smoothness. The asinh makes the brightness log-normal near the envelope
and a fourth power far from it. A plain exponential would throw up bright specks in the dark
outskirts, and chains mix slowly among those.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.sky.mesh import Mesh

_DARKEST = 1e-18  # of the flux; keeps single precision clear of subnormal numbers


class MaternField(NamedTuple):
    """The modes along each axis, their squared wavenumbers in 1/µas², and the amplitudes' unit."""

    rows: Array
    columns: Array
    wavenumbers: Array
    root_area: float
    step: float

    @classmethod
    def on(cls, mesh: Mesh) -> MaternField:
        (down, rows), (across, columns) = mesh.rows.modes, mesh.columns.modes
        wavenumbers = (down[:, None] + across) / mesh.step**2
        return cls(rows, columns, wavenumbers, math.sqrt(mesh.areas.sum()), float(mesh.step))

    def amplitudes(self, smoothness: float) -> Array:
        """Of the modes of δ."""
        _fill_spectrum(self, 1.0, smoothness, spectrum := np.empty((2, *self.wavenumbers.shape)))
        return spectrum[0]

    def values(self, whitened: Array, smoothness: float) -> Array:
        """δ on each node."""
        amplitude = self.amplitudes(smoothness)
        return self.rows @ (amplitude * whitened.reshape(amplitude.shape)) @ self.columns.T

    def patterns(self, weight: Array, modes: Array) -> Array:
        """The field of each set of `modes`, times a `weight` of unit flux, less its own flux."""
        patterns = weight * (self.rows @ modes @ self.columns.T)
        return patterns - weight * patterns.sum(axis=(1, 2), keepdims=True)

    def by_modes(self, weight: Array, by_patterns: Array) -> Array:
        """The transpose of `patterns`."""
        by_flux = np.sum(by_patterns * weight, axis=(1, 2), keepdims=True)
        return self.rows.T @ (weight * (by_patterns - by_flux)) @ self.columns

    def whitened(self, values: Array, smoothness: float) -> Array:
        """The inverse of `values`."""
        rows, columns = map(np.linalg.inv, (self.rows, self.columns))
        return (rows @ values @ columns.T / self.amplitudes(smoothness)).ravel()


def brightened(values: Array, contrast: float, log_factor: Array) -> Array:
    """The δ that gives so much more brightness than these `values` of it do."""
    return 4 / contrast * np.sinh(np.arcsinh(contrast * values / 4) + log_factor / 4)


@compiled
def shares(
    field: MaternField, whitened: Array, contrast: float, smoothness: float, envelope: Array
) -> Array:
    """Each node's share of the flux, where `envelope` gives the shares of a flat field.

    After it come what `pull_back` needs: the log brightness's derivative by σ δ, and the spectrum.
    """
    result = np.empty((4, *envelope.shape))
    _fill_spectrum(field, contrast, smoothness, result[2:])
    modes = result[2] * whitened.reshape(envelope.shape)
    values = np.dot(np.dot(field.rows, modes), field.columns.T).ravel()
    share, slope, bases = result[0].ravel(), result[1].ravel(), envelope.ravel()
    for k in range(len(share)):
        quarter = values[k] / 4
        root = math.sqrt(1 + quarter * quarter)
        squared = (quarter + root) * (quarter + root)
        share[k], slope[k] = bases[k] * squared * squared, 1 / root
    total = share.sum()  # apart, so that the loop above vectorises
    for k in range(len(share)):
        share[k] = share[k] * (1 / total) + _DARKEST
    return result


@compiled
def pull_back(
    field: MaternField, by_share: Array, stored: Array, whitened: Array
) -> tuple[Array, float, float, Array]:
    """From a gradient by the shares to those by the modes, log σ, log ρ and the log envelope."""
    share, slope = stored[0].ravel(), stored[1].ravel()
    amplitude, damping = stored[2].ravel(), stored[3].ravel()
    by_log = share * (by_share.ravel() - np.dot(by_share.ravel(), share))
    by_field = (by_log * slope).reshape(by_share.shape)
    gradient = np.dot(np.dot(field.rows.T, by_field), field.columns).ravel()
    by_contrast = by_smoothness = 0.0
    for k in range(len(gradient)):
        gradient[k] *= amplitude[k]
        by_contrast += gradient[k] * whitened[k]
        by_smoothness += gradient[k] * whitened[k] * (3 * damping[k] - 2)
    return gradient, by_contrast, by_smoothness, by_log.reshape(by_share.shape)


@compiled
def _fill_spectrum(field: MaternField, contrast: float, smoothness: float, result: Array) -> None:
    """Each mode's amplitude, and 1 / (1 + ρ²k²)."""
    wavenumbers = field.wavenumbers.ravel()
    amplitude, damping = result[0].ravel(), result[1].ravel()
    scale = contrast * math.sqrt(8 * math.pi) * smoothness / field.step
    for k in range(len(wavenumbers)):
        damping[k] = 1 / (1 + smoothness**2 * wavenumbers[k])
        amplitude[k] = scale * damping[k] * math.sqrt(damping[k])
    # The constant mode sets how much of the field is lit, whatever ρ is.
    amplitude[0], damping[0] = contrast * field.root_area / field.step, 2 / 3
