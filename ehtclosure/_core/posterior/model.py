"""A posterior, put together from its parts: sky × instrument × noise × likelihood, given data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.parameters import Blocks
from ehtclosure._core.posterior.complex import Complex
from ehtclosure._core.posterior.gaussian import Closure, Marginal
from ehtclosure._core.posterior.parts import DataLikelihood, Noise, Sky
from ehtclosure._core.sky.model import SkyValue


@dataclass(frozen=True)
class Method:
    """One way to treat the gains.

    Attributes
    ----------
    gaussian
        The likelihood of phases and log amplitudes that it is, or that comes nearest to it.
    complex
        Whether it is that of the complex visibilities instead.
    fixes_scale
        Whether it knows the flux.
    """

    name: str
    gaussian: type[Marginal]
    complex: bool = False
    fixes_scale: bool = True

    def likelihood(self, data: Visibilities, gains: GainModel, anchor: Array) -> DataLikelihood:
        return Complex(data, gains, anchor) if self.complex else self.gaussian(data, gains)


MARGINAL = Method("marginal", Marginal)
CLOSURE = Method("closure", Closure, fixes_scale=False)
COMPLEX = Method("vis_marg", Marginal, complex=True)
METHODS = {method.name: method for method in (MARGINAL, CLOSURE, COMPLEX)}


@dataclass(frozen=True, eq=False)
class Model:
    """All that defines a posterior. It is small, so that it can be sent to a worker."""

    data: Visibilities
    sky: Sky
    gains: GainModel
    noise: Noise
    method: Method

    @property
    def variability_size(self) -> int:
        """The parameters of a source's changes. The data fix many, so they take more probes."""
        block = self.sky.blocks.get("variability", slice(0, 0))
        return block.stop - block.start

    def noisy_data(self, temperature: float = 1.0) -> Visibilities:
        return replace(self.data, sigma=temperature * self.noise.sigma(self.data))

    def density(self, anchor: Array, sky: Callable[[Array], SkyValue] | None = None) -> Density:
        """`anchor` is the sky's parameters somewhere in the posterior. `sky` saves its set-up."""
        sky = sky or self.sky.seen_by(self.data)
        likelihood = self.method.likelihood(self.noisy_data(), self.gains, sky(anchor).visibilities)
        return Density(sky, self.sky.blocks.size, likelihood)


class Density:
    """The posterior as a `Target`: ½ (χ² + |constraints|² + |parameters|²).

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
        self.sky_function, self.likelihood, self._temperature = sky, likelihood, temperature
        self.blocks = Blocks(sky=sky_size, gains=likelihood.size)
        self.size = self.blocks.size

    def __call__(self, position: Array) -> tuple[float, Array]:
        sky = self.sky(position)
        value, by_model, by_own = self.likelihood(sky.visibilities, position[self.blocks["gains"]])
        force = sky.constraints * self._temperature**-2
        prior, gradient = _with_prior(
            position, sky.constraints, force, sky.pull_back(by_model, force), by_own
        )
        return value + prior, gradient

    def curvature_probes(self, position: Array, count: int, rng: np.random.Generator) -> Array:
        sky, probes = self.sky(position), np.zeros((count, self.size), np.float32)
        by_models = self.likelihood.curvature_probes(sky.visibilities, count, rng)
        forces = rng.normal(size=(count, len(sky.constraints))) / self._temperature
        for probe, by_model, force in zip(probes, by_models, forces, strict=True):
            probe[self.blocks["sky"]] = sky.pull_back(np.ascontiguousarray(by_model), force)
        return probes

    def sky(self, position: Array) -> SkyValue:
        return self.sky_function(position[self.blocks["sky"]])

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
