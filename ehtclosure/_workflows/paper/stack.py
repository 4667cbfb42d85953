"""The mean of several epochs' maps, aligned on the core."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ehtclosure._core.components.maps import grid_for
from ehtclosure._core.sky.beam import Beam, round_beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._errors import InputError
from ehtclosure._plots.contours import FAINTEST_CONTOUR, Restored
from ehtclosure._plots.images import Field
from ehtclosure._workflows.kinematics.epochs import require_one_jet
from ehtclosure._workflows.kinematics.kind import Kinematics
from ehtclosure._workflows.options.beam import checked_beam
from ehtclosure._workflows.paper.inputs import Imaged, epochs_of, imaged, result_of
from ehtclosure._workflows.paper.maps import RestoredMap, common_beam


def stack(results: Any, beam: Any = None) -> RestoredMap:
    """The mean of several epochs in one beam, aligned on the core. Its `std` is their scatter.

    Parameters
    ----------
    results
        A list of what `restore` takes; or the folder of `kinematics`, which holds its epochs.
    beam
        As in `restore`. By default it is round, with the area of the epochs' median beam.
    """
    if isinstance(results, list | tuple):
        epochs = [*map(imaged, results)]
    else:
        result = result_of(results)
        epochs = epochs_of(result) if isinstance(result, Kinematics) else []
    if len(epochs) < 2:
        raise InputError(
            "a stack takes two or more results, or a kinematics folder that holds its epochs' fits"
        )
    require_one_jet([(f"result {k}", each.target) for k, each in enumerate(epochs, 1)])
    return _stacked(epochs, _beam_of(epochs, beam))


def _beam_of(epochs: list[Imaged], beam: Any) -> Beam:
    """One poor epoch must not blur all the others."""
    sizes = [each.beam.round.major for each in epochs if each.beam]
    if checked_beam(beam) not in (None, "round") or not sizes:
        return common_beam(epochs, beam)
    return round_beam(float(np.median(sizes)))


def _stacked(epochs: list[Imaged], beam: Beam) -> RestoredMap:
    """Each map is made twice, so that only one is held at a time."""
    corners = []
    for epoch in epochs:
        grid = epoch.restored(beam).grid
        corners += [*(grid.axes[:, [0, -1]].T - epoch.core)]
    lowest, highest = np.min(corners, axis=0), np.max(corners, axis=0)
    grid = grid_for(Grid(float(np.max(highest - lowest)), 1).moved((lowest + highest) / 2), beam)

    total, squares = np.zeros((2, grid.npix, grid.npix))
    levels = []
    for epoch in epochs:
        image = epoch.restored(beam)
        pixels = grid.sampled(image.pixels, image.grid.moved(-epoch.core))
        total += pixels
        squares += pixels**2
        levels.append(image.lowest)
    mean = total / len(epochs)
    scatter = np.sqrt(np.maximum(squares - total * mean, 0) / (len(epochs) - 1))
    # The noise of the epochs is independent, and averages down.
    level = max(np.linalg.norm(levels) / len(epochs), FAINTEST_CONTOUR * mean.max())
    image = Restored(None, mean, scatter, Field(grid.fov, grid.middle), beam, float(f"{level:.2g}"))
    dates = [each.target.date_entries()["mjd"] for each in epochs]
    origin = replace(
        epochs[0],
        target=replace(epochs[0].target, dates=(min(dates), float(np.mean(dates)))),
        core=np.zeros(2),
        is_measured=False,
        warnings=[*dict.fromkeys(text for each in epochs for text in each.warnings)],
        inputs=tuple(path for each in epochs for path in each.inputs),
    )
    return RestoredMap(image, origin)
