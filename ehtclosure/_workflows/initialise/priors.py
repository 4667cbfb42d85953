"""From data and settings to the parts of a posterior."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from ehtclosure._core.arrays import Array, mean_per_label
from ehtclosure._core.data.sites import between_sites, shortest_amplitude, unresolving
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.model import PARTS, GainModel, shared_epochs
from ehtclosure._core.likelihoods.terms import GAUSSIAN_SNR, LOW_SNR_SHARE, build_term
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.posterior.model import COMPLEX, METHODS, Method, Model
from ehtclosure._core.sky.images import blur
from ehtclosure._core.sky.layout import Layout
from ehtclosure._core.sky.model import Scalars, StaticSky
from ehtclosure._core.sky.variable import Flicker, VariableSky
from ehtclosure._core.tuning import instrument, sky, variability
from ehtclosure._errors import InputError, warn
from ehtclosure._workflows.imaging.terms import term_names
from ehtclosure._workflows.observed import Observed, check_field
from ehtclosure._workflows.options.base import AUTO
from ehtclosure._workflows.options.sample import SampleSettings


class Priors:
    """Refuses what cannot be sampled, and builds the model on any layout."""

    def __init__(self, observed: Observed, settings: SampleSettings) -> None:
        self.observed, self.settings = observed, settings
        # Each band's hours count from its own date, and gains that bands share need one clock.
        self.data = data = replace(
            observed.data, time=observed.data.time + observed.hours[observed.data.band]
        )
        given, estimated = settings.given_prior(), settings.gain_amp == AUTO
        self.gains = GainModel.of(given, data)
        if settings.fov:
            check_field(settings.fov, settings.npix, data.resolution)
            if settings.extended_flux and not unresolving(data, settings.fov).any():
                raise InputError(
                    "extended_flux is given, but no baseline is short enough to see it"
                )
        for name in term_names(settings.method, given):  # refuses data that gains absorb whole
            build_term(name, data, replace(given, amp=0.1) if estimated else given)
        *widths, fraction = np.outer(instrument.START, np.ones(len(data.stations)))
        if estimated:
            timescale = given.amp_timescale if settings.gain_timescale else instrument.DRIFT_HOURS
            self.gains = GainModel(np.array(widths), self.gains.phase, timescale, True, PARTS)
        if settings.noise is None:
            largest = float(np.quantile(np.abs(data.vis[between_sites(data)]), 0.98))
            self.noise = StationNoise(fraction, instrument.NOISE_FLOOR * largest, estimated=True)
        else:
            self.noise = StationNoise(np.full_like(fraction, settings.noise / np.sqrt(2)))
        self.method, self.notes = self._method_for_snr()
        self.times = _frame_times(data) if settings.variable else np.empty(0)
        self.pinned = not self.method.gaussian.assumed(self.gains).fixes_position

    def for_field(self, radius: float) -> Priors:
        """The same on data whose averaging spares a point `radius` µas from the centre."""
        observed = self.observed.for_field(radius, self.settings)
        if not observed.has_rows_of(self.observed):
            return Priors(observed, self.settings)
        return self.about(observed)

    def about(self, observed: Observed) -> Priors:
        """`observed` has the same Stokes I."""
        priors = copy.copy(self)
        priors.observed = observed
        return priors

    def model(self, layout: Layout, method: Method, rough: Array | None = None) -> Model:
        """`rough` is an earlier image on the layout's grid, which says where a flicker acts."""
        settings, data, fov = self.settings, self.data, layout.mesh.grid.fov
        total, extended = shortest_amplitude(data, fov), unresolving(data, fov).any()
        priors = (
            _unless_given(
                settings.flux, sky.FLUX_BESIDE_EXTENDED if extended else sky.FLUX_ALONE, total
            ),
            _unless_given(settings.extended_flux if extended else 0.0, sky.EXTENDED_FLUX, total),
            _unless_given(settings.contrast, sky.CONTRAST, 1.0),
            _unless_given(settings.smoothness, sky.SMOOTHNESS, data.resolution),
        )
        medians, widths = (Scalars(*each) for each in zip(*priors, strict=True))
        image = StaticSky(layout, medians, widths, total_flux=None if method.fixes_scale else total)
        model = Model(data, image, self.gains, self.noise, method)
        if not settings.variable:
            return model
        weight = _flicker_weight(layout, data, total, rough)
        flicker = Flicker.seen(layout, weight, total, model.noisy_data(), self.times)
        return replace(model, sky=VariableSky.about(image, flicker))

    def _method_for_snr(self) -> tuple[Method, tuple[str, ...]]:
        method, snr = METHODS[self.settings.method], self.data.snr
        share, median = np.mean(snr < GAUSSIAN_SNR), np.median(snr)
        if method.complex or (share <= LOW_SNR_SHARE and median >= instrument.LEAST_MEDIAN_SNR):
            return method, ()
        weak = f"the data are weak (median S/N {median:.1f}, {share:.0%} below {GAUSSIAN_SNR:g})"
        if not method.fixes_scale:
            warn(f"{weak}, which biases closure amplitudes; use --method marginal")
            return method, ()
        return COMPLEX, (f"{weak}, so the gains are marginalised in the complex visibilities",)


def _frame_times(data: Visibilities) -> Array:
    times = mean_per_label(shared_epochs(data)[0], data.time)
    if len(times) > variability.MOST_EPOCHS:
        raise InputError(
            f"--variable takes at most {variability.MOST_EPOCHS} time stamps, and these data have "
            f"{len(times)}; lengthen --average, or leave some out with --drop-times"
        )
    if len(times) < 3:
        raise InputError(
            f"--variable needs at least 3 time stamps, and these data have {len(times)}"
        )
    return times


def _flicker_weight(layout: Layout, data: Visibilities, flux: float, rough: Array | None) -> Array:
    """Shares of a smooth image. Before there is any, it is a Gaussian of the source's size."""
    mesh, (north, east) = layout.mesh, layout.positions
    if rough is not None:
        smooth = blur(rough, variability.SMOOTHING * layout.resolution / mesh.step)
        weight = smooth[np.ix_(mesh.rows.nodes, mesh.columns.nodes)] * mesh.areas
        return weight / weight.sum()
    sigmas, fringes = np.geomspace(0.3, 10, 60), data.uv_distance / data.uv_distance.max()
    gaussians = flux * np.exp(-2 * (np.pi * np.outer(sigmas, fringes)) ** 2)
    sigma = sigmas[np.abs(gaussians - np.abs(data.vis)).sum(axis=1).argmin()]
    weight = np.zeros(mesh.shape)
    for share, y, x, size in ((1, 0, 0, 0), *layout.peaks):
        peak = mesh.areas * np.exp(
            -0.5 * ((north[:, None] - y) ** 2 + (east - x) ** 2) / (sigma**2 + size**2)
        )
        weight += share * peak / peak.sum()
    return weight / weight.sum()


def _unless_given(
    value: float | None, prior: tuple[float, float], unit: float
) -> tuple[float, float]:
    return (prior[0] * unit, prior[1]) if value is None else (value, 0.0)
