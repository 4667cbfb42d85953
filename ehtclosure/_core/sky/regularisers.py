"""ehtim's ``simple``, ``l1``, ``tv``, ``tv2`` and ``flux`` regularisers, in one pass.

They are scaled as with ``norm_reg=True``, so a weight means the same here as in ehtim.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array

# Rounds the total variation's corner, relative to the mean pixel, so that its gradient exists.
_TV_ROUNDING = 0.03


@dataclass(frozen=True, eq=False)
class Regularisers:
    """The penalties of a quick image, with their weights.

    Attributes
    ----------
    weights
        By ehtim's names.
    log_prior
        The log of the image that ``simple`` is relative to.
    resolution
        The array's resolution, in pixels.
    """

    weights: dict[str, float]
    log_prior: Array
    flux: float
    resolution: float

    @property
    def tv_epsilon(self) -> float:
        return (_TV_ROUNDING * self.flux / self.log_prior.size) ** 2

    def evaluate(self, pixels: Array, log_pixels: Array) -> tuple[float, Array]:
        """The penalty of a 2-d image, and its gradient with respect to the pixels."""
        weights, flux = self.weights, self.flux
        entropy, sparsity = weights["simple"] / flux, weights["l1"] / flux
        variation = weights["tv"] * self.resolution / flux
        roughness = weights["tv2"] * self.resolution**4 / flux**2
        stiffness = weights["flux"] / flux**2

        total, log_ratio = pixels.sum(), log_pixels - self.log_prior
        down, right = -pixels, -pixels  # the sky beyond the edge is dark
        down[:-1] += pixels[1:]
        right[:, :-1] += pixels[:, 1:]
        squared_step = down * down + right * right
        step = np.sqrt(squared_step + self.tv_epsilon)
        value = (
            entropy * np.vdot(pixels, log_ratio)
            + sparsity * total
            + variation * step.sum()
            + roughness * squared_step.sum()
            + stiffness * (total - flux) ** 2
        )
        pull = variation / step + 2 * roughness
        down *= pull
        right *= pull
        gradient = entropy * log_ratio + (entropy + sparsity + 2 * stiffness * (total - flux))
        gradient -= down + right
        gradient[1:] += down[:-1]
        gradient[:, 1:] += right[:, :-1]
        return float(value), gradient
