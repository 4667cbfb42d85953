"""The ways of imaging a scene. All share its start, its regularisers and one schedule."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.estimate import estimate_prior
from ehtclosure._core.gains.prior import GainPrior, as_mapping
from ehtclosure._core.gains.solver import GainSolver
from ehtclosure._core.likelihoods.base import Likelihood
from ehtclosure._core.likelihoods.options import TermOptions
from ehtclosure._core.likelihoods.terms import CLOSURE_TERMS, build_term
from ehtclosure._core.likelihoods.visibility import CalibratedLikelihood
from ehtclosure._core.sky.images import blur
from ehtclosure._core.sky.reconstruction import Objective, WeightedTerms
from ehtclosure._errors import warn
from ehtclosure._workflows.scene import Scene
from ehtclosure._workflows.settings import AUTO

# Data weights, as fractions of the last. The image is blurred to the beam between rounds.
SCHEDULE = (0.02, 0.02, 0.2, 0.2, 1.0, 1.0)
METHODS_WITH_PRIOR = ("marginal", "selfcal", "vis_marg")
STOCK_TERMS = ("cphase", "logcamp")
TERM_OPTIONS = TermOptions(debias=True)

_ESTIMATE_ROUNDS = 3
_MOST_SELFCAL_ROUNDS = 200
# Settled: over this many rounds, the objective moved as little as this much χ²/dof would move it.
_SELFCAL_PATIENCE, _SELFCAL_SETTLED = 5, 2e-3

Progress = Callable[[str], None]
Minimiser = Callable[[Array, float], Array]


@dataclass(frozen=True, eq=False)
class Reconstruction:
    pixels: Array
    seconds: float
    rounds: pd.DataFrame


class Methods:
    """Images of one scene. The closure image and the gain prior are worked out only once."""

    def __init__(self, scene: Scene, progress: Progress | None = None) -> None:
        self.scene = scene
        self.progress = progress or (lambda stage: None)
        self._terms: dict[str, Likelihood] = {}

    def image(self, method: str) -> Reconstruction:
        """The time includes the closure image and the prior's estimate, if the method uses them."""
        if method == "closure":
            return self.closure
        if method == "ehtim":
            return self.follow_schedule(method, self.stock_minimiser(STOCK_TERMS))
        head_start = self._prior_and_seconds[1]
        if method == "selfcal" or self.estimates_prior:
            head_start += self.closure.seconds
        result = self._selfcal() if method == "selfcal" else self._with_terms(method)
        return replace(result, seconds=result.seconds + head_start)

    @cached_property
    def closure(self) -> Reconstruction:
        return self._with_terms("closure")

    @property
    def estimates_prior(self) -> bool:
        return self.scene.settings.gain_amp == AUTO

    @property
    def prior(self) -> GainPrior:
        return self._prior_and_seconds[0]

    @cached_property
    def _prior_and_seconds(self) -> tuple[GainPrior, float]:
        """The given prior, or one estimated together with an image.

        A closure image can trade its own structure against one station's amplitudes, and so make
        a good station look bad. It therefore only sets a width common to all. Images made under
        that width absorb what structure can explain, and the widths follow from what is left.
        """
        scene, settings = self.scene, self.scene.settings
        given = settings.given_prior()
        if not self.estimates_prior:
            return given, 0.0

        def estimate(pixels: Array) -> GainPrior:
            model, offset = scene.operator.forward(pixels), settings.gain_offset == AUTO
            return estimate_prior(scene.data, model, timescale=given.amp_timescale, offset=offset)

        pixels = self.closure.pixels
        began = time.perf_counter()
        prior = estimate(pixels)
        amp, offset = (as_mapping(widths)["default"] for widths in (prior.amp, prior.amp_offset))
        prior = replace(prior, amp=amp, amp_offset=offset)
        for number in range(1, _ESTIMATE_ROUNDS + 1):
            self.progress(f"gain prior, round {number} of {_ESTIMATE_ROUNDS}")
            terms = (
                self.term("cphase_cov"),
                build_term("logamp_marg", scene.data, prior, TERM_OPTIONS),
            )
            start = blur(pixels, scene.regularisers.beam / 2)
            pixels = self._minimise([(term, settings.data_weight) for term in terms], start)
            prior = estimate(pixels)
        return replace(prior, phase=given.phase), time.perf_counter() - began

    def term_names(self, method: str) -> tuple[str, ...]:
        """Our terms that a method minimises, or that stand for the ones it does."""
        if method == "marginal":
            widths = as_mapping(self.scene.settings.given_prior().phase).values()
            return ("cphase_cov" if min(widths) == np.inf else "phase_marg"), "logamp_marg"
        return CLOSURE_TERMS if method in ("closure", "ehtim") else ("vis_marg",)

    def term(self, name: str) -> Likelihood:
        if name not in self._terms:
            prior = None if name in CLOSURE_TERMS else self.prior
            self._terms[name] = build_term(name, self.scene.data, prior, TERM_OPTIONS)
        return self._terms[name]

    def reduced_chi2(self, pixels: Array, names: Sequence[str]) -> dict[str, float]:
        model = self.scene.operator.forward(pixels)
        return {name: self.term(name).chi2(model) / self.term(name).dof for name in names}

    def stock_minimiser(self, terms: Sequence[str], **options: Any) -> Minimiser:
        """Rounds in ehtim's own ``Imager``."""
        from ehtclosure._adapters.stock import StockImager  # the other methods need no ehtim

        scene = self.scene

        @cache  # built in the first round, so that the set-up is timed
        def imager() -> StockImager:
            return StockImager(scene.bands, scene.pixel, scene.regularisers, terms, **options)

        def minimise(start: Array, weight: float) -> Array:
            return imager().minimise(start, weight, scene.settings.maxit)

        return minimise

    def follow_schedule(self, method: str, minimise: Minimiser) -> Reconstruction:
        began = time.perf_counter()
        pixels = np.exp(self.scene.log_prior)
        records = []
        for number, fraction in enumerate(SCHEDULE, 1):
            self.progress(f"{method}, round {number} of {len(SCHEDULE)}")
            weight = fraction * self.scene.settings.data_weight
            before = pixels
            pixels = minimise(blur(pixels, self.scene.regularisers.beam * (number > 1)), weight)
            records.append(self._record(method, number, weight, before, pixels))
        return Reconstruction(pixels, time.perf_counter() - began, pd.DataFrame(records))

    def _record(
        self, method: str, number: int, weight: float, before: Array, after: Array
    ) -> dict[str, float]:
        chi2 = self.reduced_chi2(after, self.term_names(method))
        change = float(np.linalg.norm(after - before) / np.linalg.norm(after))
        return {"round": number, "data_weight": weight, "image_change": change} | {
            f"chi2_{name}": value for name, value in chi2.items()
        }

    def _minimise(self, terms: WeightedTerms, start: Array) -> Array:
        objective = Objective(self.scene.operator, terms, self.scene.regularisers)
        return objective.minimise(start, self.scene.settings.maxit)

    def _with_terms(self, method: str) -> Reconstruction:
        terms = [self.term(name) for name in self.term_names(method)]

        def minimise(start: Array, weight: float) -> Array:
            # One complex term holds both the phases and the amplitudes, so it counts double.
            return self._minimise([(term, 2 * weight / len(terms)) for term in terms], start)

        return self.follow_schedule(method, minimise)

    def _selfcal(self) -> Reconstruction:
        """Solve and image in turn, from the closure image, until the image settles.

        Every solve is against the original data, so the prior counts once, and both steps lower
        the objective that ``vis_marg`` minimises directly. Plain alternation crawls, because gains
        solved against an image make the data agree with it. So each solve looks ahead along the
        image's recent drift (Nesterov's momentum), starting afresh whenever that overshoots.
        """
        began = time.perf_counter()
        scene, data = self.scene, self.scene.data
        solver = GainSolver(data, self.prior)
        weight = scene.settings.data_weight
        pixels = before = self.closure.pixels
        records, streak = [], 0
        for number in range(1, _MOST_SELFCAL_ROUNDS + 1):
            self.progress(f"selfcal, round {number}")
            ahead = pixels + streak / (streak + 3) * (pixels - before)
            gains = solver.baseline_gains(solver.solve(scene.operator.forward(ahead)))
            calibrated = replace(data, vis=data.vis / gains, sigma=data.sigma / np.abs(gains))
            term = CalibratedLikelihood(calibrated)
            before = pixels
            pixels = self._minimise([(term, 2 * weight * term.dof / solver.dof)], pixels)
            record = self._record("selfcal", number, weight, before, pixels)
            penalty = scene.regularisers.evaluate(pixels, np.log(np.maximum(pixels, 1e-300)))[0]
            records.append(record | {"objective": 2 * weight * record["chi2_vis_marg"] + penalty})
            recent = [each["objective"] for each in records[-_SELFCAL_PATIENCE - 1 :]]
            if len(recent) > _SELFCAL_PATIENCE and np.ptp(recent) < _SELFCAL_SETTLED * weight:
                break
            streak = streak + 1 if recent[-1] == min(recent[-2:]) else 0
        else:
            warn(f"self-calibration had not settled after {_MOST_SELFCAL_ROUNDS} rounds")
        return Reconstruction(pixels, time.perf_counter() - began, pd.DataFrame(records))
