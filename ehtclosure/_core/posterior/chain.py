"""The jobs of one chain, and what is kept of its draws."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.calibrated import misfit
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.inference import chain
from ehtclosure._core.inference.chain import Preconditioner, State
from ehtclosure._core.inference.dynamics import FIRST_STEP
from ehtclosure._core.inference.evidence import log_evidence
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.widths import WidthSampler, with_widths
from ehtclosure._core.tuning import sampler as tuned

_GAIN_DRAWS = 12  # for each segment; a few hundred in all give their errors to 5 %


@dataclass(frozen=True, eq=False)
class Segment:
    """The last `position` of some draws, and an entry for each.

    Attributes
    ----------
    fluxes
        Jy on each node.
    scalars, chi2, statistics
        Records of the sky's scalars, of each term's χ²/dof, and of the sampler's statistics.
    seen, gains, residuals
        For a few draws only: the sky's parameters, the log gains, and each row's `misfit`.
    widths
        Each draw of the widths of the gains and the noise, as in `widths_of`.
    """

    position: Array
    fluxes: Array
    scalars: Array
    chi2: Array
    statistics: Array
    gains: Array
    residuals: Array
    widths: Array
    seen: Array
    log_evidence: float


@dataclass(frozen=True, eq=False)
class Start:
    """Where a chain stands: its position, its step, and the widths of its gains and noise.

    The `anchor` is the sky where it began. `seen` holds some skies from its last stage of warm-up.
    """

    anchor: Array
    position: Array
    step: float
    widths: Array
    seen: Array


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
    sampler, widths = WidthSampler(model, start.anchor), start.widths
    density, first = sampler.density(widths), not start.step
    position = density.position_of(start.anchor) if first else start.position
    step, path, statistics = start.step or FIRST_STEP, list[Array](), list[dict[str, float]]()
    for length in _stretches(gradients, tuned.BETWEEN_WIDTHS // 2):
        state = State(position, step, preconditioner)
        if first:
            more, step = chain.explore(density, state, length, min(length, 3), rng)
        else:
            more, latest = chain.advance(density, state, length, rng, tune=True)
            step, statistics = chain.typical_step(latest[-2:]), statistics + latest
        path, position = path + more, more[-1]
        widths, density = sampler.update(widths, density, position, rng)
    # Langevin steps tolerate an error that an accept step would not.
    step = step / 2 if first else chain.typical_step(statistics[len(statistics) // 3 :])
    seen = np.array(path[:: -max(1, len(path) // tuned.SEEN)])[:, density.blocks["sky"]]
    return Start(start.anchor, position, step, widths, seen)


def advance(
    model: Model,
    start: Start,
    preconditioner: Preconditioner,
    gradients: int,
    rng: np.random.Generator,
) -> Segment:
    sampler, graph = WidthSampler(model, start.anchor), GainGraph(model.data)
    position, widths, density = start.position, start.widths, sampler.density(start.widths)
    skies, chi2, statistics, gains, residuals, drawn, seen = ([] for _ in range(7))
    for length in _stretches(gradients, tuned.BETWEEN_WIDTHS):
        state, likelihood = State(position, start.step, preconditioner), density.likelihood
        draws, more = chain.advance(density, state, length, rng)
        every = -(-len(draws) * gradients // (_GAIN_DRAWS * length))
        position, data = draws[-1], with_widths(model, widths).noisy_data()
        for left, draw in zip(reversed(range(len(draws))), draws, strict=True):
            skies.append(sky := density.sky(draw))
            own = draw[density.blocks["gains"]]
            chi2.append(likelihood.reduced_chi2(sky.visibilities, own))
            if left % every == 0:
                seen.append(draw[density.blocks["sky"]])
                gains.append(gain := likelihood.draw_gains(sky.visibilities, own, rng))
                residuals.append(misfit(data, sky.visibilities * graph.factors(gain)))
        statistics += more
        last, constant = density, sampler.log_prior(widths) - likelihood.log_det / 2
        widths, density = sampler.update(widths, density, position, rng)
        drawn.append(widths)
    return Segment(
        position,
        np.array([sky.scalars.flux * sky.share for sky in skies], np.float32),
        _records([sky.scalars._asdict() for sky in skies]),
        _records(chi2),
        _records(statistics),
        np.array(gains, np.complex64),
        np.array(residuals, np.complex64),
        np.array(drawn),
        np.array(seen, np.float32),
        log_evidence(last, draws, rng) + constant,
    )


def _stretches(gradients: int, length: int) -> list[int]:
    """The gradients between one draw of the widths and the next."""
    return [min(length, gradients - spent) for spent in range(0, gradients, length)]


def _records(rows: list[dict[str, float]]) -> Array:
    return np.asarray(pd.DataFrame(rows).to_records(index=False))
