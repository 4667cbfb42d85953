"""A pilot run: from a random start to where the posterior lies, by simulated annealing.

The noise starts so large that the data say little, and shrinks while the image takes Langevin
steps. That finds the broad shape before the detail, and ends in a poor mode less often than descent
does. The widths of the gains and of the noise are then estimated in turn with the image.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.estimate import estimate_errors
from ehtclosure._core.inference.chain import Preconditioner, State, explore
from ehtclosure._core.inference.dynamics import FIRST_STEP
from ehtclosure._core.inference.evidence import log_evidence
from ehtclosure._core.inference.metric import Metric
from ehtclosure._core.inference.shear import Shear
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.posterior.model import Density, Model
from ehtclosure._core.tuning import search as tuned
from ehtclosure._core.tuning.instrument import TOO_GOOD

_KEPT = 4  # positions from each round, for the next round's metric


class Effort(NamedTuple):
    """Gradients in a round, rounds of each kind, and curvature probes for each round's metric."""

    steps: int
    cooling: int
    fitting: int
    probes: int


@dataclass(frozen=True, eq=False)
class Pilot:
    """Where a pilot run ended.

    Attributes
    ----------
    positions
        The sky's parameters in its last rounds.
    share, flux
        Their mean image, and its compact flux.
    gain_widths, noise
        The `GainModel`'s widths and the `StationNoise`'s fractions.
    too_good
        Whether the phases fit far better than the noise says that they should.
    """

    positions: Array
    share: Array
    flux: float
    gain_widths: Array
    noise: Array
    log_evidence: float
    too_good: bool


def run_pilot(model: Model, effort: Effort, start: Array | None, rng: np.random.Generator) -> Pilot:
    """From the sky's parameters `start`, if an earlier run has found the mode."""
    assert isinstance(model.noise, StationNoise)
    size, noise, sky = model.sky.blocks.size, model.noise, model.sky.seen_by(model.data)
    hottest, step = tuned.REHEATED, FIRST_STEP
    if start is None:
        scatter, first_snr = tuned.GUIDED_START if model.sky.layout.peaks else tuned.FREE_START
        start = scatter * rng.standard_normal(size)
        hottest = max(np.quantile(model.noisy_data().snr, 0.8) / first_snr, 2)
    positions, steps = (
        [start],
        effort.steps * (tuned.VARIABLE_STEPS if model.variability_size else 1),
    )

    def move(density: Density) -> list[Array]:
        nonlocal positions, step
        starts = [density.position_of(each) for each in positions]
        rank = int(effort.probes / tuned.PROBES_PER_DIRECTION)
        metric = Metric.at(density, starts, effort.probes, rank, rng)
        state = State(starts[-1], step, Preconditioner(Shear.none(density.size), metric))
        path, step = explore(density, state, steps, _KEPT, rng)
        positions = [each[:size] for each in path]
        return path

    for temperature in np.geomspace(hottest, 1, effort.cooling):
        move(
            Density(
                sky,
                size,
                model.method.gaussian(model.noisy_data(temperature), model.gains),
                temperature,
            )
        )

    late: list[Array] = []
    for _ in range(effort.fitting if model.gains.estimated or noise.estimated else 2):
        models = [sky(each).visibilities for each in positions[1:]]
        gains, noise = estimate_errors(
            model.data, models, model.method.gaussian.assumed(model.gains), noise
        )
        model = replace(model, gains=gains if gains.estimated else model.gains, noise=noise)
        path = move(density := model.density(positions[-1], sky))
        late = [*late, *positions][-2 * _KEPT :]
    skies = [sky(each) for each in late]
    return Pilot(
        np.array(late),
        np.mean([each.share for each in skies], axis=0),
        float(np.mean([each.scalars.flux for each in skies])),
        model.gains.widths,
        noise.fraction,
        log_evidence(density, path, rng) - density.likelihood.log_det / 2,
        _too_good(model, [each.visibilities for each in skies]),
    )


def _too_good(model: Model, visibilities: list[Array]) -> bool:
    term = model.method.gaussian(model.noisy_data(), model.gains).phase_term
    chi2, (most, sigmas) = np.mean([*map(term.chi2, visibilities)]), TOO_GOOD
    return bool(chi2 < min(most * term.dof, term.dof - sigmas * np.sqrt(2 * term.dof)))
