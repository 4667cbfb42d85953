"""A fit of components as users hold it."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from ehtclosure._results.contents import Contents
from ehtclosure._workflows.sample.folder import write_folder


@dataclass(frozen=True, eq=False)
class ComponentFit:
    """The components of a source, with their errors.

    Attributes
    ----------
    summary
        What ``summary.json`` holds: what was chosen, the evidence, the fit and the warnings.
    """

    summary: dict[str, Any] = field(repr=False)
    _contents: Contents = field(repr=False)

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

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the table, the model, the maps, the gains, the summary and the report."""
        contents = replace(self._contents, summary=self.summary)
        write_folder(contents, Path(folder).expanduser(), overwrite)
