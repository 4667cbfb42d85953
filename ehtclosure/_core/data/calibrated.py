"""Data with their gains divided out, beside the model: what the plots of a fit show."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities


@dataclass(frozen=True, eq=False)
class Calibrated:
    """Data with their gains divided out, beside the model.

    `models` are visibilities as (draw, row): one draw for a quick image, and none for raw data.

    With a model, the sigmas include the non-closing noise that the fit allowed.
    """

    data: Visibilities
    models: Array

    @classmethod
    def raw(cls, data: Visibilities) -> Calibrated:
        return cls(data, np.empty((0, len(data)), complex))

    @classmethod
    def of(cls, data: Visibilities, factors: Array, models: Array) -> Calibrated:
        """`factors` are g_i g_j* as (draw, row). The data are divided by their mean."""
        # Size and angle are averaged apart, or a doubtful phase would shrink the gain.
        # The mean of the inverse size leaves the data level with the mean of the models.
        size = 1 / np.mean(1 / np.abs(factors), axis=0)
        turn = np.exp(1j * np.angle(np.mean(factors / np.abs(factors), axis=0)))
        return cls(replace(data, vis=data.vis / (size * turn), sigma=data.sigma / size), models)

    def select(self, rows: Array) -> Calibrated:
        return Calibrated(self.data.select(rows), self.models[:, rows])

    def thinned(self, most_rows: int) -> Calibrated:
        """With evenly spread time stamps, which stay whole."""
        return self.select(self.data.stamp % -(-len(self.data) // most_rows) == 0)


def misfit(data: Visibilities, expected: Array) -> Array:
    """In sigmas. The real part is the amplitude's misfit, and the imaginary part the phase's."""
    return (data.vis - expected) * np.exp(-1j * np.angle(expected)) / data.sigma
