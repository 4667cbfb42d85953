"""The jobs of one chain, and what is kept of its draws."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.inference import warm_up
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.pilot import Pilot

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


def settle(model: Model, pilot: Pilot, gradients: int, rng: np.random.Generator) -> Pilot:
    density = model.density(pilot.positions[-1])
    positions = warm_up.settle(
        density, [*map(density.position_of, pilot.positions)], gradients, rng
    )
    return replace(pilot, positions=np.array(positions)[:, density.blocks["sky"]])


def tune(
    model: Model, anchor: Array, pooled: Array, gradients: int, rng: np.random.Generator
) -> warm_up.State:
    """The chain starts at `anchor`, with a metric that serves all the `pooled` positions."""
    density = model.density(anchor)
    return warm_up.tune(
        density, density.position_of(anchor), [*map(density.position_of, pooled)], gradients, rng
    )


def advance(
    model: Model, anchor: Array, state: warm_up.State, gradients: int, rng: np.random.Generator
) -> Segment:
    density, data, graph = model.density(anchor), model.noisy_data(), GainGraph(model.data)
    draws, likelihood = warm_up.advance(density, state, gradients, rng), density.likelihood
    skies = [density.sky(draw.position) for draw in draws]
    models = np.array([sky.visibilities for sky in skies])
    own = [draw.position[density.blocks["gains"]] for draw in draws]
    calibrated = np.unique(np.linspace(0, len(draws) - 1, _GAIN_DRAWS + 1).astype(int)[1:])
    gains = np.array([likelihood.draw_gains(models[k], own[k], rng) for k in calibrated])
    expected = models[calibrated] * np.exp(gains[:, graph.first] + gains[:, graph.second].conj())
    residuals = (data.vis - expected) * np.exp(-1j * np.angle(expected)) / data.sigma
    return Segment(
        draws[-1].position,
        np.array([sky.scalars.flux * sky.share for sky in skies], np.float32),
        _records([sky.scalars._asdict() for sky in skies]),
        _records([*map(likelihood.reduced_chi2, models, own)]),
        _records([draw.statistics for draw in draws]),
        calibrated,
        gains.astype(np.complex64),
        residuals.astype(np.complex64),
    )


def _records(rows: list[dict[str, float]]) -> Array:
    return np.asarray(pd.DataFrame(rows).to_records(index=False))
