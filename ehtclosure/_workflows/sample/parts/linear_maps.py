"""The polarised draws of one mode, and what is measured on them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array, wrap
from ehtclosure._core.polarisation.cross_hands import CrossHandFit, measured_hands
from ehtclosure._core.polarisation.table import leakage_table
from ehtclosure._core.polarisation.traces import TraceSet
from ehtclosure._core.posterior.alignment import AlignedDraws
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.polarised import PolarisedDraws
from ehtclosure._workflows.data.observed import Observed
from ehtclosure._workflows.sample.ring import ring_centre

_BLUR = 0.8  # resolutions, for ⟨|m|⟩ and β₂: the EHT quotes them at 20 µas, and resolves 25


@dataclass(frozen=True, eq=False)
class LinearMaps:
    """Maps of the linear polarisation. `stokes` holds the draws of I, Q and U, one for one."""

    observed: Observed
    model: Model
    fit: CrossHandFit
    drawn: PolarisedDraws
    stokes: dict[str, AlignedDraws]

    @classmethod
    def aligned(
        cls,
        observed: Observed,
        model: Model,
        onto: AlignedDraws,
        fit: CrossHandFit,
        drawn: PolarisedDraws,
    ) -> LinearMaps:
        draws = onto.like(drawn.fluxes, observed.resolution, model.position_is_free)
        parts = {"I": 1, "Q": drawn.fractions.real, "U": drawn.fractions.imag}
        stokes = {name: replace(draws, fluxes=drawn.fluxes * part) for name, part in parts.items()}
        return cls(observed, model, fit, drawn, stokes)

    @cached_property
    def moments(self) -> dict[str, tuple[Array, Array]]:
        return {name: self.stokes[name].moments() for name in "QU"}

    @cached_property
    def leakage(self) -> pd.DataFrame:
        observed = self.observed
        assert observed.correlations
        measured = measured_hands(observed.data, observed.correlations)
        names = observed.data.stations
        return leakage_table(
            self.drawn.leakage,
            self.fit.misfit,
            measured,
            [band.name for band in observed.bands],
            names,
        )

    @cached_property
    def trace_residuals(self) -> Array:
        """Whitened, as (draw, trace), under noise that includes what does not close."""
        hands = self.observed.correlations
        drawn = self.drawn
        assert hands
        size = np.abs(drawn.measured[0]).sum(axis=(1, 2)) / np.abs(hands.vis).sum(axis=(1, 2))
        thermal = np.divide(
            1, hands.weight, out=np.full(hands.weight.shape, np.inf), where=hands.weight > 0
        )
        # Each hand has twice the variance of Stokes I, their mean.
        extra = 2 * (self.model.noisy_data().sigma ** 2 - self.model.data.sigma**2)
        variance = (thermal + extra[:, None, None]) * size[:, None, None] ** 2
        variance[:, [0, 1], [1, 0]] = drawn.variance[0].T
        traces = TraceSet(
            self.model.data, replace(hands, vis=drawn.measured[0], weight=1 / variance)
        )
        return np.array([traces.whiten(each) for each in drawn.expected])

    def measured(self, ring: bool) -> dict[str, Array]:
        """For each draw. Angles are in degrees, east of north."""
        mesh = self.stokes["I"].mesh
        resolution = self.observed.resolution
        fwhm = _BLUR * resolution / mesh.step
        rows = []
        centre = (
            ring_centre(self.stokes["I"].rough_mean(), resolution / mesh.step) if ring else (0, 0)
        )
        north, east = np.reshape(centre, (2, 1, 1)) - np.indices((mesh.grid.npix,) * 2)
        unwind = np.exp(-2j * np.arctan2(east, north))
        for k, flux in enumerate(self.drawn.fluxes.sum(axis=(1, 2))):
            q, u = (self.stokes[name].take(slice(k, k + 1)).render(fwhm)[0] / flux for name in "QU")
            # The net sum is taken on the nodes, since the blur moves some flux off the grid.
            net = np.sum(self.drawn.fluxes[k] * self.drawn.fractions[k]) / flux
            rows.append((net, np.hypot(q, u).sum(), np.sum((q + 1j * u) * unwind)))
        net, mean, beta = np.transpose(rows)
        found = {
            "net_fraction": np.abs(net),
            "net_angle": _angles(net) / 2,
            "mean_fraction": mean.real,
        }
        return found | (
            {"beta2_amplitude": np.abs(beta), "beta2_angle": _angles(beta)} if ring else {}
        )

    def summary(self) -> dict[str, Any]:
        """All but what is `measured` on each draw."""
        chi2 = {"cross_hands": float(self.drawn.chi2.mean())}
        if self.trace_residuals.size:
            chi2["closure_traces"] = float(np.mean(self.trace_residuals**2))
        mounts = {
            name: mount for band in self.observed.bands for name, mount in band.mounts.items()
        }
        return {
            "blur": _BLUR * self.observed.resolution,
            "draws": len(self.drawn.chi2),
            "chi2": chi2,
            "prior": {"rms": self.fit.size, "length": self.fit.length * self.observed.resolution},
            "noise": self.fit.named_noise(self.observed.data),
            "mounts": {name: str(mount) for name, mount in mounts.items()},
        }


def _angles(values: Array) -> Array:
    """In one piece about their mean."""
    return np.degrees(np.angle(values.mean()) + wrap(np.angle(values) - np.angle(values.mean())))
