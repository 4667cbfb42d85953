"""From a random start to where the posterior lies.

The noise starts so large that the data say little, and shrinks while the image wanders. That finds
the broad shape before the detail, and leaves fewer chains in a poor local optimum than descent
does. The station errors are then estimated in turn with the image.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.error_estimate import estimate_errors
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.posterior.complex_density import density_of
from ehtclosure._core.posterior.density import Density, Problem, Response
from ehtclosure._core.posterior.langevin import wander
from ehtclosure._core.posterior.metric import Metric
from ehtclosure._core.sky import envelope

# The scatter of the first normals, and the S/N of the strong rows in the first round.
_FREE_START, _GUIDED_START = (0.5, 0.7), (0.2, 3.0)
_TRIAL_WIDTHS = np.linspace(-3, 1.5, 10)  # as the envelope's first normal
# Searches that end in one mode scatter by 5 to 10 in log evidence.
DECISIVE = 25.0
_CHANCE = 3.0  # standard deviations of the cost within one optimum
_EVIDENCE_PROBES = 128  # about twice the directions that real files fix
_KEPT, _PULLS_PER_DIRECTION = 4, 2.4


@dataclass(frozen=True)
class Effort:
    """Gradients in a round, rounds of each kind, and random vectors for each round's metric."""

    steps: int
    cooling: int = 12
    learning: int = 5
    pulls: int = 120


@dataclass(frozen=True, eq=False)
class Find:
    """Where a search ended.

    Attributes
    ----------
    places
        Normals from its last rounds.
    share, flux
        Their mean image, and its compact flux.
    widths
        Those of the `StationErrors`.
    cost
        Minus the log evidence of its mode. Lower is better.
    """

    places: Array
    share: Array
    flux: float
    widths: Array
    cost: float


def search(problem: Problem, free: Array, effort: Effort, rng: np.random.Generator) -> Find:
    """`free` marks the parts of the errors to estimate."""
    response = Response(replace(problem, template=None))  # a vague image has nothing to register
    # Too soft a start would let a lobe fade before the data could ask for it.
    scatter, first_snr = _GUIDED_START if problem.prior.lobes else _FREE_START
    places, stride = [scatter * rng.standard_normal(response.sky.size)], 0.05
    if problem.prior.lobes and problem.prior.outline is None:
        places = [_with_best_width(Density(problem, 1.0, response), places[0])]

    def move(density: Density) -> list[Array]:
        nonlocal places, stride
        starts = [density.extended(normals) for normals in places]
        metric = metric_at(
            density, starts, effort.pulls, int(effort.pulls / _PULLS_PER_DIRECTION), rng
        )
        potential = metric.whitened(density, starts[-1])
        taken, stride, _ = wander(potential, density.size, effort.steps, stride, _KEPT, rng)
        positions = [starts[-1] + metric.move(step) for step in taken]
        places = [position[: response.sky.size] for position in positions]
        return positions

    softest = max(np.quantile(problem.errors.with_noise(problem.data).snr, 0.8) / first_snr, 2)
    for number, softness in enumerate(np.geomspace(softest, 1, effort.cooling)):
        # Closures alone can take a point for a blob, so amplitudes show every search the way.
        early = problem.method == "closure" and number < effort.cooling // 2
        move(Density(replace(problem, method="marginal") if early else problem, softness, response))
    response, late = Response(problem), []
    for _ in range(effort.learning if free.any() else 2):
        models = [response.visibilities(response.sky(each)) for each in places[1:]]
        problem = _with_errors_learnt(problem, models, free)
        density = density_of(problem, places[-1], response)
        positions = move(density)
        late += places
    late = late[-2 * _KEPT :]
    skies = [response.sky(each) for each in late]
    share, flux = np.mean([s.share for s in skies], axis=0), np.mean([s.scalars[0] for s in skies])
    cost = _minus_log_evidence(density, positions, rng)
    return Find(np.array(late), share, float(flux), problem.errors.widths, cost)


def _minus_log_evidence(
    density: Density, positions: list[Array], rng: np.random.Generator
) -> float:
    """The Laplace approximation for the mode that these positions lie in.

        −2 log Z ≈ χ² + log det N + Σ [w (z² − 1) + log(1 + λ)],    w = λ / (1 + λ)

    The sum is over the directions of the data's curvature, with eigenvalues λ, and z is the
    position along each. The log density itself would not serve: thousands of directions that the
    data never see make it scatter by more than most modes differ.
    """
    size = density.response.sky.size
    fits = [
        2 * density(each)[0] - each[:size] @ each[:size] - (density.size - size)
        for each in positions
    ]
    volumes = []
    for position in positions[1::2]:
        probes = density.random_pulls(position, _EVIDENCE_PROBES, rng) / np.sqrt(_EVIDENCE_PROBES)
        curvatures, mixtures = np.linalg.eigh(probes @ probes.T)
        curvatures = np.maximum(curvatures, 0)
        along = mixtures.T @ (probes @ position)  # z √λ
        volumes.append(np.sum((along**2 - curvatures) / (1 + curvatures) + np.log1p(curvatures)))
    return 0.5 * float(np.mean(fits) + density.terms.log_det + np.mean(volumes))


def competitive(finds: Sequence[Find]) -> Array:
    """Which are no further behind the best than chance explains."""
    costs = np.array([find.cost for find in finds])
    return costs <= costs.min() + DECISIVE


def near_the_best(costs: Sequence[float], unknowns: int) -> Array:
    return np.array(costs) <= min(costs) + _CHANCE * np.sqrt(unknowns / 2)


def _with_best_width(density: Density, normals: Array) -> Array:
    """Lobes come with their sizes, and the main peak needs one to match."""
    trials = np.tile(normals, (len(_TRIAL_WIDTHS), 1))
    trials[:, -envelope.SIZE] = _TRIAL_WIDTHS
    return min(trials, key=lambda each: sum(density.terms(density.model(each))[:2]))


def _with_errors_learnt(problem: Problem, models: list[Array], free: Array) -> Problem:
    errors = problem.errors
    if problem.method == "closure":
        errors, free = replace(errors, given=GainPrior()), free & [False, False, False, True]
    widths = estimate_errors(problem.data, models, errors, free).widths
    return replace(problem, errors=replace(problem.errors, widths=widths))


def metric_at(
    density: Density, places: list[Array], pulls: int, rank: int, rng: np.random.Generator
) -> Metric:
    each = -(-pulls // len(places))
    return Metric.from_pulls(np.vstack([density.random_pulls(x, each, rng) for x in places]), rank)
