"""One chain, in stretches that can be stored and taken up again anywhere."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.posterior.complex_density import density_of
from ehtclosure._core.posterior.density import Density, Problem
from ehtclosure._core.posterior.hamiltonian import WANTED_ACCEPTANCE, Draw, draws
from ehtclosure._core.posterior.langevin import wander
from ehtclosure._core.posterior.metric import Metric
from ehtclosure._core.posterior.search import Find, metric_at

_RANK, _PULLS, _SLOW = 100, 768, 40
_WANDERS, _PLACES = 3, 12
_GAIN_DRAWS = 12  # for each stretch


@dataclass(frozen=True, eq=False)
class Tuning:
    """What warm-up settles. `anchor` is the image that the gains' coordinates refer to."""

    anchor: Array
    position: Array
    step: float
    scale: Array
    directions: Array
    shrink: Array
    slow: Array
    hurry: Array

    def after(self, stretch: Stretch, number: int) -> Tuning:
        """The step's corrections die away with the stretch's `number`, so the chain stays exact."""
        change = np.exp(1.5 * (stretch.acceptance.mean() - WANTED_ACCEPTANCE) / number)
        return replace(self, position=stretch.position, step=float(self.step * change))


@dataclass(frozen=True, eq=False)
class Stretch:
    """Where a stretch ended, and one entry for each of its draws.

    Attributes
    ----------
    fluxes, scalars
        Jy on each node, and the values of `SCALARS`.
    chi2
        Per degree of freedom, for each term.
    calibrated, gains, residuals
        For a few draws only: their numbers, the log gains, and each row's misfit in sigmas.
    """

    position: Array
    fluxes: Array
    scalars: Array
    chi2: Array
    potential: Array
    acceptance: Array
    diverged: Array
    gradients: Array
    step: Array
    energy: Array
    calibrated: Array
    gains: Array
    residuals: Array


def settle(problem: Problem, find: Find, gradients: int, rng: np.random.Generator) -> Find:
    """Wander on, to forget the search and to see how widely the posterior ranges."""
    density = density_of(problem, find.places[-1])
    places, stride = [density.extended(normals) for normals in find.places], 0.05
    for _ in range(_WANDERS):
        metric = metric_at(density, places[-2 * _PLACES :], _PULLS // 3, _RANK, rng)
        potential = metric.whitened(density, places[-1])
        steps = gradients // _WANDERS
        taken, stride, _ = wander(potential, density.size, steps, stride, _PLACES, rng)
        places += [places[-1] + metric.move(step) for step in taken]
    return replace(find, places=np.array(places)[-2 * _PLACES :, : find.places.shape[1]])


def tune(
    problem: Problem, start: Array, places: Array, gradients: int, rng: np.random.Generator
) -> Tuning:
    """A metric that serves all `places`, and a step length for it."""
    density = density_of(problem, start)
    positions = [density.extended(each) for each in places]
    metric = metric_at(density, positions, _PULLS, _RANK, rng).hurried(np.array(positions), _SLOW)
    origin = density.extended(start)
    potential = metric.whitened(density, origin)
    (moved,), stride, _ = wander(potential, density.size, gradients // 8, 0.05, 1, rng)
    origin = origin + metric.move(moved)
    tuned = _until(
        gradients, draws(metric.whitened(density, origin), density.size, stride, True, rng)
    )
    step = np.exp(np.mean(np.log([draw.usual_step for draw in tuned[len(tuned) // 2 :]])))
    position = origin + metric.move(tuned[-1].position)
    return Tuning(start, position, float(step), **vars(metric))


def advance(problem: Problem, tuning: Tuning, gradients: int, rng: np.random.Generator) -> Stretch:
    density = density_of(problem, tuning.anchor)
    metric = Metric(tuning.scale, tuning.directions, tuning.shrink, tuning.slow, tuning.hurry)
    potential = metric.whitened(density, tuning.position)
    taken = _until(gradients, draws(potential, density.size, tuning.step, False, rng))
    positions = [tuning.position + metric.move(draw.position) for draw in taken]
    skies = [density.sky(position) for position in positions]
    calibrated = np.unique(np.linspace(0, len(taken) - 1, _GAIN_DRAWS + 1).astype(int)[1:])
    gains = [density.gains(positions[k], rng) for k in calibrated]
    residuals = [
        _residuals(density, positions[k], g) for k, g in zip(calibrated, gains, strict=True)
    ]
    return Stretch(
        position=positions[-1],
        fluxes=np.array([sky.fluxes for sky in skies], np.float32),
        scalars=np.array([sky.scalars for sky in skies]),
        chi2=np.array([list(density.reduced_chi2(position).values()) for position in positions]),
        potential=np.array([draw.potential for draw in taken]),
        acceptance=np.array([draw.acceptance for draw in taken]),
        diverged=np.array([draw.diverged for draw in taken]),
        gradients=np.array([draw.gradients for draw in taken]),
        step=np.array([draw.step for draw in taken]),
        energy=np.array([draw.energy for draw in taken]),
        calibrated=calibrated,
        gains=np.array(gains, np.complex64),
        residuals=np.array(residuals, np.complex64),
    )


def _until(gradients: int, chain: Iterator[Draw]) -> list[Draw]:
    taken = []
    with np.errstate(all="ignore"):  # a diverging trajectory overflows before it is given up
        while gradients > 0:
            taken.append(next(chain))
            gradients -= taken[-1].gradients
    return taken


def _residuals(density: Density, position: Array, gains: Array) -> Array:
    """Turned so that the real part is the amplitude's misfit and the imaginary part the phase's."""
    data, graph = density.noisy, density.phase_space.graph
    expected = density.model(position) * np.exp(gains[graph.first] + gains[graph.second].conj())
    return (data.vis - expected) * np.exp(-1j * np.angle(expected)) / data.sigma
