"""What a sky must offer to be sampled."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.parameters import Blocks
from ehtclosure._core.sky.layout import Layout


class SkyValue(NamedTuple):
    """The sky at one position of its parameters.

    Attributes
    ----------
    constraints
        Further prior knowledge, as residuals in standard deviations. It may be empty.
    pull_back
        Takes the gradients by the visibilities and by the constraints, and gives the gradient by
        the parameters. A complex gradient holds that by the real part and that by the imaginary.
    share
        The share of the flux on each node of the layout's mesh, from which images are drawn.
    scalars
        A named tuple of the numbers to report. One is the ``flux`` in the field, in Jy.
    flat, log_jacobian
        Any parameters that have no unit normal prior, because they only stand in for some of the
        constraints; and the log of the volume by which that change of variables stretches them.
    """

    visibilities: Array
    constraints: Array
    pull_back: Callable[[Array, Array], Array]
    share: Array
    scalars: Any
    flat: slice = slice(0)
    log_jacobian: float = 0.0

    @property
    def fluxes(self) -> Array:
        """The Jy on each node. A linear term can take a dark one just below zero; it stays dark."""
        lit = np.maximum(self.share, 0)
        return self.scalars.flux / lit.sum() * lit


class RandomStart(NamedTuple):
    """Where a pilot run begins, and the S/N to which the strong rows are degraded at first."""

    parameters: Array
    snr: float


class Sky(ABC):
    """A prior over images, as a map from independent unit normals to visibilities.

    Attributes
    ----------
    layout
        The mesh on which its images are drawn.
    """

    layout: Layout

    @property
    @abstractmethod
    def blocks(self) -> Blocks:
        """The names and sizes of its parameters."""

    @abstractmethod
    def seen_by(self, data: Visibilities) -> Callable[[Array], SkyValue]:
        """The map for these rows. Do slow set-up here, since the map runs for every gradient."""

    @property
    def features(self) -> int:
        """How many optional features it has. Of two skies that fit alike, the plainer is kept."""
        return 0

    @property
    def effort(self) -> int:
        """How many times the usual gradients a pilot run needs."""
        return 1

    def random_start(self, rng: np.random.Generator) -> RandomStart:
        """Nearer the middle than the prior, and with data so noisy that they say little."""
        return RandomStart(0.5 * rng.standard_normal(self.blocks.size), snr=0.7)

    def slipped(self, share: Array) -> bool:
        """Whether this image is stuck in a false place, so that its run should be given up."""
        return False
