"""From loaded bands and settings to the data, grid and regularisers of a reconstruction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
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
from ehtclosure._core.fourier.nufft import FourierOperator
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE, GainGraph
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.gains.prior import station_widths
from ehtclosure._core.likelihoods.terms import build_term, weak_for_logs
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import FWHM_PER_SIGMA, blur, overlap, sky_coordinates
from ehtclosure._core.sky.reconstruction import Objective, WeightedTerms
from ehtclosure._core.sky.regularisers import Regularisers
from ehtclosure._errors import warn
from ehtclosure._workflows.data.observed import Observed, check_field, cut, load_averaged
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.image.start import FirstImage, FirstLook
from ehtclosure._workflows.options.base import AUTO

_FOV_IN_RESOLUTIONS = 6, 24
_PIXELS_PER_RESOLUTION = 5
_PRIOR_FRACTION_OF_FOV = 0.3
_PRIOR_BLUR = 0.1  # resolutions; enough to hide the pilot run's mesh
_LIKE_A_GAUSSIAN, _SHARPEST = 0.85, 2.0  # overlap at the resolution, and ratio of peaks
_FAINTEST = 1e-3  # of the mean pixel
_WEIGHT_PER_VISIBILITY, _LEAST_WEIGHT = 0.06, 15.0


@dataclass(frozen=True, eq=False)
class Scene:
    """The data, and the sky model that all methods fit to them.

    Attributes
    ----------
    settings
        With those taken from the data filled in.
    thermal
        The rows of `data` before the non-closing noise was added.
    start
        A first image that already fits the data, if there is one.
    """

    observed: Observed
    grid: Grid
    regularisers: Regularisers
    settings: Settings
    thermal: Visibilities
    start: FirstImage | None

    @property
    def data_weight(self) -> float:
        assert self.settings.data_weight
        return self.settings.data_weight

    @property
    def data(self) -> Visibilities:
        return self.observed.data

    @cached_property
    def operator(self) -> FourierOperator:
        return self.grid.operator(self.data)

    @property
    def phases_calibrated(self) -> bool:
        return GainModel.of(self.settings.given_prior(), self.data).fixes_position

    @property
    def window(self) -> tuple[slice, slice]:
        """The pixels that are fitted. Centring a one-sided jet leaves most of the field empty."""
        return self.start.window if self.start else (slice(0, None), slice(0, None))

    def minimise(self, terms: WeightedTerms, start: Array) -> Array:
        """Pixels outside the window keep any faint emission that the start has there."""
        objective = Objective(
            self._window_operator, terms, self._window_regularisers, self._outside_model
        )
        pixels = self._outside.copy()
        pixels[self.window] = objective.minimise(start[self.window], self.settings.maxit)
        return pixels

    @cached_property
    def _outside(self) -> Array:
        pixels = np.zeros((self.grid.npix,) * 2)
        if self.start and self.start.cleaned:
            pixels += self.start.pixels
            pixels[self.window] = 0
        return pixels

    @cached_property
    def _outside_model(self) -> Array | float:
        return self.operator.forward(self._outside) if self._outside.any() else 0.0

    @cached_property
    def _window_operator(self) -> FourierOperator:
        return self.grid.operator(self.data, self.window)

    @cached_property
    def _window_regularisers(self) -> Regularisers:
        whole = self.regularisers
        flux = whole.flux - self._outside.sum()
        return replace(whole, log_prior=whole.log_prior[self.window], flux=flux)


def load_scene(observations: Any, settings: Settings, inputs: tuple[Path, ...] = ()) -> Scene:
    return build_scene(load_averaged(observations, settings), settings, inputs)


def build_scene(
    bands: Sequence[Band],
    settings: Settings,
    inputs: tuple[Path, ...] = (),
    look: FirstLook | None = None,
) -> Scene:
    """`bands` are already averaged. A `look` at the same data saves taking it again."""
    observed = cut(bands, settings.snrcut, inputs)
    station_widths(
        settings.given_prior(), observed.data
    )  # refuses unknown stations before any work
    if chooses_method := settings.method == AUTO:
        weak = weak_for_logs(observed.data)
        settings = replace(settings, method="vis_marg" if weak else "closure")
        observed = observed.noting(*[f"{weak}, so the method is vis_marg"] * bool(weak))
    has_quadrangles = GainGraph(observed.data).closure_dof(AMPLITUDE) > 0
    if settings.method in ("closure", "ehtim") and not has_quadrangles:
        build_term("logcamp_cov", observed.data, None)  # refuses them before the searches
    if settings.fov:
        check_field(settings.fov, settings.npix, observed.resolution, warns=False)
    start = None
    if needs_first_look(observed, settings):
        start = (look or FirstLook.at(observed, settings)).start(settings)
    elif settings.start != "gaussian":
        observed = observed.noting(
            "the phases say nothing of the source, so the start is a Gaussian"
        )
    if start and not (settings.start == AUTO and _gaussian_serves(start, settings)):
        settings = settings.starting("data")
        observed = start.observed
        if chooses_method and start.is_outlined and settings.method == "closure":
            # Closures would let a halo trade its flux against the gains of the inner stations.
            settings = replace(settings, method="marginal")
            observed = observed.noting("the source is large, so the method is marginal")
        filled, log_prior, notes, start = _start_from_data(start, settings)
    else:
        settings = settings.starting("gaussian")
        filled, log_prior, notes = _gaussian_start(observed, settings)
        assert filled.fov
        observed = observed.for_field(filled.fov / 2, settings)
        start = None
    assert filled.fov and filled.npix and filled.flux
    check_field(filled.fov, filled.npix, observed.resolution)
    matched = [_match_compact_flux(band, filled.fov, filled.flux) for band in observed.bands]
    notes += [note for _, each in matched for note in each]
    thermal = replace(observed, bands=tuple(band for band, _ in matched)).noting(*notes)
    data, grid = thermal.data, Grid(filled.fov, filled.npix)
    noisy = replace(data, sigma=np.hypot(data.sigma, settings.noise * np.abs(data.vis)))
    weights = {name: getattr(settings, name) for name in ("simple", "l1", "tv", "tv2")}
    weights["flux"] = settings.flux_weight
    resolution = 1 / (data.uv_distance.max() * grid.pixel)
    regularisers = Regularisers(weights, log_prior, filled.flux, resolution)
    if settings.data_weight is None:
        filled = replace(filled, data_weight=_data_weight(data))
    return Scene(thermal.with_data(noisy), grid, regularisers, filled, data, start)


def needs_first_look(observed: Observed, settings: Settings) -> bool:
    """It does unless the start is a Gaussian, or the phases say nothing of the source."""
    if settings.start == "gaussian":
        return False
    unknown = np.isinf(station_widths(settings.given_prior(), observed.data)["phase"])
    return not unknown.all() or GainGraph(observed.data).closure_dof(PHASE) > 0


def _gaussian_serves(start: FirstImage, settings: Settings) -> bool:
    """It does for one lump of given field and flux, where amplitudes fix the size."""
    if not (settings.fov and settings.flux) or settings.method == "closure":
        return False
    found = start.pixels * settings.flux / start.pixels.sum()
    gaussian = np.exp(_gaussian_start(start.observed, replace(settings, npix=len(found)))[1])
    resolution = start.observed.resolution * len(found) / settings.fov
    alike = overlap(blur(found, resolution), gaussian) > _LIKE_A_GAUSSIAN
    return alike and bool(blur(found, resolution / 2).max() < _SHARPEST * gaussian.max())


def _start_from_data(
    found: FirstImage, settings: Settings
) -> tuple[Settings, Array, list[str], FirstImage]:
    grid = found.grid
    flux = settings.flux or float(f"{found.pixels.sum():.3g}")
    inside = np.full(found.pixels.shape, 1e-30)
    inside[found.window] = 1
    floor = _FAINTEST * found.pixels[found.window].mean()
    taken = [name for name in ("fov", "flux", "data_weight") if getattr(settings, name) is None]
    origin = "pilot runs" if found.vote else "a fit of Gaussians"
    notes = [f"took the start{''.join(f', {name}' for name in taken)} from {origin}"]
    if found.cleaned:  # it fits the data far better than a blurred copy would
        prior = start = found.pixels + inside * floor
        notes.append("added the faint emission that their residual map shows (see --faint)")
    else:
        prior = inside * (
            blur(found.pixels, _PRIOR_BLUR * found.observed.resolution / grid.step) + floor
        )
        start = inside * (found.pixels + floor)
    filled = replace(settings, fov=grid.fov, npix=grid.npix, flux=flux)
    scaled = replace(found, pixels=start * flux / start.sum())
    return filled, np.log(prior * flux / prior.sum()), notes, scaled


def _gaussian_start(observed: Observed, settings: Settings) -> tuple[Settings, Array, list[str]]:
    data, resolution, notes = observed.data, observed.resolution, []
    fov = settings.fov or _default_fov(data, resolution)
    npix = settings.npix or int(
        np.clip(16 * np.ceil(fov / resolution * _PIXELS_PER_RESOLUTION / 16), 64, 256)
    )
    flux = settings.flux or float(f"{shortest_amplitude(data, fov):.3g}")
    size = settings.prior_fwhm or round(_PRIOR_FRACTION_OF_FOV * fov, 9)
    if settings.fov is None:
        notes.append(f"took a field of view of {fov:g} µas from the range of baselines")
    if settings.flux is None:
        notes.append(
            f"took the flux, {flux:g} Jy, from the shortest baselines; give a lower one if "
            "part of it is extended"
        )
    east, north = sky_coordinates(npix, fov)
    exponent = -0.5 * (east**2 + north**2) * (FWHM_PER_SIGMA / size) ** 2
    exponent = np.maximum(exponent - exponent.max(), -50.0)
    log_prior = exponent + np.log(flux / np.exp(exponent).sum())
    return replace(settings, fov=fov, npix=npix, flux=flux, prior_fwhm=size), log_prior, notes


def _data_weight(data: Visibilities) -> float:
    """It multiplies χ²/dof, so it grows with the data for each visibility to count the same."""
    return float(f"{max(_LEAST_WEIGHT, _WEIGHT_PER_VISIBILITY * len(data)):.2g}")


def _default_fov(data: Visibilities, resolution: float) -> float:
    """The typical fringe of the shortest baseline between sites, within limits."""
    fov = np.clip(widest_fringe(data), *np.multiply(_FOV_IN_RESOLUTIONS, resolution))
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
