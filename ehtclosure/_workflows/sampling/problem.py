"""From data and settings to the priors of a posterior."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import between_sites, shortest_amplitude, unresolving
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.error_estimate import START
from ehtclosure._core.gains.errors import DRIFT_HOURS, StationErrors
from ehtclosure._core.gains.prior import GainPrior, checked_timescale, station_widths
from ehtclosure._core.likelihoods.terms import GAUSSIAN_SNR, LOW_SNR_SHARE, build_term
from ehtclosure._core.posterior.density import Problem, needs_pin
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.layout import Layout
from ehtclosure._core.sky.model import LogNormal, SkyPrior
from ehtclosure._errors import InputError, warn
from ehtclosure._workflows.instrument import term_names
from ehtclosure._workflows.observed import Observed, check_field
from ehtclosure._workflows.sampling.settings import SampleSettings
from ehtclosure._workflows.settings import AUTO

# Median and width of the log. Fluxes are in units of the shortest baselines' amplitude.
_FLUX_BESIDE_EXTENDED, _FLUX_ALONE, _EXTENDED = (0.7, 0.5), (1.0, 0.25), (0.15, 1.2)
_CONTRAST, _SMOOTHNESS_IN_BEAMS = (2.0, 0.4), (0.5, 0.3)
# No mesh or static image is better than this fraction of the largest amplitude between sites.
_FLOOR = 0.005
_LEAST_MEDIAN_SNR = 5.0


class Priors:
    """Refuses what cannot be sampled, and builds the problem for any layout."""

    def __init__(self, observed: Observed, settings: SampleSettings) -> None:
        self.observed, self.settings = observed, settings
        self.data = data = _on_one_clock(observed)
        given = settings.given_prior()
        self._phase_widths = station_widths(given, data)["phase"]
        if settings.fov:
            check_field(settings.fov, settings.npix, observed.beam)
            if settings.extended_flux and not unresolving(data, settings.fov).any():
                raise InputError(
                    "extended_flux is given, but no baseline is short enough to see it"
                )
        estimated = settings.gain_amp == AUTO
        for name in term_names(settings.method, given):  # refuses data that gains absorb whole
            build_term(name, data, replace(given, amp=0.1) if estimated else given)
        self.free = np.array([estimated] * 3 + [settings.noise is None])
        self.errors = self._first_errors(None if estimated else given)
        self.method, self.notes = self._method_for_snr()

    @property
    def pinned(self) -> bool:
        return needs_pin(self.method, self._phase_widths)

    def on(self, grid: Grid) -> Priors:
        """These priors with the grid given. Their warnings are not repeated."""
        fixed = copy.copy(self)
        fixed.settings = replace(self.settings, fov=grid.fov, npix=grid.npix)
        return fixed

    def problem(self, layout: Layout, method: str, widths: Array | None = None) -> Problem:
        settings, beam, fov = self.settings, self.observed.beam, layout.mesh.grid.fov
        total, extended = shortest_amplitude(self.data, fov), unresolving(self.data, fov).any()
        prior = SkyPrior(
            beam,
            _unless_given(settings.flux, _FLUX_BESIDE_EXTENDED if extended else _FLUX_ALONE, total),
            _unless_given(settings.extended_flux if extended else 0.0, _EXTENDED, total),
            _unless_given(settings.contrast, _CONTRAST, 1.0),
            _unless_given(settings.smoothness, _SMOOTHNESS_IN_BEAMS, beam),
            layout.centre,
            layout.lobes,
        )
        errors = self.errors if widths is None else replace(self.errors, widths=widths)
        return Problem(self.data, layout.mesh, prior, errors, self._phase_widths, method, total)

    def _first_errors(self, given: GainPrior | None) -> StationErrors:
        data, settings = self.data, self.settings
        widths, floor = np.repeat(START[:, None], len(data.stations), axis=1), 0.0
        if settings.noise is None:
            floor = _FLOOR * float(np.quantile(np.abs(data.vis[between_sites(data)]), 0.98))
        else:
            widths[-1] = settings.noise / np.sqrt(2)
        timescale = settings.gain_timescale or DRIFT_HOURS
        return StationErrors(
            widths, floor, None if timescale == "none" else checked_timescale(timescale), given
        )

    def _method_for_snr(self) -> tuple[str, tuple[str, ...]]:
        method, snr = self.settings.method, self.data.snr
        share, median = np.mean(snr < GAUSSIAN_SNR), np.median(snr)
        if method == "vis_marg" or (share <= LOW_SNR_SHARE and median >= _LEAST_MEDIAN_SNR):
            return method, ()
        weak = f"the data are weak (median S/N {median:.1f}, {share:.0%} below {GAUSSIAN_SNR:g})"
        if method == "closure":
            warn(f"{weak}, which biases closure amplitudes; use --method marginal")
            return method, ()
        return "vis_marg", (f"{weak}, so the gains are marginalised in the complex visibilities",)


def _unless_given(value: float | None, prior: LogNormal, unit: float) -> LogNormal:
    return (prior[0] * unit, prior[1]) if value is None else (value, 0.0)


def _on_one_clock(observed: Observed) -> Visibilities:
    """Each band's hours count from its own date; here all count from the first band's."""
    days = np.array([band.target.mjd - observed.target.mjd for band in observed.bands])
    return replace(observed.data, time=observed.data.time + 24 * days[observed.data.band])
