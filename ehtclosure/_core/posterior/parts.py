"""What a sky, a noise model and a likelihood must offer to be part of a posterior."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.parameters import Blocks
from ehtclosure._core.sky.layout import Layout
from ehtclosure._core.sky.model import SkyValue


class Sky(Protocol):
    """A prior over images on a `layout`, as a map from whitened parameters to visibilities."""

    @property
    def layout(self) -> Layout: ...

    @property
    def blocks(self) -> Blocks: ...

    @property
    def pinned(self) -> bool:
        """Whether a prior, and not the data, holds the position."""

    def seen_by(self, data: Visibilities) -> Callable[[Array], SkyValue]: ...


class Noise(Protocol):
    def sigma(self, data: Visibilities) -> Array:
        """The whole noise of each row's real or imaginary part."""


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

    def linearised(self, model: Array) -> tuple[Array, Array]:
        """Residuals that are nearly linear in the log gains, and their weights times σ²."""

    def reduced_chi2(self, model: Array, own: Array) -> dict[str, float]: ...

    def draw_gains(self, model: Array, own: Array, rng: np.random.Generator) -> Array:
        """The complex log gain of each station at each time stamp."""
