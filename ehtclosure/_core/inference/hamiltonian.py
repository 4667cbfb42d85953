"""Exact draws, by mici's Hamiltonian Monte Carlo with a Metropolis step.

In the metric's coordinates most directions turn back within a time of π, but the few that matter
are slower. A no-U-turn rule would stop too early for those, so trajectories have a set, random
length.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from mici.errors import HamiltonianDivergenceError
from mici.integrators import Integrator
from mici.states import ChainState
from mici.systems import EuclideanMetricSystem
from mici.transitions import IndependentMomentumTransition, MetropolisStaticIntegrationTransition

from ehtclosure._core.arrays import Array
from ehtclosure._core.inference.target import Potential
from ehtclosure._core.tuning import sampler as tuned


@dataclass(frozen=True, eq=False)
class Draw:
    """`statistics` go by ArviZ's names. `step` is the one that the next is jittered about."""

    position: Array
    step: float
    statistics: dict[str, float]


class _BundledLeapfrog(Integrator):
    """Several leapfrog steps as one, which spares the bookkeeping between them."""

    def __init__(self, system: EuclideanMetricSystem, potential: Potential) -> None:
        super().__init__(system)
        self._potential = potential

    def _step(self, state: ChainState, time_step: float) -> None:
        before = self.system.h(state)
        position = state.pos
        momentum = state.mom - 0.5 * time_step * self.system.dh1_dpos(state)
        for _ in range(tuned.BUNDLE - 1):
            position = position + time_step * momentum
            momentum -= time_step * self._potential(position)[1]
        state.pos = position + time_step * momentum
        state.mom = momentum - 0.5 * time_step * self.system.dh1_dpos(state)
        # The same test forwards and backwards, so giving up keeps detailed balance.
        if not abs(self.system.h(state) - before) < tuned.DIVERGENT:
            raise HamiltonianDivergenceError


def draws(
    potential: Potential, size: int, step: float, tune: bool, rng: np.random.Generator
) -> Iterator[Draw]:
    """An endless chain from the origin. It is exact unless it may `tune` its step."""
    system = EuclideanMetricSystem(
        lambda position: potential(position)[0],
        grad_neg_log_dens=lambda position: potential(position)[::-1],
    )
    integrator = _BundledLeapfrog(system, potential)
    refresh = IndependentMomentumTransition(system)
    state = ChainState(pos=np.zeros(size), mom=np.zeros(size), dir=1)
    while True:
        integrator.step_size = step * np.exp(rng.uniform(*np.log(tuned.STEP_JITTER)))
        usual = min(tuned.DURATION / (step * tuned.BUNDLE), tuned.MOST_BUNDLES) * (
            0.3 if tune else 1.0
        )
        bundles = max(1, round(usual * rng.uniform(0.6, 1.4)))
        travel = MetropolisStaticIntegrationTransition(system, integrator, bundles)
        state, outcome = travel.sample(refresh.sample(state, rng)[0], rng)
        acceptance, taken = float(outcome["accept_stat"]), outcome["n_step"]
        if tune:
            step *= np.exp(0.2 * (acceptance - tuned.ACCEPTANCE))
        statistics = {
            "lp": -float(system.neg_log_dens(state)),
            "acceptance_rate": acceptance,
            "diverging": taken < bundles,
            "n_steps": tuned.BUNDLE * min(taken + 1, bundles),
            "energy": float(system.h(state)),
            "step_size": integrator.step_size,
        }
        yield Draw(state.pos, step, statistics)
