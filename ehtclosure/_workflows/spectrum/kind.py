"""A spectrum's folder, and the spectrum as users hold it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import field
from typing import Any

import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.images import sky_coordinates
from ehtclosure._results.folder import Result, with_maps
from ehtclosure._results.kinds import Kind
from ehtclosure._results.outputs import BeamMap, Output, Table
from ehtclosure._workflows.spectrum.summary import SpectrumContents, SpectrumSummary

_ALWAYS = (
    BeamMap("index", unit=""),
    BeamMap("index_std", unit=""),
    BeamMap("restored"),
    Table("core_shift", (), ("frequency", "east", "north", "east_std", "north_std")),
    Table("along_jet", (), ("distance", "index", "index_std", "index_low", "index_high")),
)
_OF_THREE_FREQUENCIES = BeamMap("curvature", unit=""), BeamMap("curvature_std", unit="")


def outputs_for(frequencies: int) -> tuple[Output, ...]:
    return _ALWAYS + _OF_THREE_FREQUENCIES * (frequencies > 2)


class Spectrum(Result[SpectrumContents]):
    """The spectral index and the core shift, with their errors. Maps have north up and east left.

    Attributes
    ----------
    summary
        What ``summary.json`` holds: what was chosen, the power law of the shift and the warnings.
    """

    summary: SpectrumSummary = field(repr=False)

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


def _pages(contents: SpectrumContents) -> Iterator[Any]:
    from ehtclosure._workflows.spectrum.report import pages  # matplotlib is slow to load

    return pages(contents)


KIND = Kind(
    name="spectrum",
    title="a spectrum",
    version=2,
    outputs=lambda summary: outputs_for(len(summary["frequencies"])),
    pages=_pages,
    opened=lambda contents, _: Spectrum(contents.summary, with_maps(contents)),
    entries=("core", "frequencies", "position"),
)
