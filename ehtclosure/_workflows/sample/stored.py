"""Reading the folder of a posterior, of a fit of components, or of a spectrum."""

from __future__ import annotations

import json
import shutil
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from ehtclosure._core.data.sites import unresolving
from ehtclosure._core.gains.table import self_calibrated
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.placement import Placement
from ehtclosure._errors import InputError
from ehtclosure._io.content import decode, read_bytes
from ehtclosure._io.fits_image import read_header, read_pixels, read_record
from ehtclosure._results.contents import Contents, Images
from ehtclosure._results.outputs import Output, files_of, mean_file, opened
from ehtclosure._workflows.data.observed import cut, load_averaged
from ehtclosure._workflows.options.data import DataOptions
from ehtclosure._workflows.sample.mode import MOST_MODELS
from ehtclosure._workflows.sample.parts import choose
from ehtclosure._workflows.sample.products import FORMAT_VERSION
from ehtclosure._workflows.spectrum import files as spectrum_files

# Each kind of folder, and the entries that its summary must have besides the common ones.
_KINDS = {
    "posterior": {"modes"},
    "components": {"core"},
    "spectrum": {"core", "frequencies", "position"},
}


def outputs_in(summary: dict[str, Any]) -> Sequence[Output]:
    if summary["kind"] == "components":
        return choose.FIT_OUTPUTS
    if summary["kind"] == "spectrum":
        return spectrum_files.outputs_in(summary)
    return choose.parts_in(summary).outputs


def files_in(summary: dict[str, Any]) -> tuple[str, ...]:
    """Those that the result with this summary calls its own."""
    if summary["kind"] != "posterior":
        return files_of(outputs_in(summary))
    of_other_modes = map(mean_file, range(1, len(summary["modes"])))
    return *choose.parts_in(summary).files, *of_other_modes


def read_folder(folder: Path) -> list[Contents]:
    """One for each mode. All is read at once, so a later run there cannot mix two results."""
    summary, grid, resolution, placement = opened(folder / "summary.json", _read_summary)
    values = {output.key: output.read(folder, grid) for output in outputs_in(summary)}
    target, beam = opened(folder / "restored.fits", read_header)
    paths = (folder.absolute() / name for name in files_in(summary))
    main = Contents(
        summary=summary,
        target=replace(target, source=summary["source"]),
        beam=beam,
        grid=grid,
        placement=placement,
        resolution=resolution,
        values={key: value for key, value in values.items() if value is not None},
        inputs=tuple(path for path in paths if path.exists()),
        write=partial(_copy, folder.absolute()),
    )
    others = summary.get("modes", [])[1:]
    return [main, *(opened(folder / entry["mean"], _read_mode, entry, main) for entry in others)]


def _read_mode(path: Path, entry: dict[str, Any], main: Contents) -> Contents:
    """Of a further mode, a folder keeps only the mean and an entry of ``modes``."""
    mean = read_pixels(path)
    return replace(
        main,
        summary={name: main.summary[name] for name in ("source", "converged")} | entry,
        grid=Grid(3.6e9 * fits.getval(path, "CDELT2") * len(mean), len(mean)),
        placement=Placement.in_record(read_record(path)),
        values={"I": Images(mean)},
    )


def with_data(contents: Contents, observations: Any, folder: Path) -> Contents:
    """With the data prepared as they were for sampling, and self-calibrated on the mean."""
    summary = contents.summary
    fov = contents.grid.fov
    given = {name: summary["settings"].get(name) for name in DataOptions.meanings()}
    options = DataOptions.parse(given)
    whole = cut(load_averaged(observations, options), options.snrcut)
    data = whole.for_field(fov / 2, options).data

    stations = summary["chosen"]["stations"]
    same_array = set(np.array(data.stations)[data.observing]) == set(stations)
    resolutions = whole.resolution, data.resolution
    if not same_array or not np.isclose(resolutions, contents.resolution, rtol=1e-3).any():
        raise InputError(
            f"these are not the data of {folder}, which are {', '.join(summary['data'])}"
        )

    fraction = np.array([stations.get(name, {"noise": 0})["noise"] for name in data.stations])
    data = replace(data, sigma=StationNoise(fraction, summary["chosen"]["noise_floor"]).sigma(data))
    extended = summary["extended_flux"]["median"] * unresolving(data, fov)
    draws = contents.draws["I"].some(MOST_MODELS).render().astype(float)
    models = np.array([*map(contents.grid.operator(data).forward, draws)]) + extended
    values = contents.values | {"calibrated": self_calibrated(data, None, models)}
    return replace(contents, values=values)


def _copy(source: Path, contents: Contents, folder: Path) -> None:
    if opened(source / "summary.json", _read_summary)[0] != contents.summary:
        raise InputError(f"{source} has changed since it was loaded")
    for path in contents.inputs:
        shutil.copyfile(path, folder / path.name)


def _read_summary(path: Path) -> tuple[dict[str, Any], Grid, float, Placement | None]:
    summary = json.loads(decode(read_bytes(path)))
    kind = summary.get("kind") if isinstance(summary, dict) else None
    if kind == "posterior comparison":
        raise InputError("this compares two posteriors; load its folder closure or marginal")
    if kind not in [*_KINDS]:
        raise InputError("this is not the summary of a posterior, a fit or a spectrum")
    if summary["version"] > FORMAT_VERSION:
        raise InputError("it was written by a newer ehtclosure; upgrade to open it")
    needed = {"source", "data", "settings", "converged", "warnings"}
    if missing := (needed | _KINDS[str(kind)]) - summary.keys():
        raise InputError(f"it lacks {', '.join(sorted(missing))}")
    means = [each["mean"] for each in summary.get("modes", [])]
    if means != [*map(mean_file, range(len(means)))]:
        raise InputError("its modes name files that are not a posterior's")
    chosen = summary["chosen"]
    grid = Grid(float(chosen["fov"]), int(chosen["npix"]))
    resolution = chosen.get("resolution") or chosen["beam"]  # the oldest folders have that name
    return summary, grid, float(resolution), Placement.in_record(summary)
