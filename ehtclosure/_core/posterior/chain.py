"""The jobs of one chain, and what is kept of its draws."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.inference import chain
from ehtclosure._core.inference.evidence import log_evidence
from ehtclosure._core.posterior.model import Model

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
    calibrated, gains, residuals
        For a few draws only: their numbers, the log gains, and each row's misfit in sigmas. Its
        real part is the amplitude's misfit, and its imaginary part the phase's.
    """

    position: Array
    fluxes: Array
    scalars: Array
    chi2: Array
    statistics: Array
    calibrated: Array
    gains: Array
    residuals: Array
    log_evidence: float


def warm_up(
    model: Model,
    anchor: Array,
    state: chain.State | None,
    seen: Array,
    gradients: int,
    rng: np.random.Generator,
) -> chain.Stage:
    """`anchor` is where the chain began. It and the positions `seen` hold the sky alone."""
    density = model.density(anchor)
    start, step = (state.position, state.step) if state else (density.position_of(anchor), None)
    stage = chain.warm_up(density, start, step, [*map(density.position_of, seen)], gradients, rng)
    return replace(stage, positions=stage.positions[:, density.blocks["sky"]])


def advance(
    model: Model, anchor: Array, state: chain.State, gradients: int, rng: np.random.Generator
) -> Segment:
    density, data, graph = model.density(anchor), model.noisy_data(), GainGraph(model.data)
    (draws, statistics), likelihood = (
        chain.advance(density, state, gradients, rng),
        density.likelihood,
    )
    skies = [density.sky(draw) for draw in draws]
    models = np.array([sky.visibilities for sky in skies])
    own = [draw[density.blocks["gains"]] for draw in draws]
    calibrated = np.unique(np.linspace(0, len(draws) - 1, _GAIN_DRAWS + 1).astype(int)[1:])
    gains = np.array([likelihood.draw_gains(models[k], own[k], rng) for k in calibrated])
    expected = models[calibrated] * np.exp(gains[:, graph.first] + gains[:, graph.second].conj())
    residuals = (data.vis - expected) * np.exp(-1j * np.angle(expected)) / data.sigma
    return Segment(
        draws[-1],
        np.array([sky.scalars.flux * sky.share for sky in skies], np.float32),
        _records([sky.scalars._asdict() for sky in skies]),
        _records([*map(likelihood.reduced_chi2, models, own)]),
        _records(statistics),
        calibrated,
        gains.astype(np.complex64),
        residuals.astype(np.complex64),
        log_evidence(density, draws, rng) - likelihood.log_det / 2,
    )


def _records(rows: list[dict[str, float]]) -> Array:
    return np.asarray(pd.DataFrame(rows).to_records(index=False))
