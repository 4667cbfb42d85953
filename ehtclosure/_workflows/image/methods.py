"""Which steps each method takes, and the steps that methods share."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.likelihoods.base import on_rows
from ehtclosure._core.likelihoods.phase import in_no_amplitude_loop
from ehtclosure._core.likelihoods.terms import CLOSURE_TERMS, NoFreedomError
from ehtclosure._workflows.image.prior_rounds import estimate_with_image
from ehtclosure._workflows.image.scene import Scene
from ehtclosure._workflows.image.schedule import (
    Minimiser,
    Reconstruction,
    follow_schedule,
    own_minimiser,
)
from ehtclosure._workflows.image.selfcal_loop import alternate
from ehtclosure._workflows.image.stock_rounds import stock_image
from ehtclosure._workflows.image.terms import Terms
from ehtclosure._workflows.options.base import AUTO
from ehtclosure._workflows.running.progress import Progress, silent

METHODS_WITH_PRIOR = ("marginal", "selfcal", "vis_marg")


class Methods:
    """Images of one scene. The closure image and the gain prior are worked out only once."""

    def __init__(
        self,
        scene: Scene,
        progress: Progress | None = None,
        baseline: Callable[[], Reconstruction] | None = None,
    ) -> None:
        """`baseline` fetches the ``ehtim`` image, if that is being made elsewhere."""
        self.scene = scene
        self.progress = progress or silent
        self._baseline = baseline or partial(stock_image, scene, self.progress)
        self.closures = Terms(scene.data, GainPrior())

    def image(self, method: str) -> Reconstruction:
        """The time includes the closure image and the prior's estimate, if the method uses them."""
        if method == "closure":
            return self.closure
        if method == "ehtim":
            self.progress("ehtim")
            return self._baseline()
        instrument, head_start = self._instrument_and_seconds
        if method == "selfcal" or (self.estimates_prior and self.scene.start is None):
            head_start += self.closure.seconds
        if method == "selfcal":
            result = alternate(self.scene, instrument, self.closure.pixels, self.progress)
        else:
            result = self._with_terms(method, instrument)
        return replace(result, seconds=result.seconds + head_start)

    @cached_property
    def closure(self) -> Reconstruction:
        return self._with_terms("closure", self.closures)

    @property
    def estimates_prior(self) -> bool:
        return self.scene.settings.gain_amp == AUTO

    @property
    def instrument(self) -> Terms:
        """Under the given or estimated prior."""
        return self._instrument_and_seconds[0]

    def reduced_chi2(self, pixels: Array, names: Sequence[str]) -> dict[str, float]:
        instrument = self.closures if set(names) <= set(CLOSURE_TERMS) else self.instrument
        return instrument.reduced_chi2(self.scene.operator.forward(pixels), names)

    @cached_property
    def _instrument_and_seconds(self) -> tuple[Terms, float]:
        if not self.estimates_prior:
            return Terms(self.scene.data, self.scene.settings.given_prior()), 0.0
        pixels = self.closure.pixels if self.scene.start is None else self.scene.start.pixels
        began = time.perf_counter()
        prior = estimate_with_image(self.scene, pixels, self.progress)
        return Terms(self.scene.data, prior), time.perf_counter() - began

    def _with_terms(self, method: str, instrument: Terms) -> Reconstruction:
        minimise = own_minimiser(self.scene, list(instrument.terms(method).values()))
        first = self._first_closure_round() if method == "closure" else None
        return follow_schedule(self.scene, instrument, method, minimise, self.progress, first)

    def _first_closure_round(self) -> Minimiser | None:
        """It leaves out the phases that no closure amplitude holds, if there are such.

        A Gaussian start puts those baselines near nulls, where any phase fits and so misleads.
        """
        if self.scene.start:
            return None
        data = self.scene.data
        is_held = ~in_no_amplitude_loop(data)
        if is_held.all() or not is_held.any():
            return None
        try:
            phases = Terms(data.select(is_held), GainPrior()).term("cphase_cov")
        except NoFreedomError:
            return None
        terms = [on_rows(phases, is_held), self.closures.term("logcamp_cov")]
        return own_minimiser(self.scene, terms)
