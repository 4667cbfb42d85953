"""Station phases that are unknown can turn by any angle, and whole turns change nothing.

Where a baseline sees only flicker or specks, its phase in the model goes round and round, and the
stations' phases must go with it. No linear solution can follow that. So the model is first referred
to a fixed one: station phases are applied that give it the same phases on a tree of the strongest
baselines. Only its closure phases are then left to follow.
"""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array, wrap
from ehtclosure._core.posterior.gaussian import Marginal


class PhaseReference:
    """Refers models to an `anchor`, on the rows that are strong.

    It does nothing if any station's phase has a prior.
    """

    def __init__(self, likelihood: Marginal, anchor: Array, is_strong: Array) -> None:
        self._likelihood = likelihood
        self._loops = likelihood.phase_term.loops
        self._is_periodic = likelihood.phases_are_unknown
        tree = self._loops.basis if self._is_periodic else np.empty(0, int)
        self._rows = tree[is_strong[tree]]
        self._anchor = anchor[self._rows].conj()

    def factors(self, model: Array) -> Array:
        """What each row of the `model` is multiplied by."""
        angles = np.zeros(len(model) + 1)  # a loop through a prior has the last for its chord
        angles[self._rows] = -np.angle(model[self._rows] * self._anchor)
        angles[self._loops.chords] -= self._loops.close(angles[:-1])
        return np.exp(1j * angles[:-1])

    def pull_back(self, model: Array, factors: Array, by_referred: Array) -> Array:
        """From a gradient by ``factors * model`` to one by the `model`."""
        gradient = by_referred * factors.conj()
        by_angle = (gradient * model.conj()).imag
        by_angle -= self._loops.spread(np.append(by_angle, 0.0)[self._loops.chords])
        gradient[self._rows] -= 1j * by_angle[self._rows] / model[self._rows].conj()
        return gradient

    def whole_turns(self, unknowns: Array) -> Array:
        """Those in the phase `unknowns`, counted along the tree so that close stations agree."""
        if not self._is_periodic:
            return np.zeros_like(unknowns)
        angles = self._likelihood.phase_gains.design @ unknowns
        return self._likelihood.best_phases(angles - wrap(angles))
