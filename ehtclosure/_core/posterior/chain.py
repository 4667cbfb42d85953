"""The jobs of one chain, and what is kept of its draws."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.calibrated import misfit
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.inference import chain
from ehtclosure._core.inference.chain import Preconditioner, State
from ehtclosure._core.inference.dynamics import FIRST_STEP
from ehtclosure._core.inference.evidence import log_evidence
from ehtclosure._core.posterior.hyperparameters import HyperSampler
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.tuning import sampler as tuned

_GAIN_DRAWS = 12  # for each segment; a few hundred in all give their errors to 5 %


@dataclass(frozen=True, eq=False)
class Segment:
    """The draws that a chain makes between two checkpoints.

    Attributes
    ----------
    position
        Where the chain ended.
    fluxes
        For each draw, the Jy on each node of the mesh.
    scalars, chi2, statistics
        For each draw, a record of the sky's scalars, of each term's χ²/dof, and of the sampler.
    seen, gains, residuals
        For a few draws only: the sky's parameters, the log gains, and each row's `misfit`.
    hyperparameters
        Their values after each update, along the first axis.
    """

    position: Array
    fluxes: Array
    scalars: Array
    chi2: Array
    statistics: Array
    gains: Array
    residuals: Array
    hyperparameters: dict[str, Array]
    seen: Array
    log_evidence: float


@dataclass(frozen=True, eq=False)
class Start:
    """All that a chain needs for its next job.

    Attributes
    ----------
    anchor
        The sky's parameters where the chain began.
    step
        Of the sampler; 0 until warm-up has found one.
    seen
        Some skies from the last stage of warm-up.
    """

    anchor: Array
    position: Array
    step: float
    hyperparameters: dict[str, Array]
    seen: Array

    def after(self, segment: Segment) -> Start:
        latest = {name: values[-1] for name, values in segment.hyperparameters.items()}
        return replace(self, position=segment.position, hyperparameters=latest)


def precondition(
    model: Model, anchor: Array, seen: Array, rng: np.random.Generator
) -> Preconditioner:
    """One for all chains, from the skies that they have `seen`."""
    density = model.density(anchor)
    return Preconditioner.fitted(density, [*map(density.position_of, seen)], rng)


def warm_up(
    model: Model,
    start: Start,
    preconditioner: Preconditioner,
    gradients: int,
    rng: np.random.Generator,
) -> Start:
    """One stage. The first has no step yet, and takes Langevin steps to forget the pilot run."""
    sampler = HyperSampler(model, start.anchor, start.hyperparameters)
    is_first = not start.step
    position = sampler.density.position_of(start.anchor) if is_first else start.position
    step = start.step or FIRST_STEP
    path: list[Array] = []
    statistics: list[dict[str, float]] = []
    for length in _stretches(gradients, tuned.BETWEEN_WIDTHS // 2):
        state = State(position, step, preconditioner)
        if is_first:
            more, step = chain.explore(sampler.density, state, length, min(length, 3), rng)
        else:
            more, latest = chain.advance(sampler.density, state, length, rng, tune=True)
            step = chain.typical_step(latest[-2:])
            statistics += latest
        path += more
        position = sampler.update(sampler.density.unwound(path[-1]), rng)
    # Langevin steps tolerate an error that an accept step would not.
    step = step / 2 if is_first else chain.typical_step(statistics[len(statistics) // 3 :])
    seen = np.array(path[:: -max(1, len(path) // tuned.SEEN)])[:, sampler.density.blocks["sky"]]
    return Start(start.anchor, position, step, sampler.values, seen)


def advance(
    model: Model,
    start: Start,
    preconditioner: Preconditioner,
    gradients: int,
    rng: np.random.Generator,
) -> Segment:
    """Exact draws of the sky, with a draw of the hyperparameters after each stretch of them."""
    sampler = HyperSampler(model, start.anchor, start.hyperparameters)
    graph = GainGraph(model.data)
    position = start.position
    kept: dict[str, list[Any]] = defaultdict(list)
    for length in _stretches(gradients, tuned.BETWEEN_WIDTHS):
        density = sampler.density
        log_weight = sampler.log_weight
        data = model.with_hyperparameters(sampler.values).noisy_data()
        state = State(position, start.step, preconditioner)
        draws, statistics = chain.advance(density, state, length, rng)
        draws = [*map(density.unwound, draws)]
        kept["statistics"] += statistics

        stride = math.ceil(len(draws) * gradients / (_GAIN_DRAWS * length))
        for number, draw in enumerate(draws, 1):
            sky = density.sky(draw)
            own = draw[density.blocks["gains"]]
            kept["fluxes"].append(sky.fluxes)
            kept["scalars"].append(sky.scalars._asdict())
            kept["chi2"].append(density.likelihood.reduced_chi2(sky.visibilities, own))
            if (len(draws) - number) % stride == 0:
                gains = density.likelihood.draw_gains(sky.visibilities, own, rng)
                expected = sky.visibilities * graph.factors(gains)
                kept["seen"].append(draw[density.blocks["sky"]])
                kept["gains"].append(gains)
                kept["residuals"].append(misfit(data, expected))

        position = sampler.update(draws[-1], rng)
        kept["values"].append(sampler.values)
    return Segment(
        position=position,
        fluxes=np.array(kept["fluxes"], np.float32),
        scalars=_records(kept["scalars"]),
        chi2=_records(kept["chi2"]),
        statistics=_records(kept["statistics"]),
        gains=np.array(kept["gains"], np.complex64),
        residuals=np.array(kept["residuals"], np.complex64),
        hyperparameters={
            name: np.array([each[name] for each in kept["values"]]) for name in sampler.values
        },
        seen=np.array(kept["seen"], np.float32),
        log_evidence=log_evidence(density, draws, rng, sky.flat, density.blocks["gains"])
        + log_weight,
    )


def _stretches(gradients: int, length: int) -> list[int]:
    """The gradients between one draw of the hyperparameters and the next."""
    return [min(length, gradients - spent) for spent in range(0, gradients, length)]


def _records(rows: list[dict[str, float]]) -> Array:
    return np.asarray(pd.DataFrame(rows).to_records(index=False))
