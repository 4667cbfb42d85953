"""A fit's folder, and the fit as users hold it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import field
from pathlib import Path
from typing import Any

import pandas as pd

from ehtclosure._core.components import table
from ehtclosure._io.difmap_model import write_difmap_model
from ehtclosure._results.folder import Result, with_maps
from ehtclosure._results.kinds import Kind
from ehtclosure._results.outputs import OF_STATIONS, BeamMap, OpenTable, Output
from ehtclosure._workflows.fit.summary import FitContents


class _DifmapFile(Output):
    def write(self, contents: FitContents, folder: Path) -> None:
        write_difmap_model(folder / self.files[0], contents.values[self.key])


class ComponentFit(Result[FitContents]):
    """The components of a source, with their errors.

    Attributes
    ----------
    summary
        What ``summary.json`` holds: what was chosen, the evidence, the fit and the warnings.
    """

    summary: Mapping[str, Any] = field(repr=False)

    def __repr__(self) -> str:
        return f"<ComponentFit of {self.summary['source']}: {len(self.components)} components>"

    @property
    def components(self) -> pd.DataFrame:
        """What ``components.csv`` holds: a row for each component, with the core first."""
        return self._contents.values["components"]

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each component and draw, for quantities that combine several."""
        return self._contents.values["draws"]

    @property
    def gains(self) -> pd.DataFrame:
        """As in `Posterior`, with errors that include the model's uncertainty."""
        return self._contents.values["gains"]


def _pages(contents: FitContents) -> Iterator[Any]:
    from ehtclosure._workflows.fit.report import pages  # matplotlib is slow to load

    return pages(contents)


OUTPUTS = (
    OpenTable("components", ("kind", "resolved"), ("component", *table.QUANTITIES)),
    OpenTable("draws", (), ("component", "draw", "flux", "east", "north")),
    _DifmapFile("difmap", ("components.mod",)),
    BeamMap("restored"),
    BeamMap("residual"),
    *OF_STATIONS,
)
KIND = Kind(
    name="components",
    title="a fit of components",
    version=2,
    outputs=lambda summary: OUTPUTS,
    pages=_pages,
    opened=lambda contents, _: ComponentFit(contents.summary, with_maps(contents)),
    entries=("core",),
)
