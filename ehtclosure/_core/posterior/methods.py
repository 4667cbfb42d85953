"""The ways to treat the gains, and what each one's likelihood offers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.posterior.complex import Complex
from ehtclosure._core.posterior.gaussian import Closure, Marginal


class DataLikelihood(Protocol):
    """The likelihood of model visibilities, given the data with their noise and a `GainModel`.

    Attributes
    ----------
    size
        How many whitened parameters of its own it has, for gains that it cannot marginalise.
    log_det
        Of the data's covariance, up to a constant that no noise or width changes.
    """

    size: int
    log_det: float

    def __call__(self, model: Array, own: Array) -> tuple[float, Array, Array]:
        """χ²/2 less the prior of the `own` parameters; and its gradient by both arguments."""

    def curvature_probes(self, model: Array, count: int, rng: np.random.Generator) -> Array:
        """Random gradients by the model, whose covariance is the curvature of χ²/2."""

    def reduced_chi2(self, model: Array, own: Array) -> dict[str, float]: ...

    def unwound(self, own: Array) -> Array:
        """The same gains, less any whole turns that their phases have made."""

    def draw_gains(self, model: Array, own: Array, rng: np.random.Generator) -> Array:
        """The complex log gain of each station at each time stamp."""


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
        """`anchor` holds the visibilities of a sky somewhere in the posterior."""
        if self.complex:
            return Complex(data, gains, anchor)
        return self.gaussian(data, gains)


MARGINAL = Method("marginal", Marginal)
CLOSURE = Method("closure", Closure, fixes_scale=False)
COMPLEX = Method("vis_marg", Marginal, complex=True)
METHODS = {method.name: method for method in (MARGINAL, CLOSURE, COMPLEX)}
