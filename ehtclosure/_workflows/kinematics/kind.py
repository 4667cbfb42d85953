"""The folder of kinematics, and the result as users hold it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import field
from pathlib import Path
from typing import Any

import pandas as pd

from ehtclosure._io.output import write_csv
from ehtclosure._results.folder import Result
from ehtclosure._results.kinds import Kind
from ehtclosure._results.outputs import OpenTable
from ehtclosure._workflows.kinematics.summary import KinematicsContents, KinematicsSummary


def typed_labels(labels: pd.Series) -> pd.Series:
    """Whole numbers if all are, as ours are; or else users' text. No label is missing."""
    labels = labels.astype("string").replace("", pd.NA)
    return labels.astype("Int64") if labels.dropna().str.fullmatch(r"\d{1,15}").all() else labels


class _LabelledTable(OpenTable):
    def write(self, contents: KinematicsContents, folder: Path) -> None:
        table = contents.values[self.key]
        labels = table["feature"].astype("string").fillna("")
        write_csv(table.assign(feature=labels), folder / self.files[0])

    def read(self, folder: Path, summary: Mapping[str, Any]) -> Any:
        table = super().read(folder, summary)
        if "robust" in table:
            table["robust"] = table["robust"].str.lower() == "true"
        return table.assign(feature=typed_labels(table["feature"]))


class Kinematics(Result[KinematicsContents]):
    """The features of a jet, with their speeds and their ejection dates.

    Attributes
    ----------
    summary
        What ``summary.json`` holds: the epochs, what was chosen, and the warnings.
    """

    summary: KinematicsSummary = field(repr=False)

    def __repr__(self) -> str:
        summary = self.summary
        return (
            f"<Kinematics of {summary['source']}: {summary['features']} features in "
            f"{len(summary['epochs'])} epochs>"
        )

    @property
    def features(self) -> pd.DataFrame:
        """What ``features.csv`` holds: a row for each feature, with the core as 0."""
        return self._contents.values["features"]

    @property
    def components(self) -> pd.DataFrame:
        """What ``components.csv`` holds: a row for each component of each epoch."""
        return self._contents.values["components"]


def _pages(contents: KinematicsContents) -> Iterator[Any]:
    from ehtclosure._workflows.kinematics.report import pages  # matplotlib is slow to load

    return pages(contents)


OUTPUTS = (
    _LabelledTable("features", ("feature", "robust", "motion"), ("epochs", "epoch", "speed")),
    _LabelledTable("components", ("feature", "date", "kind", "resolved"), ("epoch", "flux")),
)
KIND = Kind(
    name="kinematics",
    title="a jet's kinematics",
    version=1,
    outputs=lambda summary: OUTPUTS,
    pages=_pages,
    opened=lambda contents, _: Kinematics(contents.summary, contents),
    entries=("epochs",),
)
