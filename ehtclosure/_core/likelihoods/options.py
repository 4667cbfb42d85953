"""ehtim's weighting options, turned into the rows a term uses and their variances."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ehtclosure._core import units
from ehtclosure._core.arrays import Array
from ehtclosure._core.data.power import debiased_power
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._errors import InputError, require_known


@dataclass(frozen=True)
class TermOptions:
    """The options, under ehtim's names and in its units."""

    snrcut: float = 0.0
    cp_uv_min: float = 0.0
    systematic_cphase_noise: float = 0.0
    systematic_noise: Any = 0.0
    weighting: str = "natural"
    debias: bool = False

    def __post_init__(self) -> None:
        for name in ("snrcut", "cp_uv_min", "systematic_cphase_noise"):
            # ehtim writes "off" as False.
            value = units.positive(getattr(self, name) or 0.0, name, or_zero=True)
            object.__setattr__(self, name, value)
        if not isinstance(self.systematic_noise, Mapping):
            units.positive(self.systematic_noise or 0.0, "systematic_noise", or_zero=True)
        require_known(self.weighting, ("natural", "uniform"), "weighting")

    def station_noise(self, data: Visibilities) -> Array:
        """`systematic_noise` for each station; as in ehtim, a negative entry flags the station."""
        given = self.systematic_noise
        if not isinstance(given, Mapping):
            return np.full(len(data.stations), units.number(given or 0.0, "systematic_noise"))
        by_name = {str(name).casefold(): level for name, level in given.items()}
        levels = (by_name.get(name.casefold(), 0.0) for name in data.stations)
        return np.array([units.number(level, "systematic_noise") for level in levels])

    def select(
        self, data: Visibilities, term: str, *, phase: bool, closure: bool
    ) -> tuple[Visibilities, Array]:
        """The rows that pass the cuts, and their mask."""
        keep = data.snr >= self.snrcut
        if phase:
            keep &= data.uv_distance >= self.cp_uv_min
        if not closure:
            trusted = self.station_noise(data) >= 0
            keep &= trusted[data.first] & trusted[data.second]
        if not keep.any():
            raise InputError(f"{term} has no degrees of freedom: the cuts leave no visibility")
        return data if keep.all() else data.select(keep), keep

    def complex_rows(self, data: Visibilities, term: str) -> tuple[Visibilities, Array]:
        """Like `select`, for a term of complex visibilities, with the options applied to sigma."""
        kept, keep = self.select(data, term, phase=False, closure=False)
        extra = self._systematic_variance(kept) * np.abs(kept.vis) ** 2
        return replace(kept, sigma=self._weighted(np.sqrt(kept.sigma**2 + extra))), keep

    def variance(self, data: Visibilities, *, phase: bool, closure: bool) -> Array:
        """The variance of each baseline's phase or log amplitude."""
        power = data.snr**2
        if self.debias and not phase:
            power = debiased_power(power)
        variance = 1 / power
        if phase:
            # A third on each baseline gives every triangle the whole.
            variance += np.radians(self.systematic_cphase_noise) ** 2 / 3
        if not closure:
            variance += self._systematic_variance(data)
        return self._weighted(variance)

    def _systematic_variance(self, data: Visibilities) -> Array:
        level = self.station_noise(data)
        return level[data.first] ** 2 + level[data.second] ** 2

    def _weighted(self, spread: Array) -> Array:
        return np.full_like(spread, np.median(spread)) if self.weighting == "uniform" else spread
