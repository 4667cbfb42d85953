"""A spectrum's report. Importing this loads matplotlib."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from ehtclosure._plots.contours import ComponentOutline, Restored
from ehtclosure._plots.front import front_pages
from ehtclosure._plots.spectrum import index_page, trends_page
from ehtclosure._results.report import field_of, findings_of
from ehtclosure._workflows.spectrum.summary import SpectrumContents


def pages(contents: SpectrumContents) -> Iterator[Figure]:
    summary = contents.summary
    values = contents.values
    hertz = np.array(summary["frequencies"])
    findings = findings_of(contents, f"{len(hertz)} frequencies")
    image = restored_of(contents)
    listed = ", ".join(f"{each / 1e9:.3g}" for each in hertz)
    title = f"{summary['source']} at {listed} GHz, with the contours of the lowest"
    yield from front_pages(title, image, findings)

    is_curved = values.get("is_curved", np.zeros(values["index"].shape, bool))
    yield index_page(image, values["index"], values["index_std"], is_curved)

    law = values.get("power_law")
    angle = summary["power_law"]["angle"] if law else summary["jet_angle"]
    distances = values["offsets"] @ [np.cos(np.radians(angle)), np.sin(np.radians(angle))]
    yield trends_page(values["along_jet"], hertz, distances, angle, law)


def restored_of(contents: SpectrumContents) -> Restored:
    """Its contours start where the index does."""
    pixels = contents.values["restored"]
    lowest = pixels[np.isfinite(contents.values["index"])].min() / 2
    east, north = contents.summary["core"]
    core = ComponentOutline("core", east, north, 0, 0, 0)
    field = field_of(contents)
    return Restored(None, pixels, None, field, contents.beam, float(f"{lowest:.1g}"), [core])
