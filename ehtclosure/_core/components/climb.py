"""The peak of one likelihood, by Levenberg and Marquardt's method within the parameters' bounds."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.sky import ComponentSky
from ehtclosure._core.least_squares import NormalEquations

_MOST_STEPS = 25
_SETTLED = 0.1  # in χ²
_DAMPINGS = 10.0 ** np.arange(-7, 3)  # times the curvature of each parameter on its own
_LONGEST_STEP = 0.1  # of its span, roughly, for a parameter that the data do not see
_LEAST_KEPT = 0.2  # of a flux, in one step; at zero a component could no longer move
_MOST_GROWTH = 2.0  # of a flux, under one likelihood, whose misfit does not grow with it


class Climbable(Protocol):
    """A `ComponentLikelihood`, perhaps with a prior."""

    def chi2(self, sky: ComponentSky) -> float: ...

    def equations(self, sky: ComponentSky) -> NormalEquations: ...


def climb(likelihood: Climbable, sky: ComponentSky) -> ComponentSky:
    is_flux = np.array([each.name == "flux" for each in sky.parameters])
    lowest, highest = sky.bounds
    highest = np.where(is_flux, np.minimum(highest, _MOST_GROWTH * sky.vector), highest)
    chi2 = likelihood.chi2(sky)
    least_damped = 2
    for _ in range(_MOST_STEPS):
        equations = likelihood.equations(sky)
        bounds = np.where(is_flux, _LEAST_KEPT * sky.vector, lowest), highest
        for number in range(least_damped, len(_DAMPINGS)):
            step = _stepped(sky, equations, _DAMPINGS[number], bounds) - sky.vector
            if 0 <= step @ (2 * equations.right - equations.matrix @ step) < _SETTLED:
                return sky
            moved = sky.at(np.clip(sky.vector + step, *bounds))
            if (gain := chi2 - likelihood.chi2(moved)) > 0:
                break
        else:
            break
        sky = moved
        chi2 -= gain
        least_damped = max(number - 1, 0)
        if gain < _SETTLED:
            break
    return sky


def _stepped(
    sky: ComponentSky, equations: NormalEquations, damping: float, bounds: tuple[Array, Array]
) -> Array:
    """The parameters after a damped step. Those that it takes past their `bounds` stop there."""
    matrix = equations.matrix * np.outer(sky.spans, sky.spans)
    matrix += np.diag(damping * np.abs(np.diag(matrix)) + _LONGEST_STEP**-2)
    step = np.zeros(len(matrix))
    moving = np.ones(len(matrix), bool)
    while moving.any():
        right = (equations.right * sky.spans - matrix @ (step * ~moving))[moving]
        step[moving] = np.linalg.solve(matrix[np.ix_(moving, moving)], right)
        wanted = sky.vector + step * sky.spans
        allowed = np.clip(wanted, *bounds)
        stopped = moving & (allowed != wanted)
        if not stopped.any():
            break
        step = (allowed - sky.vector) / sky.spans
        moving &= ~stopped
    return allowed
