"""A posterior, put together from its parts: sky × instrument × likelihood, given data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.parameters import Blocks
from ehtclosure._core.posterior.gaussian import Marginal
from ehtclosure._core.posterior.methods import DataLikelihood, Method
from ehtclosure._core.posterior.stations import Hyperparameters, StationErrors
from ehtclosure._core.sky.base import Sky, SkyValue


@dataclass(frozen=True, eq=False)
class Model:
    """All that defines a posterior. It is small, so that it can be sent to a worker."""

    data: Visibilities
    sky: Sky
    instrument: StationErrors
    method: Method

    def with_hyperparameters(self, values: Hyperparameters) -> Model:
        """Those that `values` leaves out stay as they are."""
        values = self.instrument.hyperparameters | values
        return replace(self, instrument=self.instrument.with_hyperparameters(values))

    @property
    def gains(self) -> GainModel:
        return self.instrument.gains

    @property
    def assumed_gains(self) -> GainModel:
        """What the method takes from them."""
        return self.method.gaussian.assumed(self.gains)

    @property
    def position_is_free(self) -> bool:
        """Whether the gains' phases can take up any shift of the source."""
        return not self.assumed_gains.fixes_position

    def noisy_data(self, temperature: float = 1.0) -> Visibilities:
        """With the stations' noise in their sigmas, times the `temperature`."""
        return replace(self.data, sigma=temperature * self.instrument.noise.sigma(self.data))

    def gaussian_likelihood(self, temperature: float = 1.0) -> Marginal:
        """The method's own, or the nearest one that has no parameters for the gains."""
        return self.method.gaussian(self.noisy_data(temperature), self.gains)

    def density(self, anchor: Array, sky: Callable[[Array], SkyValue] | None = None) -> Density:
        """`anchor` is the sky's parameters somewhere in the posterior. `sky` saves its set-up."""
        sky = sky or self.sky.seen_by(self.data)
        likelihood = self.method.likelihood(self.noisy_data(), self.gains, sky(anchor).visibilities)
        return Density(sky, self.sky.blocks.size, likelihood)


class Density:
    """The posterior as a `TargetDensity`: ½ (χ² + |constraints|² + |parameters|²).

    The parameters are the sky's, and then the likelihood's own. A `temperature` widens the sky's
    constraints, to match a likelihood whose noise was raised by that factor.
    """

    def __init__(
        self,
        sky: Callable[[Array], SkyValue],
        sky_size: int,
        likelihood: DataLikelihood,
        temperature: float = 1.0,
    ) -> None:
        self.sky_function = sky
        self.likelihood = likelihood
        self._temperature = temperature
        self.blocks = Blocks(sky=sky_size, gains=likelihood.size)
        self.size = self.blocks.size

    def __call__(self, position: Array) -> tuple[float, Array]:
        sky = self.sky(position)
        value, by_model, by_own = self.likelihood(sky.visibilities, position[self.blocks["gains"]])
        force = sky.constraints * self._temperature**-2
        prior, gradient = _with_prior(
            position, sky.constraints, force, sky.pull_back(by_model, force), by_own
        )
        flat = position[sky.flat]  # their prior is among the constraints
        gradient[sky.flat] -= flat
        return value + prior - 0.5 * float(flat @ flat) - sky.log_jacobian, gradient

    def curvature_probes(self, position: Array, count: int, rng: np.random.Generator) -> Array:
        sky = self.sky(position)
        probes = np.zeros((count, self.size), np.float32)
        by_models = self.likelihood.curvature_probes(sky.visibilities, count, rng)
        forces = rng.normal(size=(count, len(sky.constraints))) / self._temperature
        for probe, by_model, force in zip(probes, by_models, forces, strict=True):
            probe[self.blocks["sky"]] = sky.pull_back(np.ascontiguousarray(by_model), force)
        return probes

    def sky(self, position: Array) -> SkyValue:
        return self.sky_function(position[self.blocks["sky"]])

    def unwound(self, position: Array) -> Array:
        """The same point of the posterior, with no whole turns in any sampled gains."""
        own = self.likelihood.unwound(position[self.blocks["gains"]])
        return np.concatenate([position[self.blocks["sky"]], own])

    def position_of(self, sky_parameters: Array) -> Array:
        """With any sampled gains at their best."""
        return np.pad(sky_parameters, (0, self.likelihood.size))


@compiled
def _with_prior(
    position: Array, constraints: Array, force: Array, by_sky: Array, by_own: Array
) -> tuple[float, Array]:
    """The prior's part of the potential, and the whole gradient."""
    value = 0.5 * (np.sum(force * constraints) + np.dot(position, position))
    return value, np.concatenate((by_sky, by_own)) + position
