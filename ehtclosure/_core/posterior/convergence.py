"""Whether chains agree, by ArviZ's rank-normalised split R-hat and bulk effective size."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats
from scipy.cluster.hierarchy import fcluster, linkage

from ehtclosure._core.arrays import Array
from ehtclosure._core.posterior.alignment import AlignedDraws
from ehtclosure._core.sky.images import blur, overlap

FEWEST_CHAINS, MOST_RHAT, FEWEST_EFFECTIVE = 4, 1.05, 100
BRIGHT = 0.1  # of the blurred mean's peak
_AGREEING_SHARE = 0.95
_JUDGED_PER_BEAM = 5  # at half the beam's resolution, closer pixels say nothing new
_SAME_IMAGE = 0.97  # overlap of two chains' means, at half the beam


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


def bright_traces(draws: AlignedDraws, beam: float) -> tuple[Array, Array]:
    """The bright pixels at half the beam: their (row, column), and their value in each draw."""
    pixels = beam / draws.mesh.step
    mean = draws.rough_mean(pixels / 2)
    judged = np.zeros(mean.shape, dtype=bool)
    stride = max(1, int(pixels / _JUDGED_PER_BEAM))
    first_row, first_column = np.mod(np.unravel_index(mean.argmax(), mean.shape), stride)
    judged[first_row::stride, first_column::stride] = True
    judged &= mean >= BRIGHT * mean.max()
    rows, columns = np.flatnonzero(judged.any(axis=1)), np.flatnonzero(judged.any(axis=0))
    values = draws.render(pixels / 2, rows, columns)[:, judged[np.ix_(rows, columns)]]
    return np.argwhere(judged), values


def judge(flux: Array, pixels: Array) -> Convergence:
    """`flux` is (chain, draw) and `pixels` (chain, draw, pixel)."""
    rhat, effective = _diagnosed(pixels.transpose(2, 0, 1))
    pixel = (
        np.quantile(rhat, _AGREEING_SHARE, method="higher"),
        np.quantile(effective, 1 - _AGREEING_SHARE, method="lower"),
    )
    own = _diagnosed(flux) if np.ptp(flux) else (1.0, flux.size)  # a given flux does not vary
    return Convergence(len(flux), *map(float, (*own, *pixel)))


def group_chains(means: Sequence[Array], beam_in_pixels: float) -> list[list[int]]:
    """The chains whose mean images are all alike."""
    if len(means) == 1:
        return [[0]]
    blurred = [blur(mean, beam_in_pixels / 2) for mean in means]
    distances = [max(1 - overlap(*pair), 0) for pair in itertools.combinations(blurred, 2)]
    labels = fcluster(linkage(distances, "average"), 1 - _SAME_IMAGE, "distance")
    return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]


def _diagnosed(traces: Array) -> tuple[Array, Array]:
    """Chains too short or too stuck to judge count as not having mixed at all."""
    chains, length = traces.shape[-2:]
    if chains < 2 or length < 4:
        return np.full(traces.shape[:-2], np.inf), np.zeros(traces.shape[:-2])
    with np.errstate(all="ignore"):
        rhat, effective = array_stats.rhat(traces), array_stats.ess(traces, method="bulk")
    return np.where(np.isnan(rhat), np.inf, rhat), np.nan_to_num(effective)
