"""The instrument: each station's gains, and its errors that do not close."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.estimate import estimate_errors
from ehtclosure._core.gains.model import PARTS, GainModel
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.posterior.methods import Method
from ehtclosure._core.posterior.parts import Conditional, Hyperparameters, Instrument, Sampler
from ehtclosure._core.posterior.widths import WidthSampler


@dataclass(frozen=True, eq=False)
class StationErrors(Instrument):
    """The two are one part, because the same residuals decide between them.

    Its hyperparameters are each station's ``drift``, ``offset``, ``jitter`` and ``noise``, and one
    ``noise_floor``.
    """

    gains: GainModel
    noise: StationNoise

    def sigma(self, data: Visibilities) -> Array:
        return self.noise.sigma(data)

    @property
    def hyperparameters(self) -> Hyperparameters:
        of_gains = dict(zip(PARTS, self.gains.widths, strict=True))
        return of_gains | {"noise": self.noise.fraction, "noise_floor": np.array(self.noise.floor)}

    @property
    def is_estimated(self) -> bool:
        return bool(self.gains.estimated) or self.noise.estimated

    def with_hyperparameters(self, values: Hyperparameters) -> Self:
        gains = replace(self.gains, widths=np.array([values[name] for name in PARTS]))
        noise = replace(self.noise, fraction=values["noise"], floor=float(values["noise_floor"]))
        return replace(self, gains=gains, noise=noise)

    def restarted(self, values: Hyperparameters) -> Self:
        """Widths start wide again, or a poor image could pass its flaws on as good calibration."""
        own = self.hyperparameters
        wider = {name: np.maximum(own[name], values[name]) for name in PARTS}
        return self.with_hyperparameters(own | wider)

    def estimated(self, conditional: Conditional) -> Self:
        assumed = conditional.method.gaussian.assumed(self.gains)
        gains, noise = estimate_errors(
            conditional.data, conditional.expected(), assumed, self.noise
        )
        # Closures assume unknown gains, and so say nothing of their widths.
        return replace(self, gains=gains if gains.estimated else self.gains, noise=noise)

    def sampler(self, data: Visibilities, method: Method) -> Sampler:
        return WidthSampler(data, method.gaussian.assumed(self.gains), self.noise)
