"""From loaded bands and settings to the data, grid and regularisers of a reconstruction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Band
from ehtclosure._core.data.sites import (
    flux_mismatch,
    shortest_amplitude,
    unresolving,
    widest_fringe,
)
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.prior import station_widths
from ehtclosure._core.sky.fourier import FourierOperator
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import FWHM_PER_SIGMA, sky_coordinates
from ehtclosure._core.sky.reconstruction import Objective, WeightedTerms
from ehtclosure._core.sky.regularisers import Regularisers
from ehtclosure._errors import warn
from ehtclosure._workflows.observed import Observed, averaged, check_field, cut, load_counted
from ehtclosure._workflows.settings import Settings

_FOV_IN_BEAMS = 6, 24
_PIXELS_PER_BEAM = 5
_PRIOR_FRACTION_OF_FOV = 0.3


@dataclass(frozen=True, eq=False)
class Scene:
    """The data, and the sky model that all methods fit to them. `settings` is filled in."""

    observed: Observed
    grid: Grid
    regularisers: Regularisers
    settings: Settings

    @property
    def data(self) -> Visibilities:
        return self.observed.data

    @cached_property
    def operator(self) -> FourierOperator:
        return self.grid.operator(self.data)

    def minimise(self, terms: WeightedTerms, start: Array) -> Array:
        objective = Objective(self.operator, terms, self.regularisers)
        return objective.minimise(start, self.settings.maxit)


def load_scene(observations: Any, settings: Settings) -> Scene:
    return build_scene(averaged(load_counted(observations), settings.average), settings)


def build_scene(bands: Sequence[Band], settings: Settings) -> Scene:
    """`bands` are already averaged."""
    observed = cut(bands, settings.snrcut)
    data, beam, notes = observed.data, observed.beam, list(observed.notes)
    station_widths(settings.given_prior(), data)  # refuses unknown stations before any work
    fov = settings.fov or _default_fov(data, beam)
    npix = settings.npix or int(np.clip(16 * np.ceil(fov / beam * _PIXELS_PER_BEAM / 16), 64, 256))
    flux = settings.flux or float(f"{shortest_amplitude(data, fov):.3g}")
    size = settings.prior_fwhm or round(_PRIOR_FRACTION_OF_FOV * fov, 9)
    if settings.fov is None:
        notes.append(f"took a field of view of {fov:g} µas from the range of baselines")
    if settings.flux is None:
        notes.append(
            f"took the flux, {flux:g} Jy, from the shortest baselines; give a lower one if "
            "part of it is extended"
        )
    check_field(fov, npix, beam)

    prepared = []
    for band in observed.bands:
        band, note = _match_compact_flux(band, fov, flux)
        notes += note
        sigma = np.hypot(band.data.sigma, settings.noise * np.abs(band.data.vis))
        prepared.append(replace(band, data=replace(band.data, sigma=sigma)))
    east, north = sky_coordinates(npix, fov)
    exponent = -0.5 * (east**2 + north**2) * (FWHM_PER_SIGMA / size) ** 2
    exponent = np.maximum(exponent - exponent.max(), -50.0)
    log_prior = exponent + np.log(flux / np.exp(exponent).sum())
    filled = replace(settings, fov=fov, npix=npix, flux=flux, prior_fwhm=size)
    grid = Grid(fov, npix)
    weights = {name: getattr(settings, name) for name in ("simple", "l1", "tv", "tv2")}
    weights["flux"] = settings.flux_weight
    regularisers = Regularisers(weights, log_prior, flux, 1 / (data.uv_distance.max() * grid.pixel))
    return Scene(Observed(tuple(prepared), tuple(notes)), grid, regularisers, filled)


def _default_fov(data: Visibilities, beam: float) -> float:
    """The typical fringe of the shortest baseline between sites, within limits set by the beam."""
    fov = np.clip(widest_fringe(data), *np.multiply(_FOV_IN_BEAMS, beam))
    return float(f"{fov:.2g}")


def _match_compact_flux(band: Band, fov: float, flux: float) -> tuple[Band, list[str]]:
    """Scale short baselines that see flux outside the field, which no pixel could supply."""
    data = band.data
    short = unresolving(data, fov)
    # Gain errors alone must not trigger this: the scaling would then be a non-closing error.
    excess = flux_mismatch(data.select(short), flux)
    if excess == 1:
        return band, []
    seen = f"the {short.sum()} short baselines of {band.name} see {flux * excess:.3g} Jy"
    if excess < 1:
        warn(f"{seen}, less than the flux of {flux:g} Jy that the image must hold")
        return band, []
    scale = np.where(short, 1 / excess, 1.0)
    scaled = replace(data, vis=scale * data.vis, sigma=scale * data.sigma)
    return replace(band, data=scaled), [f"{seen}; rescaled them to the compact flux of {flux:g} Jy"]
