"""A jet's ridge line and width, with the intervals of a posterior."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array, wrap
from ehtclosure._core.sky.draws import ENOUGH_DRAWS
from ehtclosure._core.sky.ridge import RidgeDraws, RidgeFinder
from ehtclosure._errors import InputError
from ehtclosure._plots.contours import SIGNIFICANT
from ehtclosure._results.estimate import Estimate
from ehtclosure._workflows.paper.inputs import imaged, result_of
from ehtclosure._workflows.paper.maps import RestoredMap, common_beam
from ehtclosure._workflows.sample.result import Posterior

_FEWEST_CUTS = 3
_LEAST_SPAN = 1.5  # the farthest resolved cut over the nearest; less fixes no power law


class NoJet(InputError):
    """The posterior is sound, but has no ridge to measure."""


@dataclass(frozen=True, eq=False)
class Ridge:
    """A jet's ridge line, and its width and brightness along that."""

    _draws: RidgeDraws = field(repr=False)
    _map: RestoredMap = field(repr=False)

    def __repr__(self) -> str:
        return f"<Ridge of {self._map._of.target.source}: {len(self.table)} cuts>"

    @property
    def beam(self) -> float:
        """The FWHM of the round beam, in µas."""
        return self._map.beam[0]

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each cut across the jet.

        Its ``distance`` from the core and its deconvolved ``width`` are in µas, its position
        ``angle`` in degrees and its ``brightness`` in Jy per beam. The last three have ``_std``,
        ``_low`` and ``_high``. Unless it is ``resolved``, ``width_high`` is a 95 % limit.
        """
        draws = self._draws
        typical = about_the_jet(draws.place.mean(axis=0))
        angle = np.degrees(typical + wrap(np.angle(draws.place) - typical))
        table = pd.DataFrame({"distance": draws.distance, "resolved": draws.is_resolved})
        measures = {"angle": angle, "width": draws.width, "brightness": draws.brightness}
        for name, values in measures.items():
            estimate = Estimate(values)
            table[name] = estimate.median
            table[f"{name}_std"] = estimate.std
            table[f"{name}_low"], table[f"{name}_high"] = estimate.interval()
        limits = ~draws.is_resolved
        table.loc[limits, "width_low"] = 0.0
        table.loc[limits, "width_high"] = np.quantile(draws.width[:, limits], 0.95, axis=0)
        return table

    @property
    def opening_angle(self) -> Estimate | None:
        """The apparent full angle in degrees: the median over three or more resolved cuts."""
        is_measured = self._draws.is_resolved.sum() >= _FEWEST_CUTS
        return Estimate(self._draws.opening_angle()) if is_measured else None

    @property
    def width_index(self) -> Estimate | None:
        """k of width ∝ distance^k: 1 for a cone, and 0.5 for a parabola."""
        return Estimate(self._law[0]) if self._law else None

    @cached_property
    def _law(self) -> tuple[Array, Array] | None:
        distance = self._draws.distance[self._draws.is_resolved]
        if len(distance) < _FEWEST_CUTS or distance.max() < _LEAST_SPAN * distance.min():
            return None
        return self._draws.power_law()


def about_the_jet(places: Array) -> Array:
    """Position angles that do not jump by a turn within the jet, whose own is from −90° to 270°."""
    typical = np.angle(-1j * np.sum(places)) + np.pi / 2
    return typical + wrap(np.angle(places) - typical)


def ridge(posterior: Any, beam: Any = None) -> Ridge:
    """Measure a jet's ridge line and width in each draw of a `Posterior`, or of its folder.

    The `beam` is as in `restore`, and is then made round.
    """
    result = result_of(posterior)
    if not isinstance(result, Posterior):
        raise InputError("a ridge takes a posterior, whose draws give its errors; use sample")
    contents = result._whole
    origin = imaged(result)
    if origin.is_ring:
        raise NoJet("the source is a ring, so it has no ridge line")
    restored = RestoredMap(origin.restored(common_beam([origin], beam).round), origin)
    noise = restored._image.lowest / SIGNIFICANT
    grid = contents.grid.moved(np.subtract(restored._image.field.middle, origin.core))
    finder = RidgeFinder(grid, restored.beam[0])
    cuts = finder.cuts(contents.stokes["I"].mean, noise)
    if len(cuts.places) < _FEWEST_CUTS:
        raise NoJet("no jet is detected beyond a beam and a half, so there is no ridge line")

    # Where the draws hold no faint emission, the data still allow some at the level of the noise.
    rng = np.random.default_rng(0)
    draws = contents.draws["I"].some(ENOUGH_DRAWS)
    images = (draws.take(slice(k, k + 1)).render()[0] for k in range(len(draws)))
    noisy = (rng.normal(each, finder.pixel_noise(noise)) for each in images)
    return Ridge(finder.measured(noisy, cuts).smoothed(cuts, rng), restored)
