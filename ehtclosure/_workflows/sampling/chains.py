"""Start the chains, and run them until they agree or the budget is spent."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.posterior.alignment import AlignedDraws
from ehtclosure._core.posterior.chain import Stretch, Tuning, advance, settle, tune
from ehtclosure._core.posterior.convergence import Convergence, bright_traces, judge
from ehtclosure._core.posterior.density import Problem
from ehtclosure._core.posterior.search import Effort, Find, competitive, search
from ehtclosure._core.sky.placement import Placement
from ehtclosure._workflows.progress import Progress
from ehtclosure._workflows.sampling.jobs import Runner

_SEARCH, _MOST_RESTARTS = Effort(300), 2
_SETTLING, _TUNING, _STRETCH = 6000, 2500, 8000  # gradients
_MOST_DRAWS = 1000  # a chain's, beyond which they are thinned


@dataclass(frozen=True, eq=False)
class Chains:
    """The stretches of each chain. All chains are cut to one length."""

    problem: Problem
    stretches: Sequence[Sequence[Stretch]]

    def __len__(self) -> int:
        return len(self.stretches)

    def only(self, chains: Sequence[int]) -> Chains:
        return Chains(self.problem, [self.stretches[k] for k in chains])

    def joined(self, name: str) -> list[Array]:
        return [np.concatenate([getattr(each, name) for each in chain]) for chain in self.stretches]

    @cached_property
    def kept(self) -> list[Array]:
        """The numbers of each chain's draws that count, evenly spread."""
        lengths = [len(each) for each in self.joined("potential")]
        count = min(*lengths, _MOST_DRAWS)
        return [np.arange(count) * length // count for length in lengths]

    def column(self, name: str) -> Array:
        """As (chain, draw, …)."""
        return np.array([each[k] for each, k in zip(self.joined(name), self.kept, strict=True)])

    @cached_property
    def draws(self) -> AlignedDraws:
        """Chain after chain."""
        return self._placed[0]

    @property
    def placement(self) -> Placement:
        return self._placed[1]

    @cached_property
    def _placed(self) -> tuple[AlignedDraws, Placement]:
        problem, fluxes = self.problem, np.concatenate(self.column("fluxes"))
        draws = AlignedDraws.of(problem.mesh, fluxes, problem.prior.beam, problem.pinned)
        if not problem.pinned:
            return draws, Placement(measured=True)
        mean, grid = draws.rough_mean(), problem.mesh.grid
        shift, placement = Placement.of(mean, grid, problem.data).centring(mean, grid.step)
        return replace(draws, shifts=draws.shifts + shift), placement

    @cached_property
    def bright(self) -> tuple[Array, Array]:
        """The places of the bright pixels, and their values as (chain, draw, pixel)."""
        places, values = bright_traces(self.draws, self.problem.prior.beam)
        return places, values.reshape(len(self), -1, len(places))

    @cached_property
    def convergence(self) -> Convergence:
        return judge(self.column("scalars")[..., 0], self.bright[1])


def start(problem: Problem, count: int, run: Runner, progress: Progress) -> tuple[list[Find], int]:
    """A start for each chain, and how many were abandoned for fitting far worse than the best."""
    arguments = problem, np.zeros(4, dtype=bool), _SEARCH
    progress(f"starting {count} chains")
    finds, abandoned = run("start-0", search, Find, [arguments] * count), 0
    for attempt in range(1, _MOST_RESTARTS + 1):
        stuck = np.flatnonzero(~competitive(finds))
        slower = [(*arguments[:2], replace(_SEARCH, steps=_SEARCH.steps * (1 + attempt)))] * len(
            stuck
        )
        for k, find in zip(stuck, run(f"start-{attempt}", search, Find, slower), strict=True):
            finds[k] = min(finds[k], find, key=lambda each: each.cost)
        abandoned += len(stuck)
    return finds, abandoned


def run_chains(
    problem: Problem, finds: Sequence[Find], budget: int, run: Runner, progress: Progress
) -> Chains:
    progress("warming up")
    finds = run("settle", settle, Find, [(problem, find, _SETTLING) for find in finds])
    # Chains that fit equally well pool their places, which shows the metric more of the posterior.
    good = competitive(finds)
    pooled = np.concatenate([find.places for find, each in zip(finds, good, strict=True) if each])
    arguments = [
        (problem, find.places[-1], pooled if each else find.places, _TUNING)
        for find, each in zip(finds, good, strict=True)
    ]
    tunings = run("tune", tune, Tuning, arguments)
    stretches: list[list[Stretch]] = [[] for _ in finds]
    rounds = -(-budget // _STRETCH)
    next_check, needed, state = 1, float(rounds), ""
    progress("sampling")
    for number in range(1, rounds + 1):
        began = time.perf_counter()
        length = min(_STRETCH, budget - (number - 1) * _STRETCH)
        name = f"draws-{number}" + f"-of-{length}" * (length < _STRETCH)
        new = run(name, advance, Stretch, [(problem, t, length) for t in tunings])
        tunings = [t.after(s, number) for t, s in zip(tunings, new, strict=True)]
        stretches = [[*chain, stretch] for chain, stretch in zip(stretches, new, strict=True)]
        chains, seconds = Chains(problem, stretches), time.perf_counter() - began
        if number == next_check:
            verdict = chains.convergence
            if replace(verdict, chains=max(len(chains), 4)).reached:
                break
            needed = min(number * verdict.shortfall, rounds)
            next_check = number + int(np.clip((needed - number) // 2, 1, 1 + number // 3))
            state = f"R-hat {verdict.pixel_rhat:.2f}, {verdict.effective:.0f} effective draws, "
        if number < rounds:
            likely, most = (_clock(max(n - number, 1) * seconds) for n in (needed, rounds))
            progress(f"sampling: {state}about {likely} to go, at most {most}")
    return chains


def _clock(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
