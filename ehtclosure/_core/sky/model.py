"""The static Stokes I sky.

    V = F × FT(shares), plus E on baselines that see the whole field as a point

``field.py`` gives the shares, which scatter about the envelope of ``envelope.py``, and
``detail.py`` adds to them. The compact flux F is log-normal. The extended flux E is its median
times exp(asinh(w z)), for a unit normal z and a width w. That is linear in z where E matters, so
the data hold z equally firmly at any E, and one step size suits a chain throughout.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import unresolving
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.fourier.separable import SeparableOperator
from ehtclosure._core.parameters import Blocks
from ehtclosure._core.sky import envelope, kernels
from ehtclosure._core.sky.base import RandomStart, Sky, SkyValue
from ehtclosure._core.sky.detail import Detail
from ehtclosure._core.sky.field import MaternField, brightened
from ehtclosure._core.sky.images import best_shift, blur
from ehtclosure._core.sky.layout import Layout
from ehtclosure._core.sky.pin import registration
from ehtclosure._core.tuning.sky import LEAST_OVERLAP, PIN_WIDTH, SLIPPED, TOTAL_FLUX_WIDTH


class Scalars(NamedTuple):
    """The sky's parameters that are single numbers, in Jy and µas."""

    flux: float
    extended_flux: float
    contrast: float
    smoothness: float


@dataclass(frozen=True, eq=False)
class StaticSky(Sky):
    """A sky that does not vary: a log-normal field under an envelope.

    Attributes
    ----------
    medians, widths
        Of the scalars' priors. A width of 0 fixes the value.
    template
        A rough image that the position is pinned to, if the data leave it open.
    total_flux
        What F + E is held near, if the likelihood fixes no scale.
    detail
        Only the chains have any.
    """

    layout: Layout
    medians: Scalars
    widths: Scalars
    template: Array | None = None
    total_flux: float | None = None
    detail: Detail = field(default_factory=Detail.none)

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(**self._static_sizes)

    @property
    def _static_sizes(self) -> dict[str, int]:
        nodes = math.prod(self.layout.mesh.shape)
        return {
            "field": nodes,
            "scalars": len(self.medians),
            "envelope": len(envelope.PARAMETERS) + len(envelope.OF_RING) * bool(self.layout.ring),
            "detail": len(self.detail.scale),
        }

    @property
    def features(self) -> int:
        return len(self.layout.peaks)

    def random_start(self, rng: np.random.Generator) -> RandomStart:
        if not self.layout.peaks:
            return super().random_start(rng)
        # The start is cooler, or distant components would fade before the data could ask for them.
        return RandomStart(0.2 * rng.standard_normal(self.blocks.size), snr=3.0)

    def scalars(self, whitened: Array) -> Scalars:
        priors = np.array([self.medians, self.widths], float)
        return Scalars(*kernels.scalars_at(priors, whitened[self.blocks["scalars"]]).tolist())

    def slipped(self, share: Array) -> bool:
        """Whether an image has caught on the pin a whole feature away, as two rings that touch."""
        if self.template is None:
            return False
        mesh = self.layout.mesh
        pixels = self.layout.resolution / mesh.step
        images = (mesh.render(each)[mesh.window] for each in (share, self.template))
        shift = best_shift(*(blur(each, pixels / 2) for each in images))
        return bool(np.hypot(*shift) > SLIPPED * pixels)

    def adopt(self, other: StaticSky, whitened: Array, shift: Array) -> Array:
        """Our parameters for nearly the image that `other` has, moved north and east by `shift`."""
        scalars, blocks = other.scalars(whitened), other.blocks
        values = MaternField.on(other.layout.mesh).values(
            whitened[blocks["field"]], scalars.smoothness
        )
        values = self._resampled(other, values, shift)
        shape = envelope.moved(whitened[blocks["envelope"]], shift)
        if self.layout.peaks:
            # A halo keeps its flux on a smaller mesh, so it brightens. The field makes up for that.
            theirs = other._log_envelope(whitened[blocks["envelope"]])
            ours = self._log_envelope(shape)
            lost = self._resampled(other, theirs, shift) - ours
            values = brightened(values, scalars.contrast, lost - lost.flat[ours.argmax()])
        modes = MaternField.on(self.layout.mesh).whitened(values, scalars.smoothness)
        own = np.zeros(len(scalars))
        varies = np.multiply(self.widths, scalars) > 0
        own[varies] = np.log(np.array(scalars)[varies] / np.array(self.medians)[varies])
        own[kernels.EXTENDED] = math.sinh(own[kernels.EXTENDED])
        own[varies] /= np.array(self.widths)[varies]
        # Kinks where the old mesh ends would be wildly improbable in the finest modes.
        return np.r_[np.clip(modes, -5, 5), own, shape]

    def _resampled(self, other: StaticSky, values: Array, shift: Array) -> Array:
        """From the nodes of `other` to ours."""
        pairs = zip(other.layout.positions, self.layout.positions, strict=True)
        for axis, (old, new) in enumerate(pairs):
            at = np.clip(new - shift[axis], old.min(), old.max())
            values = make_interp_spline(-old, values, axis=axis)(-at)
        return values

    def _log_envelope(self, shape: Array) -> Array:
        """Of its brightness at each node."""
        areas = self.layout.mesh.areas
        north, east = self.layout.positions
        main = envelope.main_peak(shape, envelope.prior(), north, east, areas)[0]
        return np.log((main + self._further_peaks()) / areas)

    def _further_peaks(self) -> Array:
        """Each node's share of them, where those of the main peak sum to 1."""
        mesh, (north, east) = self.layout.mesh, self.layout.positions
        further = np.full(mesh.shape, 1e-300)
        for flux, y, x, size in self.layout.peaks:
            peak = mesh.areas * envelope.further_peak(north - y, east - x, size)
            further += flux * peak / peak.sum()
        return further

    def turned(self, whitened: Array) -> Array:
        """The parameters of the same image turned by 180°, for a sky on the turned layout."""
        smoothness, mesh = self.scalars(whitened).smoothness, self.layout.mesh
        values = MaternField.on(mesh).values(whitened[self.blocks["field"]], smoothness)
        result = np.zeros(len(whitened))
        modes = MaternField.on(mesh.turned()).whitened(values[::-1, ::-1], smoothness)
        result[self.blocks["field"]] = np.clip(modes, -5, 5)
        result[self.blocks["scalars"]] = whitened[self.blocks["scalars"]]
        result[self.blocks["envelope"]] = envelope.turned(whitened[self.blocks["envelope"]])
        return result

    def seen_by(self, data: Visibilities, real: type = np.float32) -> Callable[[Array], SkyValue]:
        arrays = self.arrays(data, real)
        own = self.blocks["detail"]
        log_jacobian = float(np.log(self.detail.scale).sum())

        def value(whitened: Array) -> SkyValue:
            visibilities, constraints, scalars, stored = kernels.evaluate(arrays, whitened)
            pull_back = partial(kernels.pull_back, arrays, whitened, constraints, scalars, stored)
            named = Scalars(*scalars.tolist())
            return SkyValue(
                visibilities, constraints, pull_back, stored.share, named, own, log_jacobian
            )

        return value

    def arrays(self, data: Visibilities, real: type) -> kernels.SkyArrays:
        mesh, (north, east) = self.layout.mesh, self.layout.positions
        transform = SeparableOperator(*mesh.fringes(data), real)
        pin = np.zeros((3, mesh.areas.size))
        if self.template is not None:
            pin = registration(north, east, self.template) / PIN_WIDTH
        ring_north, ring_east, radius = self.layout.ring or (0.0, 0.0, None)
        return kernels.SkyArrays(
            matern=MaternField.on(mesh),
            detail=self.detail,
            transform=transform.factors,
            scalars=np.array([self.medians, self.widths], float),
            envelope_prior=envelope.prior(radius),
            north=north - ring_north,
            east=east - ring_east,
            areas=mesh.areas,
            further=self._further_peaks(),
            pin=pin,
            short=unresolving(data, mesh.grid.fov).astype(float),
            least_overlap=(self.template is not None) * LEAST_OVERLAP / PIN_WIDTH,
            total_flux=float(self.total_flux or 1),
            total_flux_weight=bool(self.total_flux) / TOTAL_FLUX_WIDTH,
        )
