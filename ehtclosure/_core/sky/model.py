"""The static Stokes I sky.

    V = F × FT(shares), plus E on baselines that see the whole field as a point

The compact flux F and the extended flux E are log-normal. ``field.py`` gives the shares, which
scatter about the envelope of ``envelope.py``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import unresolving
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.fourier.separable import SeparableOperator
from ehtclosure._core.parameters import Blocks
from ehtclosure._core.sky import envelope
from ehtclosure._core.sky.field import MaternField
from ehtclosure._core.sky.layout import Layout
from ehtclosure._core.sky.pin import registration
from ehtclosure._core.tuning.sky import LEAST_OVERLAP, PIN_WIDTH, TOTAL_FLUX_WIDTH


class Scalars(NamedTuple):
    """In Jy and µas."""

    flux: float
    extended_flux: float
    contrast: float
    smoothness: float


class SkyValue(NamedTuple):
    """The sky at one position.

    Attributes
    ----------
    constraints
        Further prior knowledge, as residuals in standard deviations.
    pull_back
        From gradients by the visibilities and by the constraints to one by the parameters.
    """

    visibilities: Array
    constraints: Array
    pull_back: Callable[[Array, Array], Array]
    share: Array
    scalars: Scalars


@dataclass(frozen=True, eq=False)
class StaticSky:
    """
    Attributes
    ----------
    medians, widths
        Of the scalars' log-normal priors. A width of 0 fixes the value.
    template
        A rough image that the position is pinned to, if the data leave it open.
    total_flux
        What F + E is held near, if the likelihood fixes no scale.
    """

    layout: Layout
    medians: Scalars
    widths: Scalars
    template: Array | None = None
    total_flux: float | None = None

    @cached_property
    def blocks(self) -> Blocks:
        nodes = math.prod(self.layout.mesh.shape)
        return Blocks(field=nodes, scalars=len(self.medians), envelope=len(envelope.PARAMETERS))

    @property
    def pinned(self) -> bool:
        return self.template is not None

    def scalars(self, whitened: Array) -> Scalars:
        priors = zip(
            self.medians, self.widths, whitened[self.blocks["scalars"]].tolist(), strict=True
        )
        return Scalars(*(median * math.exp(min(width * z, 100)) for median, width, z in priors))

    def adopt(self, other: StaticSky, whitened: Array, shift: Array) -> Array:
        """Our parameters for nearly the image that `other` has, moved north and east by `shift`."""
        scalars, blocks = other.scalars(whitened), other.blocks
        field = MaternField(other.layout.mesh).values(whitened[blocks["field"]], scalars.smoothness)
        for axis, (old, new) in enumerate(
            zip(other.layout.positions, self.layout.positions, strict=True)
        ):
            at = np.clip(new - shift[axis], old.min(), old.max())
            field = make_interp_spline(-old, field, axis=axis)(-at)
        modes = MaternField(self.layout.mesh).whitened(field, scalars.smoothness)
        own = np.zeros(len(scalars))
        varies = np.multiply(self.widths, scalars) > 0
        own[varies] = np.log(np.array(scalars)[varies] / np.array(self.medians)[varies])
        own[varies] /= np.array(self.widths)[varies]
        # Kinks where the old mesh ends would be wildly improbable in the finest modes.
        return np.r_[
            np.clip(modes, -5, 5), own, envelope.moved(whitened[blocks["envelope"]], shift)
        ]

    def seen_by(self, data: Visibilities, real: type = np.float32) -> Callable[[Array], SkyValue]:
        return _Observation(self, data, real)


class _Observation:
    def __init__(self, sky: StaticSky, data: Visibilities, real: type) -> None:
        mesh, (north, east) = sky.layout.mesh, sky.layout.positions
        self._sky, self._field, self._areas = sky, MaternField(mesh), mesh.areas
        self._axes, self._widths = (north, east), np.array(sky.widths)
        down, across = (each * mesh.grid.pixel for each in (data.v, data.u))
        self._operator = SeparableOperator(
            mesh.rows.fringes(down), mesh.columns.fringes(across), real
        )
        self._short = unresolving(data, mesh.grid.fov).astype(complex)
        self._pin = np.zeros((3, self._areas.size))
        if sky.template is not None:
            self._pin = registration(north, east, sky.template) / PIN_WIDTH
        self._further = np.full(mesh.shape, 1e-300)
        for flux, y, x, size in sky.layout.peaks:
            peak = self._areas * envelope.further_peak(north - y, east - x, size)
            self._further += flux * peak / peak.sum()

    def _envelope(self, whitened: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Its share on each node, with the main peak's summing to 1."""
        peak, pull_back = envelope.main_peak(whitened, *self._axes)
        peak *= self._areas
        peak *= 1 / peak.sum()
        total = peak + self._further

        def from_total(by_log: Array) -> Array:
            by_peak = by_log / total
            return pull_back(peak * (by_peak - np.vdot(by_peak, peak)))

        return total, from_total

    def __call__(self, whitened: Array) -> SkyValue:
        sky, blocks = self._sky, self._sky.blocks
        flux, extended, contrast, smoothness = scalars = sky.scalars(whitened)
        base, from_envelope = self._envelope(whitened[blocks["envelope"]])
        share, from_share = self._field.shares(
            whitened[blocks["field"]], contrast, smoothness, base
        )
        total, (north, east, overlap) = flux + extended, self._pin.dot(share.ravel()).tolist()
        astray = min(overlap - sky.pinned * LEAST_OVERLAP / PIN_WIDTH, 0.0)
        excess = np.log(total / sky.total_flux) / TOTAL_FLUX_WIDTH if sky.total_flux else 0.0

        def pull_back(by_visibilities: Array, by_constraints: Array) -> Array:
            by_share = self._operator.adjoint(by_visibilities, flux)
            by_total = by_constraints[3] / (TOTAL_FLUX_WIDTH * total) if sky.total_flux else 0.0
            by_flux = np.vdot(by_share, share) + by_total * flux
            by_extended = (by_visibilities.dot(self._short).real + by_total) * extended
            by_share += (
                (by_constraints[:3] * (1, 1, astray < 0)).dot(self._pin).reshape(share.shape)
            )
            by_field, by_contrast, by_smoothness, by_log = from_share(by_share)
            by_scalars = self._widths * np.array((by_flux, by_extended, by_contrast, by_smoothness))
            return np.concatenate([by_field, by_scalars, from_envelope(by_log)])

        visibilities = self._operator.forward(share, flux) + extended * self._short
        constraints = np.array([north, east, astray, excess])
        return SkyValue(visibilities, constraints, pull_back, share, scalars)
