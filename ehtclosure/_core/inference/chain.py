"""A chain's moves: approximate ones to search and to warm up, and exact ones to draw."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.inference import dynamics
from ehtclosure._core.inference.metric import Metric
from ehtclosure._core.inference.shear import Shear, Straightened
from ehtclosure._core.inference.target import Potential, TargetDensity
from ehtclosure._core.tuning import sampler as tuned


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """Coordinates in which the posterior is more nearly a unit normal."""

    shear: Shear
    metric: Metric

    @classmethod
    def fitted(
        cls, target: TargetDensity, positions: Sequence[Array], rng: np.random.Generator
    ) -> Preconditioner:
        """To `positions` from all over the posterior."""
        shear = Shear.fitted(target, positions[:: -(-len(positions) // tuned.SHEAR_POSITIONS)], rng)
        straight = [*map(shear.straightened, positions)]
        metric = Metric.at(
            Straightened(target, shear), straight, tuned.PROBES, tuned.RANK, rng, balanced=True
        )
        return cls(shear, metric)

    def around(
        self, target: TargetDensity, position: Array
    ) -> tuple[Potential, Callable[[Array], Array]]:
        """The potential in these coordinates, with their origin at `position`; and the way back."""
        origin = self.shear.straightened(position)
        potential = self.metric.whitened(Straightened(target, self.shear), origin)
        return potential, lambda step: self.shear.bent(self.metric.move(origin, step))[0]


@dataclass(frozen=True, eq=False)
class State:
    """All that a chain needs to go on."""

    position: Array
    step: float
    preconditioner: Preconditioner


def explore(
    target: TargetDensity, state: State, steps: int, keep: int, rng: np.random.Generator
) -> tuple[list[Array], float]:
    """Positions along a path of Langevin steps, and the step that it tuned."""
    potential, position_of = state.preconditioner.around(target, state.position)
    with np.errstate(all="ignore"):  # a step may overflow before it is taken back
        path, step = dynamics.langevin(potential, target.size, steps, state.step, keep, rng)
    return [*map(position_of, path)], step


def advance(
    target: TargetDensity,
    state: State,
    gradients: int,
    rng: np.random.Generator,
    tune: bool = False,
) -> tuple[list[Array], list[dict[str, float]]]:
    """The draws that this many gradients give, and their statistics."""
    potential, position_of = state.preconditioner.around(target, state.position)
    chain, positions, statistics = (
        dynamics.draws(potential, target.size, state.step, tune, rng),
        [],
        [],
    )
    with np.errstate(all="ignore"):  # a diverging trajectory overflows before it is given up
        while gradients > 0:
            moved, record = next(chain)
            positions.append(position_of(moved))
            statistics.append(record)
            gradients -= int(record["n_steps"])
    return positions, statistics


def typical_step(statistics: Sequence[dict[str, float]]) -> float:
    """The step that these trajectories were jittered about."""
    logs = np.log([each["step_size"] for each in statistics])
    return float(np.exp(logs.mean() - np.log(tuned.STEP_JITTER).mean()))


def adapted(step: float, statistics: Array) -> float:
    """A better step than the one that gave these `statistics`.

    Divergences come in rare bursts, so a step does not grow while their share is high.
    """
    divergent_share = statistics["diverging"].mean()
    failures = 1 - statistics["acceptance_rate"].mean() + tuned.DIVERGENCE_PENALTY * divergent_share
    excess = failures / (1 - tuned.ACCEPTANCE)
    # Too long a step costs far more than too short a one, so it grows warily until it is far off.
    least = 1.0 if divergent_share > tuned.MOST_DIVERGENT / 3 else 0.3 if excess < 0.2 else 0.7
    excess = np.clip(excess, least, 3.0)
    return float(step * excess ** (-1 / 3))  # rejections go as the step cubed
