"""The folders of the two kinds of comparison, which write their files themselves."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ehtclosure._results.kinds import Kind
from ehtclosure._results.outputs import Output


def _of_images(summary: Mapping[str, Any]) -> list[Output]:
    images = (f"{Path(name).name}.fits" for name in summary["methods"])
    return [Output("images", (*images, "gains.csv"))]


IMAGES = Kind(name="comparison", title="a comparison of images", version=1, outputs=_of_images)
POSTERIORS = Kind(
    name="posterior comparison",
    title="a comparison of posteriors",
    version=2,
    outputs=lambda summary: [Output("difference", ("difference.fits", "difference.png"))],
    inner=("closure", "marginal"),
)
