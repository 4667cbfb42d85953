"""The prior of an image, as a map from standard normals to fluxes.

    I ∝ exp(m + 4 asinh(σ δ / 4)),    Σ I = F

m is the envelope. δ is a Matérn field of unit variance: its modes have amplitudes proportional to
(1 + ρ²k²)^(−3/2). The compact flux F, the extended flux E, the contrast σ and the smoothness ρ are
log-normal. The asinh makes the brightness log-normal near the envelope and a fourth power far from
it. A plain exponential would throw up bright specks in the dark outskirts, and chains mix slowly
among those.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.sky import envelope
from ehtclosure._core.sky.mesh import Mesh

SCALARS = ("flux", "extended_flux", "contrast", "smoothness")
_DARKEST = 1e-18  # of the flux; keeps single precision clear of subnormal numbers

LogNormal = tuple[float, float]  # median, and width of the log; a width of 0 fixes the value


@dataclass(frozen=True)
class SkyPrior:
    """Fluxes are in Jy and lengths in µas.

    Attributes
    ----------
    centre
        North and east of the grid's centre: where the envelope is expected.
    lobes
        Further peaks of the envelope: flux over the main one's, north, east and size in beams.
    outline
        The envelope's standard normals, if they are fixed.
    """

    beam: float
    flux: LogNormal
    extended_flux: LogNormal
    contrast: LogNormal
    smoothness: LogNormal
    centre: tuple[float, float] = (0.0, 0.0)
    lobes: tuple[tuple[float, ...], ...] = ()
    outline: tuple[float, ...] | None = None


@dataclass(frozen=True, eq=False)
class Sky:
    """One image: each node's `share` of the compact flux, and the values of `SCALARS`.

    `pull_back` takes a gradient by the shares, by log F and by log E to one by the normals.
    """

    share: Array
    scalars: Array
    pull_back: Callable[[Array, float, float], Array]

    @property
    def fluxes(self) -> Array:
        return self.scalars[0] * self.share


class SkyModel:
    """The normals are the modes of δ, then the scalars, then the envelope unless it is fixed."""

    def __init__(self, mesh: Mesh, prior: SkyPrior) -> None:
        self.mesh, self.prior = mesh, prior
        self.mode_count = math.prod(mesh.shape)
        self.size = self.mode_count + len(SCALARS) + envelope.SIZE * (prior.outline is None)
        self.north, self.east = (
            (axis.offsets * mesh.step - centre) / prior.beam
            for axis, centre in zip((mesh.rows, mesh.columns), prior.centre, strict=True)
        )
        (down, self._row_modes), (across, self._column_modes) = mesh.rows.modes, mesh.columns.modes
        self._wavenumbers = down[:, None] + across
        self._medians, self._widths = np.array([getattr(prior, name) for name in SCALARS]).T.copy()
        self._root_area = math.sqrt(mesh.areas.sum()) / mesh.step
        self._areas, self._lobes = mesh.areas, np.full(mesh.shape, 1e-300)
        for flux, north, east, size in prior.lobes:
            lobe = self._areas * envelope.lobe(self.north - north, self.east - east, size)
            self._lobes += flux * lobe / lobe.sum()
        if prior.outline is not None:
            self._base = self._main_peak(np.array(prior.outline))[0] + self._lobes

    def _main_peak(self, normals: Array) -> tuple[Array, Array]:
        outline, by_outline = envelope.log_envelope(normals, self.north, self.east)
        peak = self._areas * np.exp(outline)
        return peak / peak.sum(), by_outline.reshape(envelope.SIZE, -1)

    def __call__(self, normals: Array) -> Sky:
        count, last = self.mode_count, self.mode_count + len(SCALARS)
        scalars = self._medians * np.exp(self._widths * normals[count:last])
        bases = self._row_modes, self._column_modes
        if last < self.size:
            peak, by_outline = self._main_peak(normals[last:])
        base = peak + self._lobes if last < self.size else self._base
        amplitude, damping = _spectrum(self._wavenumbers, scalars[2], scalars[3] / self.mesh.step)
        # The constant mode sets how much of the field is lit, whatever ρ is.
        amplitude[0, 0], damping[0, 0] = scalars[2] * self._root_area, 2 / 3
        share, slope = _share(normals, amplitude, base, *bases)

        def pull_back(by_share: Array, by_flux: float, by_extended: float) -> Array:
            gradient = np.empty(self.size)
            gradient[count], gradient[count + 1] = by_flux, by_extended
            by_log = _pull_back(
                by_share, share, slope, normals, amplitude, damping, *bases, self._widths, gradient
            )
            if last < self.size:
                by_peak = by_log * peak / base
                gradient[last:] = by_outline @ (by_peak - peak * by_peak.sum()).ravel()
            return gradient

        return Sky(share, scalars, pull_back)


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
    normals: Array, amplitude: Array, base: Array, rows: Array, columns: Array
) -> tuple[Array, Array]:
    """The shares, and the derivative of the log brightness by σ δ."""
    modes = amplitude.copy()
    flat = modes.ravel()
    for k in range(len(flat)):
        flat[k] *= normals[k]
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
    normals: Array,
    amplitude: Array,
    damping: Array,
    rows: Array,
    columns: Array,
    widths: Array,
    gradient: Array,
) -> Array:
    """Fill in `gradient` up to the scalars, and return the gradient by the log brightness."""
    by_log = by_share.copy()
    flat, shares, mean = by_log.ravel(), share.ravel(), 0.0
    for k in range(len(flat)):
        mean += flat[k] * shares[k]
    for k in range(len(flat)):
        flat[k] = shares[k] * (flat[k] - mean)
    by_field = (flat * slope).reshape(by_log.shape)
    by_modes = np.dot(np.dot(rows.T, by_field), columns).ravel()
    amplitudes, dampings, by_contrast, by_smoothness = amplitude.ravel(), damping.ravel(), 0.0, 0.0
    for k in range(len(flat)):
        gradient[k] = amplitudes[k] * by_modes[k]
        by_contrast += gradient[k] * normals[k]
        by_smoothness += gradient[k] * normals[k] * (3 * dampings[k] - 2)
    gradient[len(flat) + 2], gradient[len(flat) + 3] = by_contrast, by_smoothness
    for k in range(len(widths)):
        gradient[len(flat) + k] *= widths[k]
    return by_log
