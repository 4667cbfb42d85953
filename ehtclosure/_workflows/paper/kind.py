"""The folder of a paper's figures and tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ehtclosure._results.contents import Contents
from ehtclosure._results.kinds import Kind
from ehtclosure._results.outputs import Output, OwnFiles
from ehtclosure._results.summary import Summary


class PaperSummary(Summary):
    """The summary of a paper's folder, which lists its `files`."""

    files: list[str]


def _outputs(summary: Mapping[str, Any]) -> list[Output]:
    return [OwnFiles("files", tuple(Path(name).name for name in summary["files"]))]


def _pages(contents: Contents) -> Iterator[Any]:
    return contents.values["pages"]()


KIND = Kind(
    name="paper", title="a paper's figures and tables", version=1, outputs=_outputs, pages=_pages
)
