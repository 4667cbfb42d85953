"""From where a pilot run ended to a tuned chain, and on in segments that can be stored."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.inference import dynamics
from ehtclosure._core.inference.metric import Metric
from ehtclosure._core.inference.target import Target
from ehtclosure._core.tuning import sampler as tuned

_KEPT = 8  # positions from each stage of warm-up, for the next stage's metric


@dataclass(frozen=True, eq=False)
class State:
    """All that a chain needs to go on."""

    position: Array
    step: float
    metric: Metric


def explore(
    target: Target, state: State, steps: int, keep: int, rng: np.random.Generator
) -> tuple[list[Array], float]:
    """Positions along a path of Langevin steps, and the step that it tuned."""
    potential = state.metric.whitened(target, state.position)
    with np.errstate(all="ignore"):  # a step may overflow before it is taken back
        path, step = dynamics.langevin(potential, target.size, steps, state.step, keep, rng)
    return [state.position + state.metric.move(each) for each in path], step


@dataclass(frozen=True, eq=False)
class Stage:
    """Where a stage of warm-up ended, and some `positions` on its way."""

    state: State
    positions: Array


def warm_up(
    target: Target,
    start: Array,
    step: float | None,
    seen: list[Array],
    gradients: int,
    rng: np.random.Generator,
) -> Stage:
    """One stage, under a metric that serves all the positions `seen` so far.

    The first has no `step` yet, and takes Langevin steps to forget the start. Later ones tune it.
    """
    metric = Metric.at(target, seen, tuned.PROBES, tuned.RANK, rng, tuned.FREE_CURVATURE)
    if step is None:
        path, step = explore(
            target, State(start, dynamics.FIRST_STEP, metric), gradients, _KEPT, rng
        )
        # Langevin steps tolerate an error that an accept step would not.
        return Stage(State(path[-1], step / 2, metric), np.array(path))
    path, statistics = advance(target, State(start, step, metric), gradients, rng, tune=True)
    late = np.log([each["step_size"] for each in statistics[len(statistics) // 3 :]])
    state = State(path[-1], float(np.exp(late.mean() - np.log(tuned.STEP_JITTER).mean())), metric)
    return Stage(state, np.array(path[:: -max(1, len(path) // _KEPT)]))


def advance(
    target: Target, state: State, gradients: int, rng: np.random.Generator, tune: bool = False
) -> tuple[list[Array], list[dict[str, float]]]:
    """The draws that this many gradients give, and their statistics."""
    potential, positions, statistics = state.metric.whitened(target, state.position), [], []
    chain = dynamics.draws(potential, target.size, state.step, tune, rng)
    with np.errstate(all="ignore"):  # a diverging trajectory overflows before it is given up
        while gradients > 0:
            moved, record = next(chain)
            positions.append(state.position + state.metric.move(moved))
            statistics.append(record)
            gradients -= int(record["n_steps"])
    return positions, statistics


def adapted(step: float, statistics: Array, number: int) -> float:
    """The step after segment `number`. Its changes die away, so the chain stays exact."""
    excess = statistics["acceptance_rate"].mean() - tuned.ACCEPTANCE
    excess -= tuned.DIVERGENCE_PENALTY * statistics["diverging"].mean()
    return float(step * np.exp(2 * max(excess, -0.3) / number**0.7))
