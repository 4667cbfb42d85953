"""Run the chains of one mode until they agree, part, fall behind, or have spent the budget."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.inference.chain import Preconditioner, adapted
from ehtclosure._core.inference.diagnostics import Convergence
from ehtclosure._core.posterior.chain import Segment, Start, advance, precondition, warm_up
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.stations import median_of
from ehtclosure._core.tuning import sampler as tuned
from ehtclosure._workflows.pilots.runs import Candidate, Search
from ehtclosure._workflows.running.jobs import Runner
from ehtclosure._workflows.sample.mode import Mode
from ehtclosure._workflows.sample.options import settings_of

# The segments after which the chains' means are compared. Those of fewer than three are too rough.
_LOOKS = {3 * 2**k for k in range(20)}
_MOST_ATTEMPTS = 3  # to redraw a segment; a slip is rare, but may have begun before it


def run_chains(
    search: Search, candidate: Candidate, is_wanted: Callable[[Mode], bool], may_part: bool
) -> list[Mode]:
    """One mode, or several if the chains part. They give up once their mode is not wanted.

    All kept draws have one step and one preconditioner. If those must change, the draws so far
    count as warm-up.
    """
    model = candidate.model
    run = search.run
    settings = settings_of(search.priors.settings)
    search.progress("warming up")
    starts, preconditioner = _warmed_up(candidate, run)
    distinct = len({each.anchor.tobytes() for each in starts})
    kept: list[list[Segment]] = []
    spent = drawn = 0  # the gradients of each chain: all, and those of the kept draws
    length = tuned.SEGMENT
    next_check = 0.0
    # Another budget may tune at other times, and must not then find these checkpoints.
    name = candidate.name
    search.progress("sampling")
    for number in itertools.count(1):
        began = time.perf_counter()
        length = min(length, settings.budget - spent)
        stage = f"{name}-draws-{number}-of-{length}"
        kept.append(_advanced(model, starts, preconditioner, length, run, stage))
        pace = (time.perf_counter() - began) / length
        spent += length
        drawn += length
        left = settings.budget - spent
        chains = dict(enumerate(zip(*kept, strict=True)))
        mode = Mode(search.priors.observed, model, chains, settings, distinct)
        starts = [start.after(segment) for start, segment in zip(starts, kept[-1], strict=True)]

        verdict = mode.scalar_convergence
        shortfall = verdict.shortfall(settings.effective)
        looking = len(kept) in _LOOKS
        # Pixels take a while to judge, so they wait for the scalars, or for a look at the means.
        if looking or (shortfall <= 1 and drawn >= next_check):
            verdict = mode.sky_convergence
            shortfall = mode.shortfall
            if shortfall <= 1:
                break
            next_check = drawn * min((1 + shortfall) / 2, 4 / 3)
        if not left:
            break
        if number > 1 and not is_wanted(mode):
            # Chains that all began on one image, and mostly left it, show that it is no mode.
            return mode.parted() if may_part else [mode]
        if may_part and looking and len(parts := mode.parted()) > 1:
            return parts

        to_go = max(drawn * (shortfall - 1), next_check - drawn)
        if left >= 2 * drawn and _needs_tuning(verdict, number, settings.effective):
            statistics = np.concatenate(mode.joined("statistics"))
            starts = [replace(each, step=adapted(each.step, statistics)) for each in starts]
            # A segment or two alone have seen too little of the posterior to fit a metric to.
            seen = np.concatenate([*(each.seen for each in starts), *mode.joined("seen")])
            name += f"-after-{number}"
            preconditioner = _fitted(mode.model, starts, seen, run, name)
            kept = []
            to_go += drawn
            drawn = next_check = 0
        length = _next_length(to_go)
        search.progress(_status(verdict, pace * min(max(to_go, length), left), pace * left))
    return mode.parted()


def _next_length(to_go: float) -> int:
    """In whole shortest segments, so that rounding does not change the checkpoints' names."""
    shortest = tuned.SHORTEST_SEGMENT * tuned.SEGMENT
    return int(np.clip(shortest * np.ceil(to_go / shortest), shortest, tuned.SEGMENT))


def _advanced(
    model: Model,
    starts: list[Start],
    preconditioner: Preconditioner,
    gradients: int,
    run: Runner,
    name: str,
) -> list[Segment]:
    """A segment of each chain.

    By way of a ghost, an image can slip to a place where the pin holds the wrong feature. That is
    no part of the posterior, and the chain would never return, so such a segment is drawn again.
    """
    jobs = [(model, start, preconditioner, gradients) for start in starts]
    segments = run(name, advance, jobs)
    for attempt in range(_MOST_ATTEMPTS):
        slipped = np.flatnonzero(_slipped(model, [each.position for each in segments]))
        lost = [number for number in slipped if not _slipped(model, [starts[number].position])[0]]
        if not lost:
            break
        again = run(f"{name}-again-{attempt}", advance, [jobs[number] for number in lost])
        for number, segment in zip(lost, again, strict=True):
            segments[number] = segment
    return segments


def _needs_tuning(verdict: Convergence, number: int, effective: int) -> bool:
    """Whether better tuning is worth the loss of the draws, after segment `number`."""
    but_for_divergences = replace(verdict, divergent_share=0).shortfall(effective)
    divergences = verdict.divergent_share / tuned.MOST_DIVERGENT
    # A single burst of divergences is thinned out sooner by going on than by starting again.
    diverges = divergences > (1 if but_for_divergences <= 1 / 2 else 2)
    # R-hat is too noisy in short chains to decide this.
    if number in tuned.REFITS and effective > tuned.REFITS[number] * verdict.worst("bulk")[1]:
        return True
    return diverges


def _status(verdict: Convergence, likely: float, most: float) -> str:
    """With the `likely` and the `most` seconds to go."""
    _, rhat = verdict.worst("rhat")
    _, effective = verdict.worst("bulk", "tail")
    return (
        f"sampling: R-hat {rhat:.2f}, {effective:.0f} effective draws, about "
        f"{_clock(likely)} to go, at most {_clock(most)}"
    )


def _warmed_up(candidate: Candidate, run: Runner) -> tuple[list[Start], Preconditioner]:
    """The chains pool what they see of the posterior, and their step, after each stage."""
    model = candidate.model
    name = candidate.name
    starts = [
        Start(each[-1], each[-1], 0.0, model.instrument.hyperparameters, each)
        for each in candidate.starts
    ]
    seen = [np.concatenate(candidate.starts)]
    for number, gradients in enumerate(tuned.WARM_UP, 1):
        typical = model.with_hyperparameters(median_of([each.hyperparameters for each in starts]))
        seen_lately = np.concatenate(seen[-2:])
        preconditioner = _fitted(typical, starts, seen_lately, run, f"{name}-before-{number}")
        jobs = [(model, start, preconditioner, gradients) for start in starts]
        starts = _without_slipped(model, run(f"{name}-warm-up-{number}", warm_up, jobs))
        seen.append(np.concatenate([each.seen for each in starts]))
        step = float(np.median([each.step for each in starts]))
        starts = [replace(each, step=step) for each in starts]
    return starts, preconditioner


def _without_slipped(model: Model, starts: list[Start]) -> list[Start]:
    """A chain that slipped in its first rough steps would never return, so it joins another."""
    slipped = _slipped(model, [each.position for each in starts])
    held = [each for each, is_lost in zip(starts, slipped, strict=True) if not is_lost] or starts
    return [held[k % len(held)] for k in range(len(starts))]


def _slipped(model: Model, positions: list[Array]) -> Array:
    sky = model.sky.seen_by(model.data)
    size = model.sky.blocks.size
    return np.array([model.sky.slipped(sky(each[:size]).share) for each in positions])


def _fitted(
    model: Model, starts: list[Start], seen: Array, run: Runner, name: str
) -> Preconditioner:
    return run(f"{name}-preconditioner", precondition, [(model, starts[0].anchor, seen)])[0]


def _clock(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 100 else f"{seconds / 60:.0f} min"
