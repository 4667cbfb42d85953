"""The posterior of a fit's parameters: by Laplace's method where that holds, else by a chain."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.moments import Moments
from ehtclosure._core.components.refine import Fit
from ehtclosure._core.components.shapes import FLUX, VARIANCE
from ehtclosure._core.components.sky import ComponentSky
from ehtclosure._core.inference.bounded import BoundedChain
from ehtclosure._core.inference.diagnostics import effective_draws
from ehtclosure._core.inference.target import Potential
from ehtclosure._core.sky.draws import ENOUGH_DRAWS

_DRAWS = 1000  # they give an error to 3 %, and the end of an interval to a tenth of it
_CHECKED = 40
# The rms by which the true log density may depart from Laplace's, for errors good to a few %.
_MOST_DEPARTURE = 0.5
_HOPELESS_DEPARTURE = 15.0  # beyond it, no chain on a jet has mixed within `_GRADIENTS`
_BATCH = 100  # draws of a chain, between looks at how it mixes
_USUAL_EFFECTIVE = 400
_GRADIENTS = 1500  # a few seconds' worth, unless the user asks for more draws
_MOST_GRADIENTS = 300_000
# With fewer, a chain's errors are noisier than Laplace's are wrong: 10 to 20 % on real jets.
FEWEST_EFFECTIVE = 60


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws from the posterior of the components' parameters.

    Attributes
    ----------
    vectors
        The free parameters, as (draw, parameter).
    method
        "laplace" where that was found to hold, "chain", or "approximate" for Laplace's method where
        it does not hold exactly and a chain was too slow.
    factors
        What each draw's fluxes are multiplied by, for the error that all stations share.
    """

    sky: ComponentSky
    vectors: Array
    method: str
    factors: Array | float = 1.0

    @cached_property
    def values(self) -> list[Array]:
        """For each component an array of (draw, value), with the fixed values too."""
        values = []
        for component, first in zip(self.sky, self.sky.starts, strict=True):
            values.append(np.tile(component.values, (len(self.vectors), 1)))
            values[-1][:, component.free] = self.vectors[:, first : first + component.free.sum()]
            values[-1][:, FLUX] *= self.factors
        return values

    @cached_property
    def effective(self) -> float:
        """How many independent draws they are worth, for all but the slowest tenth of values."""
        return float(np.quantile(effective_draws(self.vectors.T), 0.1))


def posterior_draws(fit: Fit, effective: int | None, rng: np.random.Generator) -> Draws:
    """If the `effective` draws are given, a chain runs until it has them."""
    sky = fit.sky
    density = _Density(fit)
    rough = density.laplace_draws(max(_DRAWS, 3 * (effective or 0)), rng)
    checked = rough[:: len(rough) // _CHECKED]
    departure = np.std([density.exact(each)[0] - density.laplace(each)[0] for each in checked])
    if departure < _MOST_DEPARTURE:
        return Draws(sky, rough, "laplace")
    approximate = Draws(sky, rough, "approximate")
    if departure > _HOPELESS_DEPARTURE and not effective:
        return approximate
    if approximate.effective < FEWEST_EFFECTIVE:  # too few to set the steps of a chain
        return approximate
    chain = _chain(sky, density.exact, rough, effective, rng)
    is_enough = chain.effective >= min(effective or FEWEST_EFFECTIVE, FEWEST_EFFECTIVE)
    return chain if is_enough else approximate


def rough_draws(fit: Fit, count: int, rng: np.random.Generator) -> Draws:
    """By Laplace's method, unchecked. Beyond `ENOUGH_DRAWS` they repeat."""
    vectors = _Density(fit).laplace_draws(ENOUGH_DRAWS, rng)
    return Draws(fit.sky, vectors[np.arange(count) % len(vectors)], "approximate")


class _Density:
    """The posterior as two potentials, each with its gradient.

    The prior is nearly flat within the bounds, apart from preferring no scale of the fluxes.
    """

    def __init__(self, fit: Fit) -> None:
        self._sky = sky = fit.sky
        self._likelihood = fit.likelihood
        equations = fit.likelihood.equations(sky)
        self._precision = equations.matrix + np.diag(sky.spans**-2.0)
        # The best fit is the peak, but for the parameters that are pressed against a bound.
        lowest, highest = sky.bounds
        outward = np.where(equations.right < 0, lowest, highest)
        self._slope = -equations.right * (sky.vector == outward)
        fluxes = len(sky) * sky.can_scale
        self._against_scale = fluxes * fit.likelihood.level_slopes(sky)

    def exact(self, vector: Array) -> tuple[float, Array]:
        chi2, pull = self._likelihood.chi2_and_pull(self._sky.at(vector))
        offset = vector - self._sky.vector
        force = offset / self._sky.spans**2
        value = (chi2 + offset @ force) / 2 + self._against_scale @ offset
        return value, force - pull + self._against_scale

    def laplace(self, vector: Array) -> tuple[float, Array]:
        offset = vector - self._sky.vector
        force = self._precision @ offset
        return offset @ (self._slope + force / 2), self._slope + force

    def laplace_draws(self, count: int, rng: np.random.Generator) -> Array:
        sky = self._sky
        return BoundedChain(self.laplace, self._root(), sky.bounds, sky.vector, rng).draws(count)

    def _root(self) -> Array:
        """Of the covariance. A parameter that is pressed against a bound has a narrower scatter."""
        sky = self._sky
        precision = self._precision + np.diag(self._slope**2)
        curvatures, axes = np.linalg.eigh(precision * np.outer(sky.spans, sky.spans))
        return sky.spans[:, None] * axes / np.sqrt(np.maximum(curvatures, 1))


def _chain(
    sky: ComponentSky,
    exact: Potential,
    rough: Array,
    effective: int | None,
    rng: np.random.Generator,
) -> Draws:
    """With steps that suit the scatter of some `rough` draws."""
    std = rough.std(axis=0)
    moments = Moments(sky, std)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(moments.linearised(rough).T)))
    start = moments.linearised(sky.vector[None])[0]
    chain = BoundedChain(moments.potential(exact), root, sky.bounds, start, rng)
    budget = _MOST_GRADIENTS if effective else _GRADIENTS
    vectors: list[Array] = []
    while True:
        batch = chain.draws(max(_BATCH, len(vectors) // 10))
        vectors += [relabelled(sky, std, moments.parameters(each)) for each in batch]
        draws = Draws(sky, np.array(vectors), "chain")
        affordable = (budget - chain.gradients) / chain.steps
        prospect = draws.effective * (1 + affordable / len(vectors))
        is_hopeless = prospect < (1 if effective else FEWEST_EFFECTIVE)
        is_done = draws.effective >= (effective or _USUAL_EFFECTIVE)
        if is_done or is_hopeless or affordable < _BATCH / 2:
            return draws


def relabelled(sky: ComponentSky, std: Array, vector: Array) -> Array:
    """Round Gaussians can trade places in a chain. Each gets the label of the best fit's nearest.

    Distances are in the standard deviations `std` of the parameters.
    """
    is_round = np.array([each.is_free_gaussian and each.free.sum() == VARIANCE + 1 for each in sky])
    rows = sky.starts[is_round, None] + np.arange(VARIANCE + 1)
    offsets = (vector[rows] - sky.vector[rows][:, None]) / std[rows][:, None]
    nearest = linear_sum_assignment(np.sum(offsets**2, axis=-1))[1]
    labelled = vector.copy()
    labelled[rows] = vector[rows[nearest]]
    return labelled
