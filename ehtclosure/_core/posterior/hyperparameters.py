"""Estimating and drawing the hyperparameters of all parts, with the sky held fixed."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.posterior.methods import DataLikelihood
from ehtclosure._core.posterior.model import Density, Model
from ehtclosure._core.posterior.parts import Conditional, Hyperparameters


def estimated(model: Model, skies: Sequence[Array]) -> Model:
    """Each part in turn improves its hyperparameters, given the visibilities of some `skies`."""
    for number, part in enumerate(model.errors):
        errors = list(model.errors)
        errors[number] = part.estimated(_given_skies(model, skies))
        model = model.with_errors(errors)
    return model


def _given_skies(model: Model, skies: Sequence[Array]) -> Conditional:
    def expected() -> Sequence[Array]:
        if not model.noise:  # which saves setting up a likelihood
            return skies
        return [*map(model.gaussian_likelihood().with_errors, skies)]

    def cost(values: Hyperparameters) -> float:
        likelihood = model.with_hyperparameters(values).gaussian_likelihood()
        return float(np.mean([_cost(likelihood, sky, np.empty(0)) for sky in skies]))

    def linearised() -> tuple[Array, Array]:
        return model.gaussian_likelihood().linearised(skies[-1])

    return Conditional(model.white_data(), model.method, expected, cost, linearised)


def _cost(likelihood: DataLikelihood, sky: Array, own: Array) -> float:
    return likelihood(sky, own)[0] + likelihood.log_det / 2


class HyperSampler:
    """The hyperparameters along one chain.

    Attributes
    ----------
    values, density
        Where they stand, and the posterior of the sky given them.
    """

    def __init__(self, model: Model, anchor: Array, values: Hyperparameters) -> None:
        self._model = model
        self._anchor = anchor
        self._data = model.white_data()
        # Proposals are made about this density, which must not move with the values.
        self._reference = model.density(anchor)
        self._samplers = [
            part.sampler(self._data, model.method) for part in model.errors if part.is_estimated
        ]
        self.values = values
        self.density = self.density_at(values)

    def density_at(self, values: Hyperparameters) -> Density:
        model = self._model.with_hyperparameters(values)
        return model.density(self._anchor, self._reference.sky_function)

    @property
    def log_weight(self) -> float:
        """What the values add to the log evidence: their prior, and the data's normalisation."""
        prior = sum(sampler.log_prior(self.values) for sampler in self._samplers)
        return prior - self.density.likelihood.log_det / 2

    def update(self, position: Array, rng: np.random.Generator) -> None:
        """One exact step of each part, with the sky and any sampled gains at `position`."""
        sky = self.density.sky(position).visibilities
        own = position[self.density.blocks["gains"]]
        tried = [(self.values, self.density)]

        def density_of(values: Hyperparameters) -> Density:
            for known, density in tried:
                if known is values:
                    return density
            tried.append((values, self.density_at(values)))
            return tried[-1][1]

        reference = self._reference.likelihood
        conditional = Conditional(
            self._data,
            self._model.method,
            expected=lambda: [reference.with_errors(sky)],
            cost=lambda values: _cost(density_of(values).likelihood, sky, own),
            linearised=partial(reference.linearised, sky),
        )
        for sampler in self._samplers:
            self.values = sampler.update(self.values, conditional, rng)
        self.density = density_of(self.values)
