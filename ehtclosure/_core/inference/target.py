"""All that a sampler may know of a posterior."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ehtclosure._core.arrays import Array

Potential = Callable[[Array], tuple[float, Array]]  # minus the log density, and its gradient


class TargetDensity(Protocol):
    """A density of `size` whitened parameters: without data, they are independent unit normals."""

    size: int

    def __call__(self, position: Array) -> tuple[float, Array]:
        """The potential: minus the log density, and its gradient."""

    def curvature_probes(self, position: Array, count: int, rng: np.random.Generator) -> Array:
        """Random rows whose covariance is the Gauss–Newton curvature that the data add here."""
