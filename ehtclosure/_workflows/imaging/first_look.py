"""The field, the start and the compact flux, from one short search of the kind ``sample`` makes.

The search depends on the data and the phase prior alone. So the settings that it fills in, given
back, make the same image, and all the runs of a survey share one search.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import digest
from ehtclosure._core.posterior.search import Effort, Find
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import overlap_matrix
from ehtclosure._core.sky.layout import Layout, fitted_layout
from ehtclosure._workflows.executors import in_this_thread
from ehtclosure._workflows.observed import Observed
from ehtclosure._workflows.progress import silent
from ehtclosure._workflows.sampling.jobs import Runner
from ehtclosure._workflows.sampling.problem import Priors
from ehtclosure._workflows.sampling.scouting import look_blindly
from ehtclosure._workflows.sampling.settings import SampleSettings

_EFFORT = Effort(steps=110, cooling=9, learning=3, pulls=48)
_FEWEST_PIXELS, _MOST_PIXELS, _COARSENING = 64, 192, 1.5

_last: dict[tuple[str, str], tuple[Layout, Find]] = {}


@dataclass(frozen=True, eq=False)
class FirstLook:
    grid: Grid
    pixels: Array


def first_look(
    observed: Observed, gain_phase: str, fov: float | None, npix: int | None
) -> FirstLook:
    priors = Priors(observed, SampleSettings(gain_phase=gain_phase))
    key = digest(observed.bands), gain_phase
    if key not in _last:
        with threadpool_limits(1):
            layout, (find, *_) = look_blindly(priors, 1, _EFFORT, Runner(in_this_thread, 0), silent)
        _last.clear()
        _last[key] = layout, find
    layout, find = _last[key]
    profiles, centred = layout.profiles(find.share, observed.beam), not priors.pinned
    grid = fitted_layout(profiles, observed.beam, fov, npix, centred).mesh.grid
    if npix is None:
        npix = int(np.clip(16 * round(grid.npix / _COARSENING / 16), _FEWEST_PIXELS, _MOST_PIXELS))
    fitted = fitted_layout(profiles, observed.beam, grid.fov, npix, centred)
    old, new = layout.mesh, fitted.mesh.grid
    down, across = (
        overlap_matrix(old.grid.npix, old.grid.fov, new.npix, new.fov, -shift) @ axis.spread
        for axis, shift in zip((old.rows, old.columns), fitted.centre, strict=True)
    )
    return FirstLook(new, find.flux * down @ find.share @ across.T)
