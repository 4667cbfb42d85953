"""The folders of the two kinds of comparison."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ehtclosure._results.contents import Contents
from ehtclosure._results.kinds import Kind
from ehtclosure._results.outputs import Output, OwnFiles, Table


def _of_images(summary: Mapping[str, Any]) -> list[Output]:
    images = tuple(f"{Path(name).name}.fits" for name in summary["methods"])
    return [OwnFiles("images", images), Table("gains", (), ())]


def _pages(contents: Contents) -> Iterator[Any]:
    return contents.values["pages"]()


IMAGES = Kind(
    name="comparison", title="a comparison of images", version=1, outputs=_of_images, pages=_pages
)
POSTERIORS = Kind(
    name="posterior comparison",
    title="a comparison of posteriors",
    version=2,
    outputs=lambda summary: [OwnFiles("images", ("difference.fits", "difference.png"))],
    pages=_pages,
    inner=("closure", "marginal"),
)
