"""What a posterior holds, whether it was just sampled or has been read from its folder."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Target
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.draws import ImageDraws
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.placement import Placement
from ehtclosure._workflows.sample.ring import measure_ring

Row = tuple[str, ...]

_MOST_RING_DRAWS = 1200  # three for each effective one


class Images(NamedTuple):
    """Of one Stokes parameter, in Jy per pixel. A folder keeps only the mean of a further mode."""

    mean: Array
    std: Array | None = None
    draws: ImageDraws | None = None


class Quantity(NamedTuple):
    """A line of the results. `values` has a ``median``, and perhaps a ``low`` and a ``high``."""

    label: str
    values: Mapping[str, float]
    unit: str = ""


def chi2_quantities(chi2: Mapping[str, float]) -> list[Quantity]:
    return [Quantity(f"χ²/dof, {name}", {"median": round(each, 2)}) for name, each in chi2.items()]


@dataclass(frozen=True, eq=False)
class Contents:
    """
    Attributes
    ----------
    values
        What the parts made, each under the key of its `Output`.
    inputs
        The files that it came from, which saving must not replace.
    write
        Puts all its files into a folder.
    quantities, details
        The results and further tables, as the terminal and the report show them.
    """

    summary: dict[str, Any]
    target: Target
    beam: Beam
    grid: Grid
    placement: Placement | None
    resolution: float
    values: dict[str, Any]
    inputs: tuple[Path, ...] = ()
    write: Callable[[Contents, Path], None] | None = None
    quantities: Sequence[Quantity] = ()
    details: Mapping[str, Sequence[Row]] = field(default_factory=dict)

    @property
    def stokes(self) -> dict[str, Images]:
        return {name: self.values[name] for name in "IQU" if name in self.values}

    @property
    def draws(self) -> dict[str, ImageDraws]:
        """Of each Stokes parameter, one for one."""
        return {name: each.draws for name, each in self.stokes.items() if each.draws is not None}

    @cached_property
    def ring(self) -> dict[str, Array]:
        """Its parameters in each draw. Sampling may have measured them already."""
        if "ring" in self.values:
            return self.values["ring"]
        draws = self.draws["I"].some(_MOST_RING_DRAWS)
        return measure_ring(draws, self.stokes["I"].mean, self.resolution)
