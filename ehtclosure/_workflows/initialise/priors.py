"""All of a posterior but its sky: the data, the instrument, the noise and the likelihood."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.likelihoods.terms import weak_for_logs
from ehtclosure._core.posterior.methods import COMPLEX, MARGINAL, METHODS, Method
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.parts import Instrument, NoiseTerm
from ehtclosure._core.sky.base import Sky
from ehtclosure._errors import warn
from ehtclosure._workflows.observed import Observed
from ehtclosure._workflows.options.sample import SampleSettings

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
    """It makes a `Model` of any sky. `instrument_for` gives the instrument of any data."""

    def __init__(
        self,
        observed: Observed,
        settings: SampleSettings,
        instrument_for: Callable[[Visibilities, SampleSettings], Instrument],
        noise: tuple[NoiseTerm, ...] = (),
        outline: Outline | None = None,
    ) -> None:
        self.outline = outline
        self.observed = observed
        self.settings = settings
        self.noise = noise
        self._instrument_for = instrument_for
        # Each band's hours count from its own date, and gains that bands share need one clock.
        hours = observed.data.time + observed.hours[observed.data.band]
        self.data = replace(observed.data, time=hours)
        self.instrument = instrument_for(self.data, settings)
        self.method, self.notes = self._method_for_snr()

    @property
    def blind_method(self) -> Method:
        """Closures alone cannot say how large a source is, so amplitudes help to find it."""
        return self.method if self.method.fixes_scale else MARGINAL

    @property
    def position_is_free(self) -> bool:
        return not self.method.gaussian.assumed(self.instrument.gains).fixes_position

    def model(self, sky: Sky, method: Method) -> Model:
        return Model(self.data, sky, self.instrument, method, self.noise)

    def for_field(self, radius: float) -> Priors:
        """The same on data whose averaging spares a point `radius` µas from the centre."""
        observed = self.observed.for_field(radius, self.settings)
        if observed.has_rows_of(self.observed):
            return self.about(observed)
        return Priors(observed, self.settings, self._instrument_for, self.noise, self.outline)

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
        if method.complex or not (weak := weak_for_logs(self.data)):
            return method, ()
        if not method.fixes_scale:
            warn(f"{weak}, which biases closure amplitudes; use --method marginal")
            return method, ()
        return COMPLEX, (f"{weak}, so the gains are marginalised in the complex visibilities",)
