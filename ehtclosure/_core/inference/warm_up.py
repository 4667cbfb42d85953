"""From where a pilot run ended to a tuned chain, and on in segments that can be stored."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.inference.hamiltonian import Draw, draws
from ehtclosure._core.inference.langevin import FIRST_STRIDE, langevin
from ehtclosure._core.inference.metric import Metric
from ehtclosure._core.inference.target import Target
from ehtclosure._core.tuning import sampler as tuned

_ROUNDS, _KEPT = 3, 12  # the metric learns from the positions of the last two rounds


@dataclass(frozen=True, eq=False)
class State:
    """All that a chain needs to go on."""

    position: Array
    step: float
    metric: Metric


def settle(
    target: Target, positions: list[Array], gradients: int, rng: np.random.Generator
) -> list[Array]:
    """Positions that have forgotten the start, and show how widely the posterior ranges."""
    stride, steps = FIRST_STRIDE, gradients // _ROUNDS
    for _ in range(_ROUNDS):
        metric = Metric.at(target, positions, tuned.PROBES // _ROUNDS, tuned.RANK, rng)
        path, stride = langevin(target, metric, positions[-1], steps, stride, _KEPT, rng)
        positions = [*positions, *path][-2 * _KEPT :]
    return positions


def tune(
    target: Target, start: Array, positions: list[Array], gradients: int, rng: np.random.Generator
) -> State:
    """A metric that serves all `positions`, and a step length for it."""
    metric = Metric.at(target, positions, tuned.PROBES, tuned.RANK, rng)
    metric = metric.rescaled(np.array(positions), tuned.SLOW_DIRECTIONS)
    (start,), stride = langevin(target, metric, start, gradients // 8, FIRST_STRIDE, 1, rng)
    taken = advance(target, State(start, stride, metric), gradients, rng, tune=True)
    step = np.exp(np.mean(np.log([draw.step for draw in taken[len(taken) // 2 :]])))
    return State(taken[-1].position, float(step), metric)


def advance(
    target: Target, state: State, gradients: int, rng: np.random.Generator, tune: bool = False
) -> list[Draw]:
    """The draws that this many gradients give."""
    potential, taken = state.metric.whitened(target, state.position), []
    chain: Iterator[Draw] = draws(potential, target.size, state.step, tune, rng)
    with np.errstate(all="ignore"):  # a diverging trajectory overflows before it is given up
        while gradients > 0:
            draw = next(chain)
            taken.append(replace(draw, position=state.position + state.metric.move(draw.position)))
            gradients -= int(draw.statistics["n_steps"])
    return taken
