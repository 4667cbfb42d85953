"""The frames and the light curve of a source that varies."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array, thinned
from ehtclosure._core.posterior.alignment import AlignedDraws
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.sky.base import SkyValue
from ehtclosure._core.sky.draws import ENOUGH_DRAWS
from ehtclosure._core.sky.variable import VariableSky


@dataclass(frozen=True, eq=False)
class Movie:
    """From `skies`, the parameters of some draws. `aligned` are the draws of the mean frame.

    Each of the `skies` has one of the `factors` for its flux.
    """

    model: Model
    skies: Array
    factors: Array
    aligned: AlignedDraws

    @property
    def _sky(self) -> VariableSky:
        return cast(VariableSky, self.model.sky)

    @property
    def times(self) -> Array:
        return self._sky.flicker.times

    @cached_property
    def _draws(self) -> tuple[list[SkyValue], Array]:
        """Some skies, and their own parameters of the variability."""
        some = thinned(self.skies, ENOUGH_DRAWS).astype(float)
        values = [*map(self._sky.seen_by(self.model.data), some)]
        return values, some[:, self._sky.blocks["variability"]]

    @cached_property
    def _histories(self) -> Array:
        return np.array([*map(self._sky.flicker.histories, self._draws[1])])

    def light_curve(self) -> pd.DataFrame:
        """The flux inside and outside the field. Most of its error is that of the scale."""
        total = np.array(
            [each.scalars.flux + each.scalars.extended_flux for each in self._draws[0]]
        )
        relative = 1 + self._histories[..., 0]
        flux = (total * thinned(self.factors, ENOUGH_DRAWS))[:, None] * relative
        return pd.DataFrame(
            {
                "time": self.times,
                "flux": flux.mean(axis=0),
                "flux_error": flux.std(axis=0, ddof=1),
                "relative": relative.mean(axis=0),
                "relative_error": relative.std(axis=0, ddof=1),
            }
        )

    @cached_property
    def frames(self) -> tuple[Array, Array]:
        """Each pixel's mean and standard deviation, as (frame, row, column)."""
        factors = thinned(self.factors, ENOUGH_DRAWS)[:, None, None]
        means = (factors * [each.fluxes for each in self._draws[0]]).astype(np.float32)
        flux = means.sum(axis=(1, 2), keepdims=True)
        draws = self.aligned.like(means, self.model.data.resolution, self.model.position_is_free)
        moments = []
        for now in self._histories.swapaxes(0, 1):
            flicker = flux * np.tensordot(now[:, 1:], self._sky.flicker.patterns, 1)
            fluxes = (means * (1 + now[:, :1, None]) + flicker).astype(np.float32)
            moments.append(replace(draws, fluxes=fluxes).moments())
        mean, std = np.swapaxes(moments, 0, 1).astype(np.float32)
        return mean, std

    def amplitude(self, length: float) -> Array:
        """For each draw, the flicker's rms over the flux, on baselines of this many wavelengths."""
        data = self.model.data
        flicker = self._sky.flicker
        turns = np.linspace(0, np.pi, 12, endpoint=False)
        circle = replace(
            data.select(np.zeros(12, int)), u=length * np.sin(turns), v=length * np.cos(turns)
        )
        power = np.mean(np.abs(flicker.visibilities(self._sky.layout, circle)) ** 2, axis=0)
        return np.sqrt(
            np.array([flicker.amplitudes(own)[1:] ** 2 @ power for own in self._draws[1]])
        )
