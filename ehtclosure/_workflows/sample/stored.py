"""A posterior from the contents of its folder."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ehtclosure._core.data.sites import unresolving
from ehtclosure._core.gains.table import self_calibrated
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.sky.draws import ENOUGH_DRAWS
from ehtclosure._errors import InputError
from ehtclosure._io.fits_image import read_grid, read_pixels, read_record
from ehtclosure._results import migration
from ehtclosure._results.contents import Contents, Images
from ehtclosure._results.folder import with_maps
from ehtclosure._results.outputs import opened
from ehtclosure._workflows.data.observed import cut, load_averaged
from ehtclosure._workflows.options.data import DataOptions
from ehtclosure._workflows.sample.result import Posterior
from ehtclosure._workflows.sample.summary import PosteriorContents


def posterior_from(stored: Contents, observations: Any) -> Posterior:
    main, folder = with_maps(stored), stored.folder
    assert folder
    entries = main.summary["modes"][1:]
    others = [opened(folder / entry["mean"], _read_mode, entry, main) for entry in entries]
    if observations is not None and "calibrated" not in main.values:
        main = _with_data(main, observations, folder)
    return Posterior(main.summary, main, tuple(Posterior(each.summary, each) for each in others))


def _read_mode(path: Path, entry: dict[str, Any], main: PosteriorContents) -> PosteriorContents:
    """Of a further mode, a folder keeps only the mean and an entry of ``modes``."""
    mean = read_pixels(path)
    shared: Any = {"source": main.summary["source"], "converged": main.summary["converged"]}
    return replace(
        main,
        summary=shared | entry,
        grid=read_grid(path),
        placement=migration.placement(read_record(path)),
        values={"I": Images(mean)},
    )


def _with_data(contents: PosteriorContents, observations: Any, folder: Path) -> PosteriorContents:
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
    draws = contents.draws["I"].some(ENOUGH_DRAWS).render().astype(float)
    models = np.array([*map(contents.grid.operator(data).forward, draws)]) + extended
    values = contents.values | {"calibrated": self_calibrated(data, None, models)}
    return replace(contents, values=values)
