"""Whether chains agree, by ArviZ's rank-normalised split R-hat and bulk effective size."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats

from ehtclosure._core.arrays import Array
from ehtclosure._core.tuning.sampler import (
    AGREEING_SHARE,
    FEWEST_CHAINS,
    FEWEST_EFFECTIVE,
    MOST_RHAT,
)


@dataclass(frozen=True)
class Convergence:
    """For pixels: the R-hat that 95 % of the bright ones stay under, and the size they exceed."""

    chains: int
    flux_rhat: float
    flux_effective: float
    pixel_rhat: float
    pixel_effective: float

    @property
    def reached(self) -> bool:
        return (
            self.chains >= FEWEST_CHAINS
            and self.flux_rhat <= MOST_RHAT
            and self.pixel_rhat <= MOST_RHAT
            and self.effective >= FEWEST_EFFECTIVE
        )

    @property
    def effective(self) -> float:
        return min(self.flux_effective, self.pixel_effective)

    @property
    def shortfall(self) -> float:
        """Roughly the factor by which the chains must still grow."""
        rhat = max(self.flux_rhat, self.pixel_rhat)
        return max((rhat - 1) / (MOST_RHAT - 1), FEWEST_EFFECTIVE / max(self.effective, 1))


def judge(flux: Array, pixels: Array) -> Convergence:
    """`flux` is (chain, draw) and `pixels` (chain, draw, pixel)."""
    rhat, effective = _diagnosed(pixels.transpose(2, 0, 1))
    pixel = (
        np.quantile(rhat, AGREEING_SHARE, method="higher"),
        np.quantile(effective, 1 - AGREEING_SHARE, method="lower"),
    )
    own = _diagnosed(flux) if np.ptp(flux) else (1.0, flux.size)  # a given flux does not vary
    return Convergence(len(flux), *map(float, (*own, *pixel)))


def _diagnosed(traces: Array) -> tuple[Array, Array]:
    """Chains too short or too stuck to judge count as not having mixed at all."""
    chains, length = traces.shape[-2:]
    if chains < 2 or length < 4:
        return np.full(traces.shape[:-2], np.inf), np.zeros(traces.shape[:-2])
    with np.errstate(all="ignore"):
        rhat, effective = array_stats.rhat(traces), array_stats.ess(traces, method="bulk")
    return np.where(np.isnan(rhat), np.inf, rhat), np.nan_to_num(effective)
