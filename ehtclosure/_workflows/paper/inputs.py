"""What each kind of result has to be restored, whether it is fresh or stored."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Target
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.placement import Placement, conventional_centre, ring_in
from ehtclosure._errors import InputError
from ehtclosure._io.content import decode, read_bytes
from ehtclosure._io.fits_image import read_grid, read_pixels, read_record, read_target
from ehtclosure._plots.contours import Restored
from ehtclosure._plots.images import Field
from ehtclosure._results import migration
from ehtclosure._results.folder import Result, read_folder
from ehtclosure._results.kinds import SUMMARY
from ehtclosure._results.outputs import opened
from ehtclosure._workflows.compare.images import Comparison
from ehtclosure._workflows.compare.kind import IMAGES, POSTERIORS
from ehtclosure._workflows.compare.posteriors import PosteriorComparison
from ehtclosure._workflows.fit import report as of_fit
from ehtclosure._workflows.fit.kind import ComponentFit
from ehtclosure._workflows.image.result import ImageResult
from ehtclosure._workflows.sample import report as of_posterior
from ehtclosure._workflows.sample.result import Posterior

_PIXELS_PER_RESOLUTION = 4.0  # of a quick image that has recorded neither resolution nor beam


@dataclass(frozen=True, eq=False)
class Imaged:
    """A result with an image.

    Attributes
    ----------
    beam
        The fitted one. Quick images before release 0.5 did not record it.
    restored
        Gives its map in any beam.
    core
        North and east in that map: of a fit's core, of a ring's centre or of the brightest part.
    inputs
        The files that it came from.
    """

    target: Target
    resolution: float
    beam: Beam | None
    restored: Callable[[Beam], Restored]
    core: Array
    is_ring: bool
    is_measured: bool
    warnings: Sequence[str]
    inputs: tuple[Path, ...]


def result_of(given: Any) -> Any:
    """A folder or a file is opened. A stored comparison gives the `Imaged` of each method."""
    if not isinstance(given, str | os.PathLike):
        return given
    path = Path(given).expanduser()
    if path.is_file():
        return opened(path, _stored_image)
    if not path.is_dir():
        raise InputError(f"{given} does not exist")
    summary = opened(path / SUMMARY, lambda file: dict(json.loads(decode(read_bytes(file)))))
    kind = migration.kind_name(summary)
    if kind == POSTERIORS.name:
        return {name: imaged(path / name) for name in POSTERIORS.inner}
    if kind == IMAGES.name:
        return {name: imaged(path / f"{Path(name).name}.fits") for name in summary["methods"]}
    return read_folder(path)


def images_compared(result: Any) -> Mapping[str, Imaged]:
    """Of each method; or none, if this is no comparison."""
    if isinstance(result, Comparison):
        result = result.images
    elif isinstance(result, PosteriorComparison):
        result = {name: getattr(result, name) for name in POSTERIORS.inner}
    return {name: imaged(each) for name, each in result.items()} if isinstance(result, dict) else {}


def imaged(given: Any) -> Imaged:
    result = result_of(given)
    if isinstance(result, Imaged):
        return result
    if isinstance(result, Posterior | ComponentFit):
        return _of_result(result)
    if isinstance(result, ImageResult):
        observed = result._scene.observed
        made = _of_pixels(result.pixels, result._scene.grid, result._placement, observed.resolution)
        return made(
            target=observed.target,
            beam=observed.beam,
            restored=result._restored,
            warnings=result._warnings,
            inputs=observed.inputs,
        )
    name = given if isinstance(given, str | os.PathLike) else f"a {type(given).__name__}"
    raise InputError(f"{name} has no single image; give a posterior, a fit or a quick image")


def _of_result(result: Result) -> Imaged:
    contents = result._contents
    shared = {"target": contents.target, "beam": contents.beam, "inputs": contents.inputs}
    shared["warnings"] = contents.summary.get("warnings", ())
    if isinstance(result, Posterior):
        mean = contents.stokes["I"].mean
        made = _of_pixels(mean, contents.grid, contents.placement, contents.resolution)
        return made(restored=partial(of_posterior.restored_of, contents), **shared)
    return Imaged(
        resolution=contents.resolution,
        restored=partial(of_fit.restored_of, contents),
        core=np.array(contents.summary["core"][::-1]),
        is_ring="diameter" in contents.values["components"],
        is_measured=contents.placement.measured,
        **shared,
    )


def _of_pixels(
    pixels: Array, grid: Grid, placement: Placement | None, resolution: float
) -> Callable[..., Imaged]:
    """`Imaged`, with what an image says of itself filled in."""
    placement = placement or Placement()
    return partial(
        Imaged,
        resolution=resolution,
        core=conventional_centre(pixels, grid.fov, resolution) + placement.middle,
        is_ring=ring_in(pixels, resolution / grid.step) is not None,
        is_measured=placement.measured,
    )


def _stored_image(path: Path) -> Imaged:
    try:
        record = read_record(path)
    except (OSError, KeyError):
        record = {}
    if "gain_prior" not in record:
        raise InputError("it is not a quick image of ours; give that, or a result's folder")
    pixels, grid = read_pixels(path), read_grid(path)
    placement = migration.placement(record)
    field = Field.of(grid.fov, placement)
    beam = Beam(**record["beam"]) if "beam" in record else None
    resolution = record.get("resolution", _PIXELS_PER_RESOLUTION * grid.step)
    return _of_pixels(pixels, grid, placement, resolution)(
        target=read_target(path),
        beam=beam,
        restored=lambda beam: Restored.of(pixels, None, field, beam, None, record.get("noise")),
        warnings=record.get("warnings", ()),
        inputs=(path,),
    )


def epochs_of(kinematics: Result) -> list[Imaged]:
    """The fits within its folder, with the cores that it used; or none, if it lacks any."""
    folder = kinematics._contents.folder
    entries = kinematics.summary["epochs"]
    if not (folder and all("fit" in each and (folder / each["fit"]).is_dir() for each in entries)):
        return []
    return [
        replace(imaged(folder / each["fit"]), core=np.array(each["core"][::-1]), warnings=())
        for each in entries
    ]
