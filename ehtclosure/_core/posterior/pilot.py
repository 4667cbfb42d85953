"""A pilot run: from a random start to where the posterior lies, by simulated annealing.

The noise starts so large that the data say little, and shrinks while the image takes Langevin
steps. That finds the broad shape before the detail, and ends in a poor mode less often than descent
does. The widths of the gains and of the noise are then estimated in turn with the image.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.estimate import estimate_errors
from ehtclosure._core.inference.evidence import log_evidence
from ehtclosure._core.inference.langevin import FIRST_STRIDE, langevin
from ehtclosure._core.inference.metric import Metric
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.posterior.gaussian import Marginal
from ehtclosure._core.posterior.model import Density, Model
from ehtclosure._core.sky.model import StaticSky
from ehtclosure._core.tuning import search as tuned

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
    """

    positions: Array
    share: Array
    flux: float
    gain_widths: Array
    noise: Array
    log_evidence: float


def run_pilot(model: Model, effort: Effort, rng: np.random.Generator) -> Pilot:
    assert isinstance(model.sky, StaticSky) and isinstance(model.noise, StationNoise)
    size, noise = model.sky.blocks.size, model.noise
    sky = replace(model.sky, template=None).seen_by(model.data)  # a vague image has no features
    scatter, first_snr = tuned.GUIDED_START if model.sky.layout.peaks else tuned.FREE_START
    positions, stride = [scatter * rng.standard_normal(size)], FIRST_STRIDE

    def move(density: Density) -> list[Array]:
        nonlocal positions, stride
        starts = [density.position_of(each) for each in positions]
        rank = int(effort.probes / tuned.PROBES_PER_DIRECTION)
        metric = Metric.at(density, starts, effort.probes, rank, rng)
        path, stride = langevin(density, metric, starts[-1], effort.steps, stride, _KEPT, rng)
        positions = [each[:size] for each in path]
        return path

    hottest = max(np.quantile(model.noisy_data().snr, 0.8) / first_snr, 2)
    for number, temperature in enumerate(np.geomspace(hottest, 1, effort.cooling)):
        # Closures alone can take a point for a blob, so amplitudes show every run the way.
        kind = Marginal if number < effort.cooling // 2 else model.method.gaussian
        move(Density(sky, size, kind(model.noisy_data(temperature), model.gains), temperature))

    sky = sky if model.sky.template is None else model.sky.seen_by(model.data)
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
    )


def competitive(pilots: Sequence[Pilot]) -> Array:
    """Which are no further behind the best than chance explains."""
    evidence = np.array([pilot.log_evidence for pilot in pilots])
    return evidence >= evidence.max() - tuned.DECISIVE
