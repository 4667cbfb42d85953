"""The instrument: each station's gains, and its errors that do not close."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.model import PARTS, GainModel
from ehtclosure._core.noise import StationNoise

Hyperparameters = dict[str, Array]


@dataclass(frozen=True, eq=False)
class StationErrors:
    """The stations' gains and their noise, between which the same residuals decide.

    The sizes of these errors are hyperparameters: each station's ``drift``, ``offset``, ``jitter``
    and ``noise``, and one ``noise_floor``. They change the covariance of the data, so they do not
    move with the sky. Pilot runs estimate them, and chains draw them between trajectories.
    """

    gains: GainModel
    noise: StationNoise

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
        """The start of a further pilot run, after earlier ones have found these `values`.

        Widths start wide again, or a poor image could pass its flaws on as good calibration.
        """
        own = self.hyperparameters
        wider = {name: np.maximum(own[name], values[name]) for name in PARTS}
        return self.with_hyperparameters(own | wider)


def median_of(values: Sequence[Hyperparameters]) -> Hyperparameters:
    return {name: np.median([each[name] for each in values], axis=0) for name in values[0]}
