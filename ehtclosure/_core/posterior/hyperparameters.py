"""Estimating and drawing the hyperparameters of the instrument, with the sky held fixed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.estimate import estimate_errors
from ehtclosure._core.posterior.model import Density, Model
from ehtclosure._core.posterior.stations import Hyperparameters, StationErrors
from ehtclosure._core.posterior.widths import WidthSampler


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
        self._widths = WidthSampler(model.data, model.assumed_gains, model.instrument.noise)
        self.values = values
        self.density = self.density_at(values)

    def density_at(self, values: Hyperparameters) -> Density:
        model = self._model.with_hyperparameters(values)
        return model.density(self._anchor, self._reference.sky_function)

    @property
    def log_weight(self) -> float:
        """What the values add to the log evidence: their prior, and the data's normalisation."""
        return self._widths.log_prior(self.values) - self.density.likelihood.log_det / 2

    def update(self, position: Array, rng: np.random.Generator) -> None:
        """One exact step, with the sky and any sampled gains at `position`."""
        if not self._widths.has_unknowns:
            return
        sky = self.density.sky(position).visibilities
        own = position[self.density.blocks["gains"]]
        tried = [(self.values, self.density)]

        def density_of(values: Hyperparameters) -> Density:
            for known, density in tried:
                if known is values:
                    return density
            tried.append((values, self.density_at(values)))
            return tried[-1][1]

        def cost(values: Hyperparameters) -> float:
            likelihood = density_of(values).likelihood
            return likelihood(sky, own)[0] + likelihood.log_det / 2

        linearised = self._reference.likelihood.linearised(sky, own)
        self.values = self._widths.update(self.values, linearised, cost, rng)
        self.density = density_of(self.values)
