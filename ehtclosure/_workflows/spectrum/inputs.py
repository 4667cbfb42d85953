"""What a spectrum takes: posteriors, their folders, or data that are sampled first."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Band, digest
from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.gains.flux_scale import SCALE_ERROR
from ehtclosure._core.sky.draws import ENOUGH_DRAWS
from ehtclosure._core.spectrum.frequency import Frequency, log_flux_scatter
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._errors import InputError
from ehtclosure._io.load import load_bands
from ehtclosure._results.contents import MapContents
from ehtclosure._results.folder import read_folder
from ehtclosure._workflows.running.progress import Progress
from ehtclosure._workflows.sample.result import Posterior
from ehtclosure._workflows.sample.run import sample
from ehtclosure._workflows.sample.summary import PosteriorContents
from ehtclosure._workflows.spectrum.checks import Described, gigahertz, require_comparable

SAMPLED = "posteriors"  # the folder, within the output, for those that we sample
# A Gaussian whose FWHM is this share of a baseline's fringe keeps 40 % of its flux there.
_RESOLVED_OUT = 0.5
# The oldest folders keep no data, so these two stand in for them.
_DEPTH_OF_CHAINS = 300  # the peak over the noise that the chains' floors give
_USUAL_BASELINE_RATIO = 36  # the VLBA's longest over its shortest


def posteriors_of(
    inputs: list[Any], output: Path | None, progress: Progress, running: dict[str, Any]
) -> list[PosteriorContents]:
    """In the order given. All inputs are checked before any is sampled."""
    opened = [_opened(each, number) for number, each in enumerate(inputs, 1)]
    require_comparable([_described(each) for each in opened])
    return [
        each if isinstance(each, MapContents) else _sampled(given, each, output, progress, running)
        for given, each in zip(inputs, opened, strict=True)
    ]


def is_folder(given: Any) -> bool:
    return isinstance(given, str | os.PathLike) and Path(given).expanduser().is_dir()


def frequencies_of(
    posteriors: list[PosteriorContents], errors: list[float | None], rng: np.random.Generator
) -> list[Frequency]:
    """With equally many draws of each, and with these `errors` of their flux scales."""
    cubes = [each.draws["I"].cube() for each in posteriors]
    count = min(ENOUGH_DRAWS, *map(len, cubes))
    # Runs with one seed share their random numbers, so the draws are paired at random.
    return [
        _frequency(contents, [cube[k] for k in rng.permutation(len(cube))[:count]], error, rng)
        for contents, cube, error in zip(posteriors, cubes, errors, strict=True)
    ]


def scale_error(contents: PosteriorContents, given: float | None) -> float:
    """Draws of earlier releases, and those of a fixed flux, hold none. They get the usual one."""
    if given is not None:
        return given
    if contents.summary["settings"].get("flux_scale_error") == 0:
        return 0.0
    return contents.summary["chosen"].get("flux_scale_error") or SCALE_ERROR


def _frequency(
    contents: PosteriorContents, images: list[Array], error: float | None, rng: np.random.Generator
) -> Frequency:
    summary = contents.summary
    logs = log_flux_scatter(images)
    more = scale_error(contents, error) ** 2 - summary["chosen"].get("flux_scale_error", 0) ** 2
    if more >= 0:
        logs += more**0.5 * rng.standard_normal(len(logs))
    else:
        logs *= np.sqrt(max(1 + more / logs.var(), 0))

    if calibrated := contents.values.get("calibrated"):
        data = calibrated.data.select(between_sites(calibrated.data))
        largest_scale = _RESOLVED_OUT / data.uv_distance.min() / MICROARCSECOND
        noise = data.map_noise
    else:
        largest_scale = _RESOLVED_OUT * _USUAL_BASELINE_RATIO * contents.resolution
        peak = contents.beam.restore(contents.stokes["I"].mean, contents.grid.step).max()
        noise = peak / _DEPTH_OF_CHAINS
    middle = contents.placement.middle if contents.placement else (0.0, 0.0)
    return Frequency(
        hertz=contents.target.frequency,
        images=images,
        scale=np.exp(logs),
        grid=contents.grid.moved(middle),
        resolution=contents.resolution,
        beam=contents.beam,
        noise=float(summary.get("residual", {}).get("rms", noise)),
        largest_scale=float(largest_scale),
    )


def _opened(given: Any, number: int) -> PosteriorContents | list[Band]:
    if isinstance(given, Posterior):
        return given._whole
    if is_folder(given):
        contents = read_folder(Path(given).expanduser())._contents
        if contents.summary["kind"] != "posterior":
            raise InputError(f"{given} is not a posterior; give one that ehtclosure sample wrote")
        return contents
    if hasattr(given, "summary"):
        raise InputError(f"input {number} is a {type(given).__name__}, and not a Posterior")
    return load_bands(given)


def _described(opened: PosteriorContents | list[Band]) -> Described:
    if isinstance(opened, MapContents):
        return Described(opened.target, opened.resolution)
    return Described(opened[0].target, min(band.data.resolution for band in opened))


def _sampled(
    given: Any, bands: list[Band], output: Path | None, progress: Progress, running: dict[str, Any]
) -> PosteriorContents:
    """Its folder's name changes with the data, so a finished one is never stale."""
    name = gigahertz(bands[0].target)
    folder = output and output / SAMPLED / f"{name.replace(' ', '')}-{digest(bands)[:8]}"
    if folder and (folder / "summary.json").exists():
        return read_folder(folder)._contents
    posterior = sample(
        given,
        folder,
        overwrite=True,
        progress=lambda text: progress(f"{name}: {text}"),
        **running,
    )
    return read_folder(folder)._contents if folder else posterior._whole
