"""Whether chains agree, by ArviZ's rank-normalised split R-hat and effective sample sizes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats

from ehtclosure._core.arrays import Array
from ehtclosure._core.tuning import sampler as tuned


@dataclass(frozen=True)
class Convergence:
    """R-hat and the effective draws of some chains.

    Attributes
    ----------
    scalars
        For each, its ``rhat`` and its ``bulk`` and ``tail`` effective sample size.
    pixel_rhat, pixel_effective
        What 95 % of the bright pixels stay under, and the bulk size that they exceed.
    """

    chains: int
    scalars: dict[str, dict[str, float]]
    pixel_rhat: float
    pixel_effective: float
    divergent_share: float

    @classmethod
    def of(cls, scalars: Mapping[str, Array], pixels: Array, diverging: Array) -> Convergence:
        """All arrays begin with (chain, draw). A scalar that is fixed, or nearly, is not judged.

        Without any pixels, the scalars alone count.
        """
        judged = {
            name: {kind: float(_diagnosed(values, kind)) for kind in ("rhat", "bulk", "tail")}
            for name, values in scalars.items()
            if np.ptp(np.quantile(values, [0.05, 0.5])) and np.ptp(np.quantile(values, [0.5, 0.95]))
        }
        if not pixels.size:
            return cls(len(pixels), judged, 1.0, np.inf, float(diverging.mean()))
        rhat, bulk = (_diagnosed(np.moveaxis(pixels, -1, 0), kind) for kind in ("rhat", "bulk"))
        return cls(
            len(pixels),
            judged,
            float(np.quantile(rhat, tuned.AGREEING_SHARE, method="higher")),
            float(np.quantile(bulk, 1 - tuned.AGREEING_SHARE, method="lower")),
            float(diverging.mean()),
        )

    @property
    def reached(self) -> bool:
        enough = self.shortfall(tuned.FEWEST_EFFECTIVE) <= 1
        return enough and self.chains >= tuned.FEWEST_CHAINS

    def worst(self, *kinds: str) -> tuple[str, float]:
        """The scalar or "pixels" with the highest R-hat or the lowest sizes, and that value."""
        pixels = {"pixels": {"rhat": self.pixel_rhat, "bulk": self.pixel_effective}}
        found = [
            (name, each[k])
            for name, each in (self.scalars | pixels).items()
            for k in kinds
            if k in each
        ]
        return (max if kinds == ("rhat",) else min)(found, key=lambda pair: pair[1])

    def shortfall(self, effective: float) -> float:
        """Roughly the factor by which chains must still grow to give so many effective draws.

        R-hat − 1 falls as the inverse of the draws, so a quick look is allowed more of it.
        """
        rhat = max((each["rhat"] for each in self.scalars.values()), default=1.0)
        strictness = min(effective / tuned.FEWEST_EFFECTIVE, 1)
        return max(
            effective / max(self.worst("bulk", "tail")[1], 1),
            strictness * (rhat - 1) / (tuned.MOST_RHAT - 1),
            strictness * (self.pixel_rhat - 1) / (tuned.MOST_PIXEL_RHAT - 1),
            strictness * np.nextafter(self.divergent_share / tuned.MOST_DIVERGENT, np.inf),
        )


def effective_draws(traces: Array) -> Array:
    """Of one chain, as (quantity, draw). It is judged as two halves."""
    half = traces.shape[-1] // 2
    effective = _diagnosed(traces[..., : 2 * half].reshape(len(traces), 2, half), "bulk")
    # ArviZ counts every draw of a constant, but a chain that never moves has found nothing.
    return np.where(np.ptp(traces, axis=-1) > 0, effective, 0.0)


def _diagnosed(traces: Array, kind: str) -> Array:
    """Chains too short or too stuck to judge count as not having mixed at all."""
    unmixed = np.inf if kind == "rhat" else 0.0
    if traces.shape[-2] < 2 or traces.shape[-1] < 4:
        return np.full(traces.shape[:-2], unmixed)
    with np.errstate(all="ignore"):
        if kind == "rhat":
            values = array_stats.rhat(traces)
        else:
            values = array_stats.ess(
                traces, method=kind, prob=(0.05, 0.95) if kind == "tail" else None
            )
    return np.where(np.isnan(values), unmixed, values)
