"""What is settled before the chains start: the field, the mesh, the outline and the errors.

Short searches from several starts look at the source, first on a wide blind mesh and then on one
fitted to what they saw. All chains then share the outcome, so that they sample one posterior.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import widest_fringe
from ehtclosure._core.posterior.density import Problem
from ehtclosure._core.posterior.search import DECISIVE, Effort, Find, competitive, search
from ehtclosure._core.sky import envelope
from ehtclosure._core.sky.components import sketch
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.layout import (
    Layout,
    blind_layout,
    blind_reach,
    field_around,
    field_middle,
    fitted_layout,
    pixels_across,
    source_box,
)
from ehtclosure._core.sky.placement import Placement
from ehtclosure._workflows.progress import Progress
from ehtclosure._workflows.sampling.jobs import Runner
from ehtclosure._workflows.sampling.problem import Priors

_SCOUTS = 4
_BLIND, _FITTED = Effort(150), Effort(250)
_SKETCH_REACH = 14  # beams, at least
_COMPARED_PIXELS = 192
# A bright core draws the envelope so tight that a faint jet finds no room. These lobes make some.
_HALOS = {"1c": (0.1, 0.0, 0.0, 4.0), "1d": (0.05, 0.0, 0.0, 10.0)}
_GOOD_FIT = 0.01  # the typical station's non-closing noise
_MOST_FITS = 3
# A new layout is worth another look if its field or its pixels change by these factors.
_RESIZED, _FINER = 1.4, 1.5


def scout(priors: Priors, run: Runner, progress: Progress) -> tuple[Problem, bool]:
    """The problem, and whether a jet ran into the edge of the widest search."""
    settings, beam = priors.settings, priors.observed.beam
    looks = look_blindly(priors, _SCOUTS, _BLIND, run, progress)
    layout, finds = looks[0].layout, _good(looks[0].finds)
    spills = not settings.fov and layout.spills(_mean_share(finds), beam)
    gain_widths = _typical_widths(finds)[:-1]
    for number in range(_MOST_FITS):
        profiles = layout.profiles(_mean_share(finds), beam)
        middle = middle_of_field(priors, layout, _mean_share(finds), settings.fov)
        fitted = fitted_layout(profiles, beam, settings.fov, settings.npix, middle)
        fitted = replace(fitted, lobes=layout.lobes)
        if number and not _worth_a_look(fitted, layout):
            break
        # Errors start wide again, or one poor image could pass its flaws on as good calibration.
        widths = priors.errors.widths.copy()
        widths[:-1] = np.maximum(widths, _typical_widths(finds))[:-1]
        layout, problem = fitted, priors.problem(fitted, priors.method, widths)
        finds = _good(_look(number + 2, (problem, priors.free, _FITTED), _SCOUTS, run, progress))
    widths = _typical_widths(finds)
    if priors.method == "closure":  # these only serve to report gains
        widths[:-1] = gain_widths
    outline = np.mean([find.places[:, -envelope.SIZE :] for find in finds], axis=(0, 1))
    problem = priors.problem(layout, priors.method, widths)
    prior = replace(problem.prior, outline=tuple(outline.tolist()))
    return replace(problem, prior=prior, template=_mean_share(finds)), spills


@dataclass(frozen=True, eq=False)
class Look:
    """Searches on one layout, the best first."""

    layout: Layout
    finds: list[Find]

    @property
    def cost(self) -> float:
        return self.finds[0].cost


def look_blindly(
    priors: Priors, scouts: int, effort: Effort, run: Runner, progress: Progress
) -> list[Look]:
    """Searches on a wide mesh: plain, with the lobes of a sketch, and with a halo.

    The one to go on with comes first.
    """
    beam, reach = priors.observed.beam, blind_reach(priors.data, priors.settings.fov)

    def look(name: str, lobes: Sequence[Sequence[float]]) -> Look:
        layout = blind_layout(beam, reach, lobes)
        return look_on(layout, name, priors, scouts, effort, run, progress)

    def enter(rival: Look) -> bool:
        """Lobes widen the field, so they must be decidedly better to come first."""
        better = rival.cost < looks[0].cost - DECISIVE
        looks.insert(0 if better else len(looks), rival)
        return better

    looks = [look("1", ())]
    if priors.pinned and len(lobes := _lobes(priors)):
        enter(look("1b", lobes.tolist()))
    lobes_alone = looks[0].layout.lobes
    for name, halo in _HALOS.items():
        helped = enter(look(name, [*lobes_alone, halo]))
        if not (helped or _fits_poorly(priors, looks[0].finds[0])):
            break
    return looks


def look_on(
    layout: Layout,
    name: str,
    priors: Priors,
    scouts: int,
    effort: Effort,
    run: Runner,
    progress: Progress,
) -> Look:
    method = "marginal" if priors.method == "closure" else priors.method
    arguments = priors.problem(layout, method), priors.free, effort
    return Look(layout, _look(name, arguments, scouts, run, progress))


def overview(layout: Layout, share: Array, beam: float) -> tuple[Grid, Array]:
    """A grid that just holds the source, and the position of its middle in µas."""
    profiles = layout.profiles(share, beam)
    middle = source_box(profiles).mean(axis=1)
    fov = field_around(profiles, middle, beam)
    return Grid(fov, pixels_across(fov / beam, 0.1, 32, _COMPARED_PIXELS)), middle * beam


def middle_of_field(priors: Priors, layout: Layout, share: Array, fov: float | None) -> Array:
    """The position to centre the field on, in beams."""
    if not priors.pinned:
        return np.zeros(2)
    beam = priors.observed.beam
    grid, middle = overview(layout, share, beam)
    placed = Placement.of(layout.render(share, grid, middle), grid, priors.data)
    phase_centre = (middle - placed.middle) / beam
    return field_middle(layout.profiles(share, beam), phase_centre, fov and fov / beam)


def _fits_poorly(priors: Priors, find: Find) -> bool:
    """What an image lacks shows as noise on every station, if that is estimated."""
    noise = find.widths[-1][priors.data.observing]
    return bool(priors.free[-1] and np.median(noise) > _GOOD_FIT)


def _look(
    name: object, arguments: tuple[Any, ...], scouts: int, run: Runner, progress: Progress
) -> list[Find]:
    progress(f"scouting, look {name}")
    return sorted(
        run(f"scout-{name}", search, Find, [arguments] * scouts), key=lambda find: find.cost
    )


def _good(finds: list[Find]) -> list[Find]:
    return finds[: competitive(finds).sum()]


def _lobes(priors: Priors) -> Array:
    """Components that seem to stand apart from the brightest, as a `SkyPrior` takes them."""
    beam, fov = priors.observed.beam, priors.settings.fov
    found = sketch(
        priors.data, fov / beam if fov else max(widest_fringe(priors.data) / beam, _SKETCH_REACH)
    )
    islands = found.islands() if found.convincing else found.islands()[:1]
    return islands[1:] / [islands[0, 0], 1, 1, 1]


def _mean_share(finds: Sequence[Find]) -> Array:
    return np.mean([find.share for find in finds], axis=0)


def _typical_widths(finds: Sequence[Find]) -> Array:
    return np.median([find.widths for find in finds], axis=0)


def _worth_a_look(new: Layout, old: Layout) -> bool:
    growth = new.mesh.grid.fov / old.mesh.grid.fov
    return max(growth, 1 / growth) > _RESIZED or new.mesh.step < old.mesh.step / _FINER
