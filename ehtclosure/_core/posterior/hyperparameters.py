"""Estimating and drawing the hyperparameters of the instrument, with the sky held fixed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.estimate import estimate_errors
from ehtclosure._core.posterior.complex import Complex
from ehtclosure._core.posterior.gaussian import Marginal
from ehtclosure._core.posterior.model import Density, Model
from ehtclosure._core.posterior.stations import Hyperparameters, StationErrors
from ehtclosure._core.posterior.widths import WidthSampler

_TRIES = 3  # beside sampled gains; about half are accepted, and gradients cost far more there


def estimated(model: Model, skies: Sequence[Array]) -> Model:
    """With better hyperparameters for the visibilities of some `skies`, which improve in turn."""
    gains, noise = estimate_errors(model.data, skies, model.assumed_gains, model.instrument.noise)
    # Closures assume unknown gains, and so say nothing of their widths.
    instrument = StationErrors(gains if gains.estimated else model.gains, noise)
    return replace(model, instrument=instrument)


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
        # Proposals are made about this density, which must not move with the values.
        self._reference = model.density(anchor)
        self._widths = WidthSampler(
            model.data, model.assumed_gains, model.instrument.noise, model.method.complex
        )
        self.values = values
        self.density = self.density_at(values)

    def density_at(self, values: Hyperparameters) -> Density:
        model = self._model.with_hyperparameters(values)
        return model.density(self._anchor, self._reference.sky_function)

    @property
    def log_weight(self) -> float:
        """What the values add to the log evidence: their prior, and the data's normalisation."""
        return self._widths.log_prior(self.values) - self.density.likelihood.log_det / 2

    def update(self, position: Array, rng: np.random.Generator) -> Array:
        """One exact step with the sky at `position`. Any sampled gains move, so it is returned."""
        if not self._widths.has_unknowns:
            return position
        sky = self.density.sky(position).visibilities
        if not self._model.method.complex:
            self._update_alone(sky, rng)
            return position
        blocks = self.density.blocks
        own = self._update_with_gains(sky, position[blocks["gains"]], rng)
        return np.concatenate([position[blocks["sky"]], own])

    def _update_alone(self, sky: Array, rng: np.random.Generator) -> None:
        def cost(density: Density) -> float:
            return density.likelihood(sky, np.empty(0))[0] + density.likelihood.log_det / 2

        linearised = cast(Marginal, self._reference.likelihood).linearised(sky)
        proposal = self._widths.propose(self.values, linearised, rng)
        density = self.density_at(proposal.values)
        if np.log(rng.random()) < cost(self.density) - cost(density) - proposal.linear_gain:
            self.values = proposal.values
            self.density = density

    def _update_with_gains(self, sky: Array, own: Array, rng: np.random.Generator) -> Array:
        """The amplitudes are drawn with their widths. Weak phases are far from linear, and stay."""
        reference = cast(Complex, self._reference.likelihood)
        amplitudes, phases = cast(Complex, self.density.likelihood).gains(sky, own)

        def excess(values: Hyperparameters, amplitudes: Array) -> float:
            sigma = self._model.with_hyperparameters(values).noisy_data().sigma
            return float(reference.nonlinearity(sky, amplitudes, phases) @ sigma**-2) / 2

        linearised = reference.linearised(sky, phases)
        for _ in range(_TRIES):
            proposal = self._widths.propose(self.values, linearised, rng)
            gain = excess(self.values, amplitudes) - excess(proposal.values, proposal.amplitudes)
            if np.log(rng.random()) < gain:
                self.values = proposal.values
                amplitudes = proposal.amplitudes
        self.density = self.density_at(self.values)
        return cast(Complex, self.density.likelihood).own_for(sky, amplitudes, phases)
