"""The report of a quick image."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from ehtclosure._core.sky.beam import Beam
from ehtclosure._io.prior_file import describe_prior
from ehtclosure._plots.contours import Restored
from ehtclosure._plots.front import Findings, warning_count
from ehtclosure._plots.images import Field
from ehtclosure._plots.report import image_pages
from ehtclosure._plots.style import write_pages

if TYPE_CHECKING:
    from ehtclosure._workflows.imaging.result import ImageResult


def image_field(result: ImageResult) -> Field:
    return Field.of(result._scene.grid.fov, result._placement)


def restored_image(result: ImageResult) -> Restored:
    scene = result._scene
    beam = Beam.fitted(scene.data)
    return Restored.of(result.pixels, None, image_field(result), beam, result._calibrated)


def write_report(path: Path, title: str, result: ImageResult) -> None:
    observed, prior = result._scene.observed, result.gain_prior
    calibration = (
        f"gain prior: {describe_prior(prior)}"
        if prior
        else "this method solves no gains, so the plots show the data self-calibrated on the image"
    )
    findings = Findings(
        verdict=f"No error bars: one image, {warning_count(result._warnings)}",
        sound=not result._warnings,
        warnings=result._warnings,
        results=[
            ("Quantity", "Value"),
            ("compact flux", f"{result.pixels.sum():.3g} Jy"),
            ("field", "{npix} pixels over {fov:g} µas".format(**result.settings)),
            ("nominal resolution", f"{observed.resolution:.4g} µas"),
            *((f"χ²/dof, {name}", f"{value:.2f}") for name, value in result.chi2.items()),
        ],
        notes=[f"data: {', '.join(b.name for b in observed.bands)}", *result.notes, calibration],
        details={},
    )
    image = restored_image(result)
    write_pages(path, image_pages(title, image, findings, result._calibrated, result.gains))
