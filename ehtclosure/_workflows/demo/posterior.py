"""The posterior of a simulated ring, beside the truth."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.images import align, regrid
from ehtclosure._io.fits_image import write_image
from ehtclosure._io.guard import files_named
from ehtclosure._plots.posterior import draw_overview
from ehtclosure._results.kinds import files_of
from ehtclosure._results.ownership import DEMO_FILES, ResultGuard
from ehtclosure._workflows.data.observed import cut, prepared
from ehtclosure._workflows.sample.kind import outputs_for
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.sample.parts import choose
from ehtclosure._workflows.sample.report import pictures_of
from ehtclosure._workflows.sample.result import Posterior
from ehtclosure._workflows.sample.run import checked_folder, sample_observed

_FOV = 128.0


def demo(output: Path, given: dict[str, Any], *, overwrite: bool, **running: Any) -> Posterior:
    settings = SampleSettings.parse(given)
    guard = ResultGuard(overwrite, files_named(given), kind="posterior")
    parts = choose.parts_for(settings)
    folder = checked_folder(output, (*files_of(outputs_for(parts)), *DEMO_FILES), guard)
    assert folder is not None
    truth, band = simulate.demo_observation(128, _FOV, 0.6)
    observed = cut(prepared([band], settings, parts.feeds(settings)), settings.snrcut, guard.inputs)
    posterior = sample_observed(observed, settings, folder, overwrite=overwrite, **running)
    grid = posterior._contents.grid
    truth = align(regrid(truth, _FOV, grid.npix, grid.fov), posterior._contents.stokes["I"].mean)
    with guard.staged(folder) as scratch:
        write_image(scratch / "truth.fits", truth, grid.fov, observed.target, {})
        draw_overview(scratch / "demo.png", pictures_of(posterior._contents), truth)
    return posterior
