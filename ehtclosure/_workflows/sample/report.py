"""A posterior's pictures and its report. Importing this loads matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.images import regrid
from ehtclosure._plots.contours import DRAWS, Restored
from ehtclosure._plots.front import Findings, warning_count
from ehtclosure._plots.images import Field
from ehtclosure._plots.posterior import Frame, Pictures, draw_overview
from ehtclosure._plots.report import posterior_pages
from ehtclosure._plots.style import write_pages
from ehtclosure._results.contents import Contents
from ehtclosure._workflows.sample import text
from ehtclosure._workflows.sample.mode import Mode
from ehtclosure._workflows.sample.parts.base import Parts

_DRAWS_SHOWN = 8
_MOMENT_DRAWS = 300  # they give an error to 4 %


def write_pictures(parts: Parts, modes: Sequence[Mode], contents: Contents, folder: Path) -> None:
    main = modes[0]
    pictures = pictures_of(parts, modes, contents)
    draw_overview(folder / "posterior.png", pictures)
    pages = posterior_pages(
        pictures,
        restored_of(contents),
        _findings(contents),
        main.calibrated,
        residuals=np.concatenate(main.joined("residuals")),
        gains=main.gains,
        traces=main.scalars | {"log density": main.traces("statistics")["lp"]},
        of_parts=(page for part in parts for page in part.pages(contents)),
    )
    write_pages(folder / "report.pdf", pages)


def field_of(contents: Contents) -> Field:
    return Field.of(contents.grid.fov, contents.placement)


def frame_of(contents: Contents) -> Frame:
    target = contents.target
    title = f"{target.source}, MJD {target.mjd}, {contents.summary['settings']['method']}"
    return Frame(title, field_of(contents), contents.beam, contents.stokes["I"].mean)


def restored_of(contents: Contents) -> Restored:
    mean, _, draws = contents.stokes["I"]
    some = None if draws is None else draws.some(DRAWS).render()
    calibrated = contents.values.get("calibrated")
    rms = contents.summary.get("residual", {}).get("rms")
    return Restored.of(mean, some, field_of(contents), contents.beam, calibrated, rms)


def pictures_of(parts: Parts, modes: Sequence[Mode], contents: Contents) -> Pictures:
    _, *others = modes
    grid = contents.grid
    std = contents.stokes["I"].std
    draws = contents.draws["I"]
    assert std is not None

    def on_grid(pixels: Array, mode: Mode) -> Array:
        return regrid(pixels, mode.grid.fov, grid.npix, grid.fov)

    chain_means = {
        f"chain {chain}" + f", mode {number}" * bool(others): on_grid(mean, mode)
        for number, mode in enumerate(modes, 1)
        for chain, mean in zip(mode.chains, mode.chain_means, strict=True)
    }
    probabilities = [entry["probability"] for entry in contents.summary["modes"]]
    other_means = {
        f"Mode {k + 1}, probability {probabilities[k]:.2f}": on_grid(mode.moments[0], mode)
        for k, mode in enumerate(others, 1)
    }
    return Pictures(
        **vars(frame_of(contents)),
        std=std,
        half_resolution=draws.some(_MOMENT_DRAWS).moments(contents.resolution / grid.step / 2),
        draws=draws.some(_DRAWS_SHOWN).render(),
        chain_means=chain_means,
        other_means=other_means,
        doubtful=bool(contents.summary["warnings"]),
        panels=[panel for part in parts for panel in part.panels(contents)],
    )


def _findings(contents: Contents) -> Findings:
    summary = contents.summary
    warnings = summary["warnings"]
    state = "Converged" if summary["converged"] else "Not converged"
    return Findings(
        verdict=f"{state}, {warning_count(warnings)}",
        sound=summary["converged"] and not warnings,
        warnings=warnings,
        results=[("Quantity", "Median", "95 % interval"), *text.result_rows(contents)],
        notes=[f"data: {', '.join(summary['data'])}", *summary["notes"], *text.run_lines(summary)],
        details=contents.details,
    )
