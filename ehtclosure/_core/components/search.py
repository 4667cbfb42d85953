"""How many components there are, and which are ellipses, by the evidence."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components import proposals
from ehtclosure._core.components.refine import SETTLED, Fit
from ehtclosure._core.components.sky import ComponentSky

MOST_COMPONENTS = 20  # a source that needs more wants an image
_TRIED = 2  # proposals of each kind, where there are many
_ROUNDS = 5  # of refining a proposal
_ELLIPSE_SNR = 2.5  # a weaker pull never pays for the two parameters
_SPLIT_SNR = 10.0  # of the change that a split makes; on simulated jets, no weaker one has paid
# In log evidence. A proposal whose first round is further behind seldom catches up.
_HOPELESS = 5.0
_HOPELESS_ROW = 200.0  # the moments of a row can start far from its best ellipse
_SAME_CHANGE = 0.5  # the difference of two proposals' changes, over the change itself
_MOST_SHARP = 4  # components that are added with no lumps, to see if the lumps then go
_SUSPECT = 0.28  # a lumpiness that a clump of twelve has not, so it may hide components

Move = Callable[[Fit], Fit]


class Rival(NamedTuple):
    """A fit that the search did not take, with its log evidence less that of the best."""

    fit: Fit
    log_odds: float


class _Failure(NamedTuple):
    """A proposal that lost: its `change` of the visibilities in sigmas, and of the number."""

    change: Array
    added: int
    log_odds: float


@dataclass
class ComponentSearch:
    """A search that adds, splits, merges, removes and reshapes components by the evidence.

    Attributes
    ----------
    reach
        How far from the brightest component others are sought, in µas.
    most
        How many components there may be.
    """

    reach: float
    most: int = MOST_COMPONENTS
    progress: Callable[[str], None] = lambda text: None
    # What was tried against the present fit: the fits, and the best log odds of each number.
    _rivals: list[Rival] = field(default_factory=list)
    _by_number: dict[int, float] = field(default_factory=dict)
    # A change of one knot leaves the others alone, so their hopeless proposals need no second try.
    _failures: list[_Failure] = field(default_factory=list)

    def grown(self, fit: Fit, to_the_most: bool = False) -> Fit:
        """With more components: for as long as each raises the evidence, or `to_the_most`."""
        while len(fit.sky) < self.most:
            self.progress(f"fitting {len(fit.sky) + 1} components")
            more = self.with_one_more(fit)
            if more.log_evidence <= fit.log_evidence and not to_the_most:
                break
            fit = more
        return fit

    def best(self, fit: Fit) -> Fit:
        """The best fit of any number that can be reached from this one."""
        moves = self._with_a_row, self._with_a_split, self.with_one_fewer, self.with_one_more
        fit = self._polished(fit, *moves)
        if max(fit.sizes.lumpiness, fit.sizes.of_core) > _SUSPECT and fit.setup.allowed.lumps:
            sharper = self._without_lumps(fit)
            if sharper.log_evidence > fit.log_evidence + SETTLED:
                return self._polished(sharper, *moves)
            self._note(fit, sharper)
        return fit

    def best_of_number(self, fit: Fit, number: int) -> Fit:
        """The best fit of this `number` that can be reached from the best of any."""
        while len(fit.sky) != number:
            self.progress(f"going from {len(fit.sky)} components to {number}")
            fit = self.with_one_fewer(fit) if len(fit.sky) > number else self._with_any_more(fit)
        return self._polished(fit, lambda fit: self.with_one_fewer(self._with_any_more(fit)))

    def compared(self, fit: Fit) -> tuple[dict[int, float], list[Rival]]:
        """The log odds of each number of components that was tried against it; and the rivals."""
        count = len(fit.sky)
        for other, move in ((count + 1, self.with_one_more), (count - 1, self.with_one_fewer)):
            if other not in self._by_number:
                self._note(fit, move(fit))
        tried = self._by_number | {count: 0.0}
        # The others were given up so early that their odds mean nothing.
        kept = [n for n in sorted(tried) if abs(n - count) <= 1 or tried[n] > -_HOPELESS]
        return {number: tried[number] for number in kept}, self._rivals

    def with_one_more(self, fit: Fit) -> Fit:
        return _best_of(fit, proposals.additions(fit, self.reach, _TRIED), fit.tried)

    def with_one_about(self, fit: Fit, places: list[Array]) -> Fit:
        """With one more close to any of these `places`, however far out they lie."""
        return _best_of(fit, proposals.additions_about(fit, places, _TRIED), fit.tried)

    def with_one_fewer(self, fit: Fit) -> Fit:
        return _best_of(fit, proposals.reductions(fit)[:_TRIED], fit.restarted)

    def _polished(self, fit: Fit, *of_number: Move) -> Fit:
        """Once no change of shape, nor any of these moves, raises the evidence."""
        moves = [*of_number, self._with_an_ellipse, self._with_a_circle]
        self._forget_rivals()
        failures = 0
        while failures < len(moves):
            self.progress(f"checking {len(fit.sky)} components")
            other = moves[0](fit)
            if self._is_better(other, fit):
                self._forget_rivals()
                self._note(other, fit)
                fit = other
                failures = 0
            else:
                self._note(fit, other)
                moves.append(moves.pop(0))
                failures += 1
        return fit

    def _without_lumps(self, fit: Fit) -> Fit:
        """Grown with no lumps, and then pruned with them.

        Lumps can stand in for several components, and then none of those alone helps the evidence.
        """
        search = replace(self, most=min(len(fit.sky) + _MOST_SHARP, self.most))
        sharp = search.grown(fit.allowing(lumps=False).refined(_ROUNDS))
        sharp = sharp.allowing(lumps=True).refined(_ROUNDS)
        while (fewer := self.with_one_fewer(sharp)).log_evidence > sharp.log_evidence:
            sharp = fewer
        return sharp

    def _with_any_more(self, fit: Fit) -> Fit:
        """With the best addition or split, however poor."""
        splits = proposals.splits(fit)
        others = [self.with_one_more(fit), *[_best_of(fit, splits, fit.sharpened)] * bool(splits)]
        return max(others, key=lambda each: each.log_evidence)

    def _with_a_split(self, fit: Fit) -> Fit:
        """The lumps of one knot can stand for two, so that a new component finds nothing to do."""
        skies = proposals.splits(fit)
        seen = [sky for sky in skies if np.linalg.norm(_change(fit, sky)) > _SPLIT_SNR]
        return self._first_better(fit, seen, fit.sharpened)

    def _with_a_row(self, fit: Fit) -> Fit:
        return self._first_better(
            fit, proposals.rows_as_ellipses(fit), fit.restarted, _HOPELESS_ROW
        )

    def _with_an_ellipse(self, fit: Fit) -> Fit:
        skies = proposals.ellipses(fit, _ELLIPSE_SNR)[:_TRIED]
        return self._first_better(fit, skies, fit.restarted)

    def _with_a_circle(self, fit: Fit) -> Fit:
        return self._first_better(fit, proposals.circles(fit), fit.restarted)

    def _first_better(
        self,
        fit: Fit,
        skies: Sequence[ComponentSky],
        trial: Callable[[ComponentSky], Fit],
        hopeless: float = _HOPELESS,
    ) -> Fit:
        """The first of these `skies` that beats the `fit`; or else the `fit` itself."""
        for sky in skies:
            change = _change(fit, sky)
            added = len(sky) - len(fit.sky)
            if earlier := self._failure_like(change, added):
                self._note_number(len(sky), earlier.log_odds)
                continue
            other = trial(sky)
            if other.log_evidence > fit.log_evidence - hopeless:
                other = other.refined(_ROUNDS, rival=fit.log_evidence)
            if self._is_better(other, fit):
                return other
            self._note(fit, other)
            if (log_odds := other.log_evidence - fit.log_evidence) < -_HOPELESS:
                self._failures.append(_Failure(change, added, log_odds))
        return fit

    def _failure_like(self, change: Array, added: int) -> _Failure | None:
        most = _SAME_CHANGE * np.linalg.norm(change)
        alike = (each for each in self._failures if each.added == added)
        return next((each for each in alike if np.linalg.norm(each.change - change) < most), None)

    def _is_better(self, other: Fit, fit: Fit) -> bool:
        # A margin, since the evidence is not exact and two skies could take turns for ever.
        return other.log_evidence > fit.log_evidence + SETTLED and len(other.sky) <= self.most

    def _note(self, fit: Fit, other: Fit) -> None:
        if other is fit:
            return
        log_odds = other.log_evidence - fit.log_evidence
        self._note_number(len(other.sky), log_odds)
        if log_odds > -_HOPELESS:
            self._rivals.append(Rival(other, log_odds))

    def _note_number(self, number: int, log_odds: float) -> None:
        self._by_number[number] = max(self._by_number.get(number, -np.inf), log_odds)

    def _forget_rivals(self) -> None:
        self._rivals = []
        self._by_number = {}


def _best_of(fit: Fit, skies: Sequence[ComponentSky], trial: Callable[[ComponentSky], Fit]) -> Fit:
    """The `fit` itself, if there are no `skies`."""
    if not skies:
        return fit
    best = max(map(trial, skies), key=lambda each: each.log_evidence)
    return best.refined(_ROUNDS, rival=fit.log_evidence)


def _change(fit: Fit, sky: ComponentSky) -> Array:
    return (sky.visibilities - fit.sky.visibilities) / fit.likelihood.calibration.data.sigma
