"""The search for faint emission, on averages that grow finer as it reaches out."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.prior import GainPrior, Widths
from ehtclosure._core.posterior.stations import Hyperparameters
from ehtclosure._core.sky.clean import Cleaned, CleanFit, clean
from ehtclosure._workflows.data.observed import Observed
from ehtclosure._workflows.options.data import DataOptions

_MARGIN = 2.0  # resolutions beyond the faintest emission


class Faint(NamedTuple):
    """The `fit` of the `observed` rows, whose spots need a `margin` of pixels around the grid."""

    observed: Observed
    fit: CleanFit
    margin: int
    is_worthwhile: bool

    @property
    def outside(self) -> float:
        """The Jy beyond the grid."""
        spots = self.fit.result.spots
        down, across = spots.profiles(0)
        return float(spots.flux @ (1 - down.sum(axis=1) * across.sum(axis=1)))


def search_faint(
    observed: Observed,
    options: DataOptions,
    prior: GainPrior,
    start: Cleaned,
    is_worthwhile: Callable[[Cleaned, Visibilities], bool],
) -> Faint:
    """It stops as soon as what it has found is not worthwhile."""
    grid = start.spots.grid
    cleaned = start
    while True:
        fit = clean(observed.data, prior, cleaned)
        cleaned = fit.result
        if not is_worthwhile(cleaned, observed.data):
            return Faint(observed, fit, 0, is_worthwhile=False)
        reach = cleaned.spots.reach + _MARGIN * observed.resolution
        margin = 4 * max(int(np.ceil((reach - grid.fov / 2) / grid.step / 4)), 0)
        radius = max(cleaned.spots.radius, grid.fov / 2 + margin * grid.step)
        if (finer := observed.for_field(radius, options)).has_rows_of(observed):
            return Faint(finer, fit, margin, is_worthwhile=True)
        observed = finer


def gain_prior_of(widths: Hyperparameters, stations: tuple[str, ...], phase: Widths) -> GainPrior:
    """With the `widths` that pilot runs or chains have found."""
    return GainPrior(
        amp=dict(zip(stations, np.hypot(widths["drift"], widths["jitter"]), strict=True)),
        phase=phase,
        amp_offset=dict(zip(stations, widths["offset"], strict=True)),
    )
