"""How many components there are, and which are ellipses, by the evidence."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components import proposals
from ehtclosure._core.components.refine import SETTLED, Fit
from ehtclosure._core.components.sky import ComponentSky

MOST_COMPONENTS = 20  # a source that needs more wants an image
_TRIED = 2  # proposals of each kind that are fitted; the best of those is refined
_ROUNDS = 5  # of refining a proposal
_ELLIPSE_SNR = 2.5  # a weaker pull never pays for the two parameters
_MOST_SHARP = 4  # components that are added beyond the best lumpy fit, to see if the lumps go
_SMOOTH = 0.003  # a lumpiness under which there is nothing left to explain


@dataclass
class ComponentSearch:
    """A greedy search that adds, removes and reshapes components by the evidence.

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
    # The best log evidence of those tried against the present fit, by their number of components.
    _rivals: dict[int, float] = field(default_factory=dict)

    def grown(self, fit: Fit, to_the_most: bool = False) -> Fit:
        """With more components: for as long as each raises the evidence, or `to_the_most`."""
        while len(fit.sky) < self.most:
            self.progress(f"fitting {len(fit.sky) + 1} components")
            more = self.with_one_more(fit)
            if more.log_evidence <= fit.log_evidence and not to_the_most:
                break
            fit = more
        self.forget_rivals()
        return fit

    def forget_rivals(self) -> None:
        self._rivals = {}

    def polished(self, fit: Fit, number_is_fixed: bool = False) -> Fit:
        """Once no change of one component raises the evidence."""
        moves = [self._with_an_ellipse, self._with_a_circle]
        if not number_is_fixed:
            moves = [self.with_one_fewer, self._with_a_split, *moves, self.with_one_more]
        self.forget_rivals()
        failures = 0
        while failures < len(moves):
            self.progress(f"checking {len(fit.sky)} components")
            other = moves[0](fit)
            # A margin, since the evidence is not exact and two skies could take turns for ever.
            if other.log_evidence > fit.log_evidence + SETTLED and len(other.sky) <= self.most:
                self._rivals = {len(fit.sky): fit.log_evidence}
                fit = other
                failures = 0
            else:
                moves.append(moves.pop(0))
                failures += 1
        return fit

    def compared(self, fit: Fit, number_is_fixed: bool = False) -> dict[int, float]:
        """The log evidence of the best skies with one component more and fewer, less the fit's."""
        count = len(fit.sky)
        for other, move in ((count + 1, self.with_one_more), (count - 1, self.with_one_fewer)):
            if other not in self._rivals:
                move(fit)
        if number_is_fixed:  # then lumps may stand in for a component that the search would add
            self._note(replace(self, most=count + 1).without_lumps(fit))
        found = {other: each - fit.log_evidence for other, each in self._rivals.items()}
        return dict(sorted((found | {count: 0.0}).items()))

    def without_lumps(self, fit: Fit) -> Fit:
        """The `fit`, or a better one in which a few more components leave nothing lumpy.

        Lumps can stand in for several components, and then none of those alone helps the evidence.
        """
        if not fit.setup.allowed.lumps or fit.sizes.lumpiness < _SMOOTH:
            return fit
        smooth = replace(fit.setup, allowed=fit.setup.allowed._replace(lumps=False))
        search = replace(self, most=min(len(fit.sky) + _MOST_SHARP, self.most), _rivals={})
        rival = search.grown(fit.under(smooth).refined(_ROUNDS))
        if rival.log_evidence < fit.log_evidence:
            return fit
        rival = rival.under(fit.setup).refined(_ROUNDS)
        return max(fit, rival, key=lambda each: each.log_evidence)

    def with_one_more(self, fit: Fit) -> Fit:
        return self._best_of(fit, proposals.additions(fit, self.reach, _TRIED))

    def with_one_about(self, fit: Fit, places: list[Array]) -> Fit:
        """With one more close to any of these `places`, however far out they lie."""
        return self._best_of(fit, proposals.additions_about(fit, places, _TRIED))

    def with_one_fewer(self, fit: Fit) -> Fit:
        return self._best_of(fit, proposals.reductions(fit)[:_TRIED])

    def _with_a_split(self, fit: Fit) -> Fit:
        """The lumps of one knot can stand for two, so that a new component finds nothing to do."""
        return self._best_of(fit, proposals.splits(fit)[:_TRIED], fit.restarted)

    def _with_an_ellipse(self, fit: Fit) -> Fit:
        return self._best_of(fit, proposals.ellipses(fit, _ELLIPSE_SNR)[:_TRIED])

    def _with_a_circle(self, fit: Fit) -> Fit:
        return self._best_of(fit, proposals.circles(fit))

    def _best_of(
        self,
        fit: Fit,
        skies: Sequence[ComponentSky],
        trial: Callable[[ComponentSky], Fit] | None = None,
    ) -> Fit:
        """The `fit` itself, if there are no `skies`."""
        if not skies:
            return fit
        best = max(map(trial or fit.tried, skies), key=lambda each: each.log_evidence)
        best = best.refined(_ROUNDS, rival=fit.log_evidence)
        self._note(best)
        return best

    def _note(self, rival: Fit) -> None:
        count = len(rival.sky)
        self._rivals[count] = max(self._rivals.get(count, -np.inf), rival.log_evidence)
