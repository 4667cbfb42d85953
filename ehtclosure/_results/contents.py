"""What a result holds, whether it was just made or has been read from its folder."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Target
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.draws import ImageDraws
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.placement import Placement
from ehtclosure._errors import kind_of, warn
from ehtclosure._results.summary import Summary

Row = tuple[str, ...]
Own = TypeVar("Own", bound=Summary, covariant=True)


class Images(NamedTuple):
    """The images of one Stokes parameter, in Jy per pixel. A further mode has only its mean."""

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


@dataclass(frozen=True, eq=False, kw_only=True)
class Contents(Generic[Own]):
    """All that a result's folder is written from.

    Attributes
    ----------
    summary
        What ``summary.json`` holds.
    values
        The tables and arrays, each under the key of its `Output`.
    inputs
        The files that it came from, which saving must not replace.
    folder
        Where it was read from. Saving then copies those files.
    quantities, details
        The results and further tables, as the terminal and the report show them.
    """

    summary: Own
    values: dict[str, Any]
    inputs: tuple[Path, ...] = ()
    folder: Path | None = None
    quantities: Sequence[Quantity] = ()
    details: Mapping[str, Sequence[Row]] = field(default_factory=dict)

    def conclude(self, warnings: Sequence[str] = (), given: Sequence[str] = ()) -> None:
        """Give its own and these `warnings`, and record them after those `given` already."""
        new = [*self.summary["warnings"], *warnings]
        for text in new:
            warn(text)
        self.summary["warnings"] = [*map(str, given), *map(str, new)]
        self.summary["warning_kinds"] = [*map(kind_of, given), *map(kind_of, new)]


@dataclass(frozen=True, eq=False, kw_only=True)
class MapContents(Contents[Own]):
    """The contents of a result with maps. The `resolution` is the nominal one, in µas."""

    target: Target
    beam: Beam
    grid: Grid
    placement: Placement | None
    resolution: float

    @property
    def stokes(self) -> dict[str, Images]:
        return {name: self.values[name] for name in "IQU" if name in self.values}

    @property
    def draws(self) -> dict[str, ImageDraws]:
        """Of each Stokes parameter, one for one."""
        return {name: each.draws for name, each in self.stokes.items() if each.draws is not None}
