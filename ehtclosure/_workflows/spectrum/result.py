"""A spectrum as users hold it."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.images import sky_coordinates
from ehtclosure._results.contents import Contents
from ehtclosure._workflows.sample.folder import write_folder


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The spectral index and the core shift, with their errors. Maps have north up and east left.

    Attributes
    ----------
    summary
        What ``summary.json`` holds: what was chosen, the power law of the shift and the warnings.
    """

    summary: dict[str, Any] = field(repr=False)
    _contents: Contents = field(repr=False)

    def __repr__(self) -> str:
        count = len(self.summary["frequencies"])
        return f"<Spectrum of {self.summary['source']} at {count} frequencies>"

    @property
    def index(self) -> Array:
        """α of S ∝ ν^α in each pixel, and NaN where it is not measured."""
        return self._contents.values["index"]

    @property
    def index_std(self) -> Array:
        """Its error, with those of the registration and of the flux scales."""
        return self._contents.values["index_std"]

    @property
    def coordinates(self) -> tuple[Array, Array]:
        """How far east and north each pixel lies of the core at the highest frequency, in µas."""
        grid = self._contents.grid
        east, north = sky_coordinates(grid.npix, grid.fov)
        assert self._contents.placement
        middle_north, middle_east = self._contents.placement.middle
        core_east, core_north = self.summary["core"]
        return east + middle_east - core_east, north + middle_north - core_north

    @property
    def core_shift(self) -> pd.DataFrame:
        """What ``core_shift.csv`` holds: a row for each frequency, from the lowest up."""
        return self._contents.values["core_shift"]

    @property
    def along_jet(self) -> pd.DataFrame:
        """What ``along_jet.csv`` holds: the index at each distance from the core."""
        return self._contents.values["along_jet"]

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the maps, the tables, the summary and the report."""
        contents = replace(self._contents, summary=self.summary)
        write_folder(contents, Path(folder).expanduser(), overwrite)
