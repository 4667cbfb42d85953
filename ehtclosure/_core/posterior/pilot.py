"""A pilot run: from a random start to where the posterior lies, by simulated annealing.

The noise starts so large that the data say little, and shrinks while the image takes Langevin
steps. That finds the broad shape before the detail, and ends in a poor mode less often than descent
does. The hyperparameters are then estimated in turn with the image.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.inference.chain import Preconditioner, State, explore
from ehtclosure._core.inference.dynamics import FIRST_STEP
from ehtclosure._core.inference.evidence import log_evidence
from ehtclosure._core.inference.metric import Metric
from ehtclosure._core.inference.shear import Shear
from ehtclosure._core.posterior.hyperparameters import estimated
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
    hyperparameters
        As it last estimated them.
    too_good
        Whether the phases fit far better than the noise says that they should.
    """

    positions: Array
    share: Array
    flux: float
    hyperparameters: dict[str, Array]
    log_evidence: float
    too_good: bool


def run_pilot(model: Model, effort: Effort, start: Array | None, rng: np.random.Generator) -> Pilot:
    """From the sky's parameters `start`, if an earlier run has found the mode."""
    sky = model.sky.seen_by(model.data)
    size = model.sky.blocks.size
    hottest = tuned.REHEATED
    if start is None:
        start, first_snr = model.sky.random_start(rng)
        hottest = max(np.quantile(model.noisy_data().snr, 0.8) / first_snr, 2)
    walker = _Walker(start, effort.steps * model.sky.effort, effort.probes)

    for temperature in np.geomspace(hottest, 1, effort.cooling):
        walker.walk(Density(sky, size, model.gaussian_likelihood(temperature), temperature), rng)

    late: list[Array] = []
    for _ in range(effort.fitting if model.instrument.is_estimated else 2):
        model = estimated(model, [sky(each).visibilities for each in walker.skies[1:]])
        density = model.density(walker.skies[-1], sky)
        path = [*map(density.unwound, walker.walk(density, rng))]
        late = [*late, *walker.skies][-2 * _KEPT :]

    values = [sky(each) for each in late]
    evidence = log_evidence(density, path, rng, gains=density.blocks["gains"])
    return Pilot(
        positions=np.array(late),
        share=np.mean([each.share for each in values], axis=0),
        flux=float(np.mean([each.scalars.flux for each in values])),
        hyperparameters=model.instrument.hyperparameters,
        log_evidence=evidence - density.likelihood.log_det / 2,
        too_good=_too_good(model, [each.visibilities for each in values]),
    )


class _Walker:
    """Langevin steps on one density after another. `skies` are a few from the last round."""

    def __init__(self, start: Array, steps: int, probes: int) -> None:
        self.skies = [start]
        self._step = FIRST_STEP
        self._steps = steps
        self._probes = probes

    def walk(self, density: Density, rng: np.random.Generator) -> list[Array]:
        """One round, with a metric from where the last one went. It returns whole positions."""
        starts = [density.position_of(each) for each in self.skies]
        rank = int(self._probes / tuned.PROBES_PER_DIRECTION)
        metric = Metric.at(density, starts, self._probes, rank, rng)
        state = State(starts[-1], self._step, Preconditioner(Shear.none(density.size), metric))
        path, self._step = explore(density, state, self._steps, _KEPT, rng)
        self.skies = [each[density.blocks["sky"]] for each in path]
        return path


def _too_good(model: Model, skies: list[Array]) -> bool:
    term = model.gaussian_likelihood().phase_term
    chi2 = np.mean([term.misfit(each)[0] for each in skies])
    most, sigmas = TOO_GOOD
    return bool(chi2 < min(most * term.dof, term.dof - sigmas * np.sqrt(2 * term.dof)))
