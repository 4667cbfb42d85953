"""The best fit of a given set of components, with its evidence."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components import misfit
from ehtclosure._core.components.climb import climb
from ehtclosure._core.components.likelihood import ComponentLikelihood
from ehtclosure._core.components.misfit import Allowed, Misfit, Sizes
from ehtclosure._core.components.prior import log_occam_factor
from ehtclosure._core.components.shapes import FLUX, Component
from ehtclosure._core.components.sky import ComponentSky
from ehtclosure._core.data.sites import largest_amplitude
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.estimate import estimate_errors
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.gains.self_calibration import Gains, SelfCalibration
from ehtclosure._core.noise import StationNoise, estimated_noise
from ehtclosure._core.posterior.methods import Method

SETTLED = 0.5  # in log evidence, which is no more exact than this
_FALL = 5.0  # in log evidence; a smaller one may only be the change of the noise
_LINEAR = 0.3  # a change of the model, as a share of it; its square is then under a tenth
_SHARES = 1, 0.3  # of a climb, to try in turn
_FIRST_FLOOR = 0.03  # of the largest amplitude, so that a poor start is not believed


@dataclass(frozen=True, eq=False)
class Setup:
    """The data, with thermal sigmas, and how their errors are treated."""

    data: Visibilities
    method: Method
    gains: GainModel
    allowed: Allowed

    @property
    def assumed_gains(self) -> GainModel:
        return self.method.gaussian.assumed(self.gains)


class _Beginning(NamedTuple):
    """The log evidence is that of a likelihood which was made about this very sky; else −∞."""

    sky: ComponentSky
    log_evidence: float


@dataclass(frozen=True, eq=False)
class Fit:
    """A `sky` at the peak of a `likelihood`, which was made about an earlier one.

    Attributes
    ----------
    noise
        What its residuals suggest, for the next likelihood.
    began
        Where its climb began.
    """

    setup: Setup
    sky: ComponentSky
    likelihood: ComponentLikelihood
    noise: StationNoise
    log_evidence: float
    began: _Beginning

    @classmethod
    def first(cls, setup: Setup, noise: StationNoise, sky: ComponentSky) -> Fit:
        """From a rough `sky`. `noise` is as given, or says that it is to be estimated."""
        floor = _FIRST_FLOOR * largest_amplitude(setup.data)
        wide = replace(noise, floor=floor)
        plain = replace(setup, allowed=Allowed(lumps=False, lasting=False))
        fit = _fitted(plain, wide, sky, sky.visibilities, misfit.USUAL)
        noise = fit.noise if noise.estimated else noise
        return replace(fit, setup=setup, noise=noise, began=_Beginning(sky, -np.inf))

    @cached_property
    def model(self) -> Array:
        """The visibilities of the sky with its misfit."""
        return self.likelihood.model(self.sky)

    def calibrated_without_misfit(self) -> Array:
        """The data's visibilities, self-calibrated on the components alone, as in Difmap."""
        calibration = _calibration(self.setup, self.noise, self.sky.visibilities)
        return calibration.data.vis / np.exp(calibration.gains.of_rows)

    @property
    def noisy_data(self) -> Visibilities:
        return replace(self.setup.data, sigma=self.noise.sigma(self.setup.data))

    @property
    def sizes(self) -> Sizes:
        return self.likelihood.sizes

    @property
    def reduced_chi2(self) -> float:
        return self.likelihood.reduced_chi2(self.sky)

    def tried(self, sky: ComponentSky) -> Fit:
        """Another `sky` under the same likelihood. That is quick, but only a guide."""
        return _at_peak(self.setup, self.likelihood, self.noise, _Beginning(sky, -np.inf))

    def restarted(self, sky: ComponentSky) -> Fit:
        """Another `sky` of the same source, under a likelihood that has that sky's own lumps."""
        return _climbed(self.setup, self.noise, sky, self._next_calibration, self.sizes)

    def sharpened(self, sky: ComponentSky) -> Fit:
        """The same, once its new components have climbed with no lumps.

        Lumps would otherwise do the work of a part that is misplaced, and so leave it there.
        """
        new = [each for each in sky if each not in self.sky.components]
        calibration = self._next_calibration
        rough = climb(_likelihood(self.setup, sky, calibration, self.sizes, new), sky)
        sizes = self.sizes._replace(of_core=min(self.sizes.of_core, misfit.USUAL.of_core))
        return _climbed(self.setup, self.noise, rough, calibration, sizes)

    def allowing(self, **kinds: bool) -> Fit:
        """With these kinds of misfit allowed, or not."""
        return self.under(replace(self.setup, allowed=self.setup.allowed._replace(**kinds)))

    def refined(self, rounds: int, settled: float = SETTLED, rival: float = -np.inf) -> Fit:
        """With the likelihood made again, until the log evidence changes by under `settled`.

        It stops early if that is rising too slowly to pass the log evidence of a `rival`.
        """
        fit = self
        for number in range(rounds):
            if not (again := fit._again()):
                return fit._part_way(0)._confirmed()
            change = abs(again.log_evidence - fit.log_evidence)
            fit = again
            if change < settled or (number and fit.log_evidence + 2 * change < rival):
                break
        return fit._confirmed()

    def _confirmed(self) -> Fit:
        """Made afresh, if its model is far from the one that the gains are linear about.

        Linear gains can put back all that a sky lacks, so there the evidence means nothing.
        """
        change = np.abs(self.model / self.likelihood.calibration.model - 1)
        if np.median(change) < _LINEAR:
            return self
        return _fitted(self.setup, self.noise, self.sky, self.model, self.sizes)

    def _again(self) -> Fit | None:
        """The climb of a likelihood that is made about this fit; or none, if this one misled.

        The misfit stays put during a climb. Where the data see a component mostly by its lumps, it
        can then drift away from them, and the next likelihood shows that the evidence has fallen.
        """
        for share in _SHARES:
            fit = self if share == 1 else self._part_way(share)
            again = _climbed(fit.setup, fit.noise, fit.sky, fit._next_calibration, fit.sizes)
            if again.began.log_evidence > self.began.log_evidence - _FALL:
                return again
        return None

    def _part_way(self, share: float) -> Fit:
        """With only this `share` of its climb."""
        first = self.began.sky
        sky = first.at(first.vector + share * (self.sky.vector - first.vector))
        noise, log_evidence = _judged(self.setup, self.likelihood, self.noise, sky)
        return replace(self, sky=sky, noise=noise, log_evidence=log_evidence)

    @cached_property
    def _next_calibration(self) -> SelfCalibration:
        return self.likelihood.calibration.towards(self.noisy_data, self.model)

    def under(self, setup: Setup, sky: ComponentSky | None = None) -> Fit:
        """With another treatment of the errors; or on other rows, which `sky` then covers."""
        if sky:
            return _fitted(setup, self.noise, sky, sky.visibilities, self.sizes)
        return _fitted(setup, self.noise, self.sky, self._next_calibration.model, self.sizes)

    def moved(self, shift: Array, factor: float) -> Fit:
        """The same fit so far north and east, and so many times as bright."""
        moved = self.sky.moved(shift)
        sky = moved.of([each.with_values(FLUX, factor * each.flux) for each in moved])
        model = factor * self._next_calibration.model * np.exp(1j * shift @ sky.coverage.k)
        return _fitted(self.setup, self.noise, sky, model, self.sizes).refined(1)

    def with_estimated_gains(self) -> Fit:
        """With the widths of the gains that its residuals suggest, unless those were given."""
        if not self.setup.assumed_gains.estimated:
            return self
        no_more = StationNoise(np.zeros(len(self.noise.fraction)))
        gains = estimate_errors(
            self.noisy_data, [self._next_calibration.model], self.setup.gains, no_more
        )[0]
        return self.under(replace(self.setup, gains=gains))


def _fitted(
    setup: Setup, noise: StationNoise, sky: ComponentSky, model: Array, sizes: Sizes
) -> Fit:
    """With the gains solved afresh for a `model`, which is the `sky` with its misfit."""
    return _climbed(setup, noise, sky, _calibration(setup, noise, model), sizes)


def _calibration(setup: Setup, noise: StationNoise, model: Array) -> SelfCalibration:
    data = replace(setup.data, sigma=noise.sigma(setup.data))
    return SelfCalibration(data, model, Gains.first(data, setup.assumed_gains, model))


def _climbed(
    setup: Setup, noise: StationNoise, sky: ComponentSky, calibration: SelfCalibration, sizes: Sizes
) -> Fit:
    likelihood = _likelihood(setup, sky, calibration, sizes)
    began = _Beginning(sky, _judged(setup, likelihood, noise, sky)[1])
    return _at_peak(setup, likelihood, noise, began)


def _likelihood(
    setup: Setup,
    sky: ComponentSky,
    calibration: SelfCalibration,
    sizes: Sizes,
    smooth: Collection[Component] = (),
) -> ComponentLikelihood:
    return ComponentLikelihood(
        calibration,
        sky,
        Misfit.of(sky, calibration.model, calibration.data, sizes, setup.allowed, smooth),
        sizes,
        free_position=not setup.assumed_gains.fixes_position,
        free_scale=not setup.method.fixes_scale,
    )


def _at_peak(
    setup: Setup, likelihood: ComponentLikelihood, noise: StationNoise, began: _Beginning
) -> Fit:
    sky = climb(likelihood, began.sky)
    return Fit(setup, sky, likelihood, *_judged(setup, likelihood, noise, sky), began)


def _judged(
    setup: Setup, likelihood: ComponentLikelihood, noise: StationNoise, sky: ComponentSky
) -> tuple[StationNoise, float]:
    """The noise that a `sky` leaves, and its log evidence with that noise."""
    deviance = likelihood.chi2(sky) + likelihood.log_det
    if noise.estimated:
        noise, change = _with_new_noise(setup.data, likelihood, sky)
        deviance += change
    log_evidence = -deviance / 2 + log_occam_factor(sky, likelihood.equations(sky))
    return noise, log_evidence + misfit.log_prior(likelihood.sizes, setup.allowed)


def _with_new_noise(
    data: Visibilities, likelihood: ComponentLikelihood, sky: ComponentSky
) -> tuple[StationNoise, float]:
    """The noise that the `sky` leaves, and how that changes −2 log evidence."""
    calibration = likelihood.calibration
    dof = likelihood.dof(sky)
    leftover = likelihood.leftover(sky)
    squares = np.abs(leftover * calibration.data.sigma) ** 2
    noise = estimated_noise(data, calibration.model, calibration.data.sigma**2, squares, dof)
    growth = (noise.sigma(data) / calibration.data.sigma) ** 2
    return noise, float(np.sum(np.abs(leftover) ** 2 * (1 / growth - 1) + dof * np.log(growth)))
