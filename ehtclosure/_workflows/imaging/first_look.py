"""The field, the start and the compact flux, from a few short searches like ``sample``'s.

The searches depend on the data and the phase prior alone, unless the field is wider than they
reach. So the settings that they fill in, given back, make the same image, and all the runs of a
survey share them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import digest
from ehtclosure._core.data.sites import typical_resolution
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.posterior.search import DECISIVE, Effort, Find
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import blur, overlap
from ehtclosure._core.sky.layout import (
    Layout,
    blind_reach,
    field_around,
    finest_spacing,
    pixels_across,
    source_box,
)
from ehtclosure._workflows.executors import in_this_thread
from ehtclosure._workflows.observed import Observed
from ehtclosure._workflows.progress import silent
from ehtclosure._workflows.sampling.jobs import Runner
from ehtclosure._workflows.sampling.problem import Priors
from ehtclosure._workflows.sampling.scouting import (
    Look,
    look_blindly,
    look_on,
    middle_of_field,
    overview,
)
from ehtclosure._workflows.sampling.settings import SampleSettings
from ehtclosure._workflows.settings import Settings

_EFFORT = Effort(steps=110, cooling=9, learning=3, pulls=48)
_MOST_STARTS = 5  # each takes about as long as the rest of the image
_SAME_IMAGE = 0.93  # overlap; short searches of one mode reach 0.95 to 0.99
# Across the source. Pixels may be coarser than the mesh's finest spacing by this factor.
_FEWEST_PIXELS, _MOST_PIXELS, _COARSENING = 64, 192, 1.5

_last: dict[tuple[str, str], dict[float | None, Searches]] = {}


@dataclass(frozen=True, eq=False)
class Searches:
    """The best search, and what the others say of it.

    Attributes
    ----------
    agreeing
        How many of the `count` found its image, itself included.
    dissenting
        How many found another image that is not hopelessly worse.
    """

    layout: Layout
    best: Find
    count: int
    agreeing: int
    dissenting: int

    @property
    def decided(self) -> bool:
        return self.agreeing > max(self.dissenting, 1)


@dataclass(frozen=True, eq=False)
class FirstLook:
    """`window` is the part of the grid that holds the source, and is worth fitting.

    `spills` says that a jet ran into the edge of the searches.
    """

    grid: Grid
    pixels: Array
    window: tuple[slice, slice]
    searches: Searches
    spills: bool


def first_look(observed: Observed, settings: Settings) -> FirstLook:
    priors = Priors(observed, SampleSettings(gain_phase=settings.gain_phase))
    beam, searches = observed.beam, _searched(priors)

    def middle_for(fov: float | None) -> Array:
        if settings.position == "free" and priors.pinned:
            return source_box(profiles).mean(axis=1)
        return middle_of_field(priors, searches.layout, searches.best.share, fov)

    profiles = searches.layout.profiles(searches.best.share, beam)
    middle = middle_for(None)
    fov = field_around(profiles, middle, beam)
    if given := settings.fov not in (None, fov):
        assert settings.fov
        fov = settings.fov
        if fov > 2 * blind_reach(observed.data, None):
            wider = SampleSettings(gain_phase=settings.gain_phase, fov=fov)
            searches = _searched(Priors(observed, wider))
            profiles = searches.layout.profiles(searches.best.share, beam)
        middle = middle_for(fov)
    box = source_box(profiles)
    fitted = fov / beam if given else np.ptp(box, axis=1).max()
    across = pixels_across(
        fitted, _COARSENING * finest_spacing(profiles), _FEWEST_PIXELS, _MOST_PIXELS
    )
    grid = Grid(fov, settings.npix or pixels_across(fov / beam, fitted / across, 0, 1024))
    pixels = searches.best.flux * searches.layout.render(searches.best.share, grid, middle * beam)
    edges = (middle - box.mean(axis=1))[:, None] * (not given) + np.array([-fitted, fitted]) / 2
    down, along = (
        slice(max(round(first), 0), round(last))
        for first, last in grid.npix * (0.5 + edges * beam / fov)
    )
    spills = not given and searches.layout.spills(searches.best.share, beam)
    return FirstLook(grid, pixels, (down, along), searches, spills)


def _searched(priors: Priors) -> Searches:
    key = digest(priors.observed.bands), priors.settings.gain_phase
    if key not in _last:
        _last.clear()
    known = _last.setdefault(key, {})
    if priors.settings.fov not in known:
        with threadpool_limits(1):
            known[priors.settings.fov] = _search(priors)
    return known[priors.settings.fov]


def _search(priors: Priors) -> Searches:
    """Search again on the best layout until most starts agree."""
    run = Runner(in_this_thread, 0)
    looks = look_blindly(priors, 1, _EFFORT, run, silent)
    while not (searches := _compared(looks, priors.data)).decided and len(looks) < _MOST_STARTS:
        looks.append(
            look_on(searches.layout, f"again-{len(looks)}", priors, 1, _EFFORT, run, silent)
        )
    return searches


def _compared(looks: list[Look], data: Visibilities) -> Searches:
    """The first of `looks` is kept, unless one on its layout or a different image fits better."""
    beam, best = data.resolution, min(looks, key=lambda each: each.cost)
    views = {look: overview(look.layout, look.finds[0].share, beam) for look in looks}
    grid = max((grid for grid, _ in views.values()), key=lambda each: each.fov)

    def image(look: Look) -> Array:
        pixels = look.layout.render(look.finds[0].share, grid, views[look][1])
        return blur(pixels, typical_resolution(data) / 4 / grid.step)

    reference = image(best)
    alike = {look: overlap(image(look), reference) for look in looks}
    agreeing = [look for look in looks if alike[look] >= _SAME_IMAGE]
    close = [look for look in looks if look.cost <= best.cost + DECISIVE]
    kept = min(
        (look for look in close if look in agreeing and look.layout is looks[0].layout),
        key=lambda each: each.cost,
        default=best,
    )
    dissenting = [
        look for look in looks if look not in agreeing and look.cost < best.cost + 2 * DECISIVE
    ]
    return Searches(kept.layout, kept.finds[0], len(looks), len(agreeing), len(dissenting))
