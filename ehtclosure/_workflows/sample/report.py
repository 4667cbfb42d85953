"""A posterior's pictures and its report. Importing this loads matplotlib."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.draws import ENOUGH_DRAWS
from ehtclosure._core.sky.images import regrid
from ehtclosure._plots.contours import DRAWS, Restored
from ehtclosure._plots.posterior import Pictures
from ehtclosure._plots.report import posterior_pages
from ehtclosure._results.report import field_of, findings_of, frame_of
from ehtclosure._workflows.sample import text
from ehtclosure._workflows.sample.mode import Mode
from ehtclosure._workflows.sample.parts.choose import parts_in
from ehtclosure._workflows.sample.summary import PosteriorContents

_DRAWS_SHOWN = 8


def pages(contents: PosteriorContents) -> Iterator[Figure]:
    main = contents.values["modes"][0]
    summary = contents.summary
    state = "Converged" if summary["converged"] else "Not converged"
    findings = findings_of(contents, state, text.run_lines(summary))
    return posterior_pages(
        contents.values["pictures"],
        restored_of(contents),
        replace(findings, sound=findings.sound and summary["converged"]),
        main.calibrated,
        residuals=np.concatenate(main.joined("residuals")),
        gains=main.gains,
        traces=main.scalars | {"log density": main.traces("statistics")["lp"]},
        of_parts=(page for part in parts_in(summary) for page in part.pages(contents)),
    )


def restored_of(contents: PosteriorContents, beam: Beam | None = None) -> Restored:
    """By default with the fitted beam."""
    beam = beam or contents.beam
    mean, _, draws = contents.stokes["I"]
    some = None if draws is None else draws.some(DRAWS).render()
    calibrated = contents.values.get("calibrated")
    rms = contents.summary.get("residual", {}).get("rms")
    rms = rms and contents.beam.noise_in(beam, rms)
    return Restored.of(mean, some, field_of(contents), beam, calibrated, rms)


def pictures_of(contents: PosteriorContents) -> Pictures:
    _, *others = modes = contents.values["modes"]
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
        half_resolution=draws.some(ENOUGH_DRAWS).moments(contents.resolution / grid.step / 2),
        draws=draws.some(_DRAWS_SHOWN).render(),
        chain_means=chain_means,
        other_means=other_means,
        doubtful=bool(contents.summary["warnings"]),
        panels=[panel for part in parts_in(contents.summary) for panel in part.panels(contents)],
    )
