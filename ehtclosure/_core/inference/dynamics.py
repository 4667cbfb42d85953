"""Microcanonical dynamics: a particle of constant speed, whose direction the gradient bends.

The speed limit keeps it stable where the curvature is far above the usual, as at a poor start or
in the tail of high contrast, and there Hamiltonian leapfrog steps diverge. The methods are Robnik
and Seljak's. Without an accept step they are quick and approximate, and serve only to search. With
a Metropolis step they are exact, and supply the draws.

A `step` is the distance that it moves, over the radius √size of a unit normal.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.inference.target import Potential
from ehtclosure._core.tuning import sampler as tuned

FIRST_STEP = 0.05  # it adapts within a hundred steps
_BLOW_UP = 300.0  # times the wanted error: a Langevin step is taken back


class _Particle(NamedTuple):
    """The state along a trajectory.

    `error` is the change of the energy so far, which exact dynamics would keep at 0.
    """

    position: Array
    direction: Array
    value: float
    gradient: Array
    error: float = 0.0

    def stepped(self, potential: Potential, step: float) -> _Particle:
        length = step * math.sqrt(len(self.position))
        position, direction, gained = _set_out(self.position, self.direction, self.gradient, length)
        value, gradient = potential(position)
        direction, more = _turn(direction, gradient, length / 2)
        error = self.error + value - self.value + gained + more
        return _Particle(position, direction, value, gradient, error)


def langevin(
    potential: Potential, size: int, steps: int, step: float, keep: int, rng: np.random.Generator
) -> tuple[list[Array], float]:
    """`keep` evenly spaced positions on a path from the origin, and the step that it tuned."""
    here = _Particle(np.zeros(size), _unit(rng.standard_normal(size)), *potential(np.zeros(size)))
    kept: list[Array] = []
    for number in range(1, steps + 1):
        there = here.stepped(potential, step)
        if (error := there.error * there.error / (size * tuned.ENERGY_ERROR)) < _BLOW_UP:
            step, direction = (
                min(step * math.exp(0.02 * (1 - min(error, 8.0))), 1.0),
                there.direction,
            )
            if number % 4 == 0:  # random numbers cost about as much as a tenth of a gradient
                kick = math.sqrt(math.expm1(8 * step / tuned.MEMORY) / size)
                direction = _unit(direction + kick * rng.standard_normal(size))
            here = there._replace(direction=direction, error=0.0)
        else:
            here, step = here._replace(direction=-here.direction), 0.7 * step
        if number * keep // steps > len(kept):
            kept.append(here.position)
    return kept, step


def draws(
    potential: Potential, size: int, step: float, tune: bool, rng: np.random.Generator
) -> Iterator[tuple[Array, dict[str, float]]]:
    """An endless chain from the origin, with statistics under ArviZ's names.

    It is exact unless it may `tune` its step. Trajectories have a set, random length, because a
    no-U-turn rule would stop too early for the few slow directions that matter. For their sake
    too, each keeps most of the last one's direction, which a rejection reverses.
    """
    here = _Particle(np.zeros(size), _unit(rng.standard_normal(size)), *potential(np.zeros(size)))
    fresh = math.sqrt((1 - tuned.PERSISTENCE**2) / size)
    while True:
        jittered = step * math.exp(rng.uniform(*np.log(tuned.STEP_JITTER)))
        usual = min(tuned.DURATION / step, tuned.MOST_STEPS)
        steps = max(1, round(usual * rng.uniform(0.6, 1.4)))
        direction = _unit(tuned.PERSISTENCE * here.direction + fresh * rng.standard_normal(size))
        here = here._replace(direction=direction)
        there, acceptance, taken = _trajectory(potential, here, jittered, steps)
        diverged, accepted = not abs(there.error) < tuned.DIVERGENT, rng.random() < acceptance
        retried = not accepted and acceptance < tuned.HOPELESS
        if retried:
            there, chance, more = _retried(potential, here, jittered, steps, acceptance)
            accepted, taken = rng.random() < chance, taken + more
        here = there if accepted else here._replace(direction=-direction)
        if tune:
            step *= math.exp(0.4 * (acceptance - tuned.ACCEPTANCE))
        statistics = {
            "lp": -here.value,
            "acceptance_rate": acceptance,
            "diverging": diverged,
            "retried": retried,
            "n_steps": taken,
            # A Hamiltonian, with a fresh normal momentum, as ArviZ's BFMI and energy plot expect.
            "energy": here.value + rng.chisquare(size) / 2,
            "step_size": jittered,
        }
        yield here.position, statistics


def _trajectory(
    potential: Potential, start: _Particle, step: float, steps: int
) -> tuple[_Particle, float, int]:
    """Its end, the chance to accept that, and the steps taken before it ended or diverged."""
    end, taken = start._replace(error=0.0), 0
    while taken < steps and abs(end.error) < tuned.DIVERGENT:
        end, taken = end.stepped(potential, step), taken + 1
    return end, math.exp(min(-end.error, 0)) if abs(end.error) < tuned.DIVERGENT else 0.0, taken


def _retried(
    potential: Potential, start: _Particle, step: float, steps: int, acceptance: float
) -> tuple[_Particle, float, int]:
    """Delayed rejection (Modi, Barnett and Carpenter): shorter steps, to get out of a tight corner.

    To keep the chain exact, the way back must be just as much a second try.
    """
    end, chance, taken = _trajectory(potential, start, step * tuned.RETRY_STEP, steps)
    if not chance:
        return end, 0.0, taken
    _, back, more = _trajectory(potential, end._replace(direction=-end.direction), step, steps)
    ratio = (back < tuned.HOPELESS) * (1 - back) / (1 - acceptance)
    return end, ratio * math.exp(min(-end.error, 50)), taken + more


@compiled
def _unit(vector: Array) -> Array:
    return vector * (1 / math.sqrt(vector @ vector))


@compiled
def _set_out(
    position: Array, direction: Array, gradient: Array, length: float
) -> tuple[Array, Array, float]:
    """The first half of a step's turn, and all of its move."""
    direction, gained = _turn(direction, gradient, length / 2)
    return position + length * direction, direction, gained


@compiled
def _turn(direction: Array, gradient: Array, length: float) -> tuple[Array, float]:
    """Bend the direction downhill, exactly for a constant gradient; and the kinetic energy won."""
    steepness, freedom = math.sqrt(np.dot(gradient, gradient)) + 1e-300, len(direction) - 1
    cosine = -(direction @ gradient) / steepness
    bend = length * steepness / freedom
    decay = math.exp(-bend)
    norm = max(1 + cosine + (1 - cosine) * decay**2, 1e-300)
    downhill = (1 - decay) * (1 + decay + cosine * (1 - decay)) / steepness
    return _unit(2 * decay * direction - downhill * gradient), freedom * (bend + math.log(norm / 2))
