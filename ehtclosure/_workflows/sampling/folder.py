"""The files of a posterior."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.images import regrid
from ehtclosure._io.chains_file import write_chains
from ehtclosure._io.fits_image import write_image, write_movie, write_restored
from ehtclosure._io.guard import Guard
from ehtclosure._io.output import to_json, write_csv
from ehtclosure._io.visibilities_file import write_visibilities
from ehtclosure._plots.contours import DRAWS, Restored
from ehtclosure._plots.front import Findings, warning_count
from ehtclosure._plots.images import Field
from ehtclosure._plots.movie import draw_movie
from ehtclosure._plots.polarisation import PolarisedPictures, Ticks
from ehtclosure._plots.posterior import Pictures, draw_overview
from ehtclosure._plots.report import posterior_pages
from ehtclosure._plots.style import write_pages
from ehtclosure._workflows.sampling import text
from ehtclosure._workflows.sampling.mode import Mode
from ehtclosure._workflows.sampling.polarisation import Polarisation
from ehtclosure._workflows.sampling.stored import Stored
from ehtclosure._workflows.sampling.summary import (
    POLARISED_FILES,
    VARIABLE_FILES,
    mean_file,
    optional_files,
    stokes_file,
)

_MOST_DRAWS, _MOST_CUBE_VALUES = 1000, 25_000_000
_DRAWS_SHOWN = 8


def write_folder(
    folder: Path, write: Callable[[Path], None], summary: dict[str, Any], guard: Guard
) -> None:
    """`write` fills a scratch folder. Files that only an earlier posterior had are then removed."""
    earlier = _summary_in(folder)
    replaced = optional_files(earlier) - optional_files(summary)
    with guard.staged(folder) as scratch:
        write(scratch)
        if earlier and not (scratch / "visibilities.nc").exists():  # a copy of an older folder
            replaced.add("visibilities.nc")
    for path in (
        *folder.glob("mode-*.fits"),
        *(folder / name for name in (*POLARISED_FILES, *VARIABLE_FILES, "visibilities.nc")),
    ):
        if path.name in replaced and not guard.is_input(path):
            path.unlink(missing_ok=True)


def _summary_in(folder: Path) -> Any:
    try:
        return json.loads((folder / "summary.json").read_bytes())
    except (OSError, ValueError):
        return None


def write_files(scratch: Path, main: Mode, others: Sequence[Mode], summary: dict[str, Any]) -> None:
    keys = (
        "kind",
        "data",
        "settings",
        "chosen",
        "converged",
        "chi2",
        "position",
        "notes",
        "warnings",
    )
    record = {key: summary[key] for key in keys}
    count = int(np.clip(_MOST_CUBE_VALUES // main.grid.npix**2, 100, _MOST_DRAWS))
    where = main.grid.fov, main.observed.target, record
    for stokes, draws in main.stokes.items():
        images = *main.stokes_moments[stokes], draws.some(count).render()
        for kind, pixels in zip(("mean", "std", "draws"), images, strict=True):
            write_image(scratch / stokes_file(kind, stokes), pixels, *where, stokes=stokes)
    if main.polarisation:
        write_csv(main.polarisation.leakage, scratch / "leakage.csv")
    for number, other in enumerate(others, 1):
        own = record | {"position": asdict(other.placement)}
        path = scratch / mean_file(number)
        write_image(path, other.moments[0], other.grid.fov, main.observed.target, own)
    write_restored(scratch / "restored.fits", main.moments[0], *where, main.beam)
    write_csv(main.gains, scratch / "gains.csv")
    (scratch / "summary.json").write_text(to_json(summary) + "\n")
    scalars, statistics = (
        {name: records[name] for name in records.dtype.names or ()}
        for records in map(main.column, ("scalars", "statistics"))
    )
    places, pixels = main.bright
    north, east = (((main.grid.npix - 1) / 2 - places) * main.grid.step + main.placement.middle).T
    where_bright = {"row": places[:, 0], "column": places[:, 1], "north": north, "east": east}
    write_chains(
        scratch / "chains.nc", list(main.chains), scalars, where_bright, pixels, statistics
    )
    write_visibilities(scratch / "visibilities.nc", main.calibrated)
    pictures = pictures_of(main, others, summary)
    draw_overview(scratch / "posterior.png", pictures)
    if main.settings.variable:
        movie, curve = main.movie, main.movie.light_curve()
        write_csv(curve, scratch / "light_curve.csv")
        write_movie(scratch / "movie.fits", movie.frames, movie.times, *where)
        draw_movie(scratch / "movie.gif", pictures, *movie.frames, curve)
    traces = scalars | {"log density": statistics["lp"]}
    residuals = np.concatenate(main.joined("residuals"))
    front = restored_of(main), findings_of(summary)
    pages = posterior_pages(pictures, *front, main.calibrated, residuals, main.gains, traces)
    write_pages(scratch / "report.pdf", pages)


def field_of(held: Mode | Stored) -> Field:
    return Field.of(held.grid.fov, held.placement)


def restored_of(held: Mode | Stored) -> Restored:
    draws = held.stokes["I"].some(DRAWS).render() if held.stokes else None
    mean = held.stokes_moments["I"][0]
    return Restored.of(mean, draws, field_of(held), held.beam, held.calibrated)


def findings_of(summary: dict[str, Any]) -> Findings:
    converged, warnings = summary["converged"], summary["warnings"]
    state = "Converged" if converged else "Not converged"
    return Findings(
        verdict=f"{state}, {warning_count(warnings)}",
        sound=converged and not warnings,
        warnings=warnings,
        results=[("Quantity", "Median", "95 % interval"), *text.result_rows(summary)],
        notes=[f"data: {', '.join(summary['data'])}", *summary["notes"], *text.run_lines(summary)],
        details={"Widths of each station's errors": text.station_rows(summary)},
    )


def pictures_of(main: Mode, others: Sequence[Mode], summary: dict[str, Any]) -> Pictures:
    target, parts = main.observed.target, (main, *others)

    def on_grid(pixels: Array, part: Mode) -> Array:
        return regrid(pixels, part.grid.fov, main.grid.npix, main.grid.fov)

    chain_means = {
        f"chain {number}" + f", mode {k}" * bool(others): on_grid(mean, part)
        for k, part in enumerate(parts, 1)
        for number, mean in zip(part.chains, part.chain_means, strict=True)
    }
    return Pictures(
        title=f"{target.source}, MJD {target.mjd}, {summary['settings']['method']}",
        field=field_of(main),
        beam=main.beam,
        mean=main.moments[0],
        std=main.moments[1],
        half_resolution=main.draws.moments(main.resolution_in_pixels / 2),
        draws=main.some(_DRAWS_SHOWN).render(),
        chain_means=chain_means,
        other_means={
            f"Mode {k}, probability {each['probability']:.2f}": on_grid(part.moments[0], part)
            for k, (part, each) in enumerate(zip(others, summary["modes"][1:], strict=False), 2)
        },
        doubtful=bool(summary["warnings"]),
        polarised=_polarised_pictures(main.polarisation) if main.polarisation else None,
    )


def _polarised_pictures(found: Polarisation) -> PolarisedPictures:
    drawn = found.drawn
    return PolarisedPictures(
        ticks=Ticks.of(found.stokes, found.observed.resolution),
        leakage=found.leakage,
        uv_distance=found.observed.data.uv_distance,
        measured=drawn.measured[:, :, [0, 1], [1, 0]],
        expected=drawn.expected[:, :, [0, 1], [1, 0]],
        sigma=drawn.variance.swapaxes(1, 2) ** 0.5,
        traces=found.trace_residuals,
    )
