"""All of a posterior but its sky: the data, the instrument and the likelihood."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.model import PARTS, GainModel
from ehtclosure._core.gains.prior import GainPrior, as_mapping
from ehtclosure._core.likelihoods import terms
from ehtclosure._core.likelihoods.terms import LEAST_MEDIAN_SNR, build_term, weak_for_logs
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.posterior.methods import COMPLEX, MARGINAL, METHODS, Method
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.stations import StationErrors
from ehtclosure._core.sky.base import Sky
from ehtclosure._core.tuning.instrument import DRIFT_HOURS, START
from ehtclosure._errors import warn
from ehtclosure._workflows.data.observed import Observed
from ehtclosure._workflows.options.base import AUTO
from ehtclosure._workflows.options.model import ModelOptions

_NOISE_FLOOR = 0.005  # of the largest amplitude between sites; no mesh or static image is better
_EXTENT = 3.0  # σ, within which a Gaussian has all but 0.5 % of its flux


class Outline(NamedTuple):
    """A source's `flux` in Jy, and its round Gaussians, with the brightest first.

    Each of those is a row of its flux, and of its place north and east and its σ in resolutions.
    """

    flux: float
    gaussians: Array

    @property
    def reach(self) -> float:
        """How far from position 0 it extends, along either axis."""
        _, north, east, sigma = self.gaussians.T
        return float(np.max(np.maximum(np.abs(north), np.abs(east)) + _EXTENT * sigma))

    @property
    def peaks(self) -> list[list[float]]:
        """Those beside the brightest, as in a `Layout`."""
        return (self.gaussians[1:] / [self.gaussians[0, 0], 1, 1, 1]).tolist()


class Priors:
    """The data, the instrument and the method, which make a `Model` of any sky."""

    def __init__(
        self,
        observed: Observed,
        settings: ModelOptions,
        outline: Outline | None = None,
        least_snr: float = LEAST_MEDIAN_SNR,
    ) -> None:
        """Under a median S/N of `least_snr`, gains are marginalised in the complex visibilities."""
        self._least_snr = least_snr
        self.outline = outline
        self.observed = observed
        self.settings = settings
        # Each band's hours count from its own date, and gains that bands share need one clock.
        hours = observed.data.time + observed.hours[observed.data.band]
        self.data = replace(observed.data, time=hours)
        self.instrument = _instrument(self.data, settings)
        self.method, self.notes = self._method_for_snr()

    @property
    def blind_method(self) -> Method:
        """Closures alone cannot say how large a source is, so amplitudes help to find it."""
        return self.method if self.method.fixes_scale else MARGINAL

    @property
    def position_is_free(self) -> bool:
        return not self.method.gaussian.assumed(self.instrument.gains).fixes_position

    def model(self, sky: Sky, method: Method) -> Model:
        return Model(self.data, sky, self.instrument, method)

    def for_field(self, radius: float) -> Priors:
        """The same on data whose averaging spares a point `radius` µas from the centre."""
        observed = self.observed.for_field(radius, self.settings)
        if observed.has_rows_of(self.observed):
            return self.about(observed)
        return Priors(observed, self.settings, self.outline, self._least_snr)

    def with_outline(self, outline: Outline) -> Priors:
        priors = copy.copy(self)
        priors.outline = outline
        return priors

    def about(self, observed: Observed) -> Priors:
        """The same for an `observed` that has the same Stokes I."""
        priors = copy.copy(self)
        priors.observed = observed
        return priors

    def _method_for_snr(self) -> tuple[Method, tuple[str, ...]]:
        method = METHODS[self.settings.method]
        least = self._least_snr if method.fixes_scale else LEAST_MEDIAN_SNR
        if method.complex or not (weak := weak_for_logs(self.data, least)):
            return method, ()
        if not method.fixes_scale:
            warn(f"{weak}, which biases closure amplitudes; use --method marginal")
            return method, ()
        return COMPLEX, (f"{weak}, so the gains are marginalised in the complex visibilities",)


def _instrument(data: Visibilities, settings: ModelOptions) -> StationErrors:
    """Gains that drift, and each station's noise that does not close."""
    given = settings.given_prior()
    is_estimated = settings.gain_amp == AUTO
    gains = GainModel.of(given, data)
    for name in term_names(settings.method, given):  # refuses data that gains absorb whole
        build_term(name, data, replace(given, amp=0.1) if is_estimated else given)

    *widths, fraction = np.outer(START, np.ones(len(data.stations)))
    if is_estimated:
        timescale = given.amp_timescale if settings.gain_timescale else DRIFT_HOURS
        gains = GainModel(np.array(widths), gains.phase, timescale, shared=True, estimated=PARTS)
    if settings.noise is not None:
        noise = StationNoise(np.full_like(fraction, settings.noise / np.sqrt(2)))
    else:
        largest = float(np.quantile(np.abs(data.vis[between_sites(data)]), 0.98))
        noise = StationNoise(fraction, _NOISE_FLOOR * largest, estimated=True)
    return StationErrors(gains, noise)


def term_names(method: str, prior: GainPrior) -> tuple[str, ...]:
    return terms.term_names(method, min(as_mapping(prior.phase).values()) == np.inf)
