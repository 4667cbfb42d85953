"""Start the chains, and run them until they agree or the budget is spent."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from ehtclosure._core.posterior.chain import Segment, advance, settle, tune
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.pilot import Effort, Pilot, competitive, run_pilot
from ehtclosure._core.tuning import sampler as tuned
from ehtclosure._core.tuning import search
from ehtclosure._workflows.jobs import Runner
from ehtclosure._workflows.observed import Observed
from ehtclosure._workflows.progress import Progress
from ehtclosure._workflows.sampling.mode import Mode


def start(model: Model, count: int, run: Runner, progress: Progress) -> tuple[list[Pilot], int]:
    """A start for each chain, and how many were abandoned for fitting far worse than the best."""
    progress(f"starting {count} chains")
    effort, abandoned = Effort(*search.START), 0
    pilots = run("start-0", run_pilot, [(model, effort)] * count)
    for attempt in range(1, search.MOST_RESTARTS + 1):
        stuck = np.flatnonzero(~competitive(pilots))
        slower = [(model, effort._replace(steps=effort.steps * (1 + attempt)))] * len(stuck)
        for k, pilot in zip(stuck, run(f"start-{attempt}", run_pilot, slower), strict=True):
            pilots[k] = max(pilots[k], pilot, key=lambda each: each.log_evidence)
        abandoned += len(stuck)
    return pilots, abandoned


def run_chains(
    observed: Observed,
    model: Model,
    pilots: list[Pilot],
    budget: int,
    run: Runner,
    progress: Progress,
) -> Mode:
    progress("warming up")
    pilots = run("settle", settle, [(model, pilot, tuned.SETTLING) for pilot in pilots])
    # Chains that fit equally well pool their positions, so the metric sees more of the posterior.
    good, anchors = competitive(pilots), [pilot.positions[-1] for pilot in pilots]
    pooled = np.concatenate([pilots[k].positions for k in np.flatnonzero(good)])
    states = run(
        "tune",
        tune,
        [
            (model, anchors[k], pooled if good[k] else each.positions, tuned.TUNING)
            for k, each in enumerate(pilots)
        ],
    )

    chains: dict[int, list[Segment]] = {k: [] for k in range(len(pilots))}
    rounds = -(-budget // tuned.SEGMENT)
    next_check, needed, status = 1, float(rounds), ""
    progress("sampling")
    for number in range(1, rounds + 1):
        began, length = (
            time.perf_counter(),
            min(tuned.SEGMENT, budget - (number - 1) * tuned.SEGMENT),
        )
        jobs = [(model, *each, length) for each in zip(anchors, states, strict=True)]
        for k, segment in enumerate(run(f"draws-{number}-of-{length}", advance, jobs)):
            chains[k].append(segment)
            # The step's corrections die away, so the chain stays exact in the limit.
            excess = segment.statistics["acceptance_rate"].mean() - tuned.ACCEPTANCE
            step = float(states[k].step * np.exp(1.5 * excess / number))
            states[k] = replace(states[k], position=segment.position, step=step)
        mode, seconds = Mode(observed, model, chains), time.perf_counter() - began
        if number == next_check:
            verdict = mode.convergence
            if replace(verdict, chains=tuned.FEWEST_CHAINS).reached:
                break
            needed = min(number * verdict.shortfall, rounds)
            next_check = number + int(np.clip((needed - number) // 2, 1, 1 + number // 3))
            status = f"R-hat {verdict.pixel_rhat:.2f}, {verdict.effective:.0f} effective draws, "
        if number < rounds:
            likely, most = (_clock(max(n - number, 1) * seconds) for n in (needed, rounds))
            progress(f"sampling: {status}about {likely} to go, at most {most}")
    return mode


def _clock(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
