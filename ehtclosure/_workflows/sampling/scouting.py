"""What is settled before the chains start: the field, the mesh, the outline and the errors.

Short searches from several starts look at the source, first on a wide blind mesh and then on one
fitted to what they saw. All chains then share the outcome, so that they sample one posterior.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import widest_fringe
from ehtclosure._core.posterior.density import Problem
from ehtclosure._core.posterior.search import Effort, Find, competitive, search
from ehtclosure._core.sky import envelope
from ehtclosure._core.sky.components import sketch
from ehtclosure._core.sky.layout import Layout, blind_layout, fitted_layout
from ehtclosure._workflows.progress import Progress
from ehtclosure._workflows.sampling.jobs import Runner
from ehtclosure._workflows.sampling.problem import Priors

_SCOUTS = 4
_BLIND, _FITTED = Effort(150), Effort(250)
_REACH = 0.7  # of the shortest baseline's fringe
_SKETCH_REACH = 14, 60  # beams
# A bright core draws the envelope so tight that a faint jet finds no room. These lobes make some.
_HALOS = {"1c": (0.1, 0.0, 0.0, 4.0), "1d": (0.05, 0.0, 0.0, 10.0)}
_GOOD_FIT = 0.01  # the typical station's non-closing noise
_MOST_FITS = 3
# A new layout is worth another look if its field or its pixels change by these factors.
_RESIZED, _FINER = 1.4, 1.5


def scout(priors: Priors, run: Runner, progress: Progress) -> Problem:
    settings, beam = priors.settings, priors.observed.beam
    layout, finds = look_blindly(priors, _SCOUTS, _BLIND, run, progress)
    gain_widths = _typical_widths(finds)[:-1]
    for number in range(_MOST_FITS):
        profiles = layout.profiles(_mean_share(finds), beam)
        fitted = fitted_layout(profiles, beam, settings.fov, settings.npix, not priors.pinned)
        fitted = replace(fitted, lobes=layout.lobes)
        if number and not _worth_a_look(fitted, layout):
            break
        # Errors start wide again, or one poor image could pass its flaws on as good calibration.
        widths = priors.errors.widths.copy()
        widths[:-1] = np.maximum(widths, _typical_widths(finds))[:-1]
        layout, problem = fitted, priors.problem(fitted, priors.method, widths)
        finds = _look(number + 2, (problem, priors.free, _FITTED), _SCOUTS, run, progress)
    widths = _typical_widths(finds)
    if priors.method == "closure":  # these only serve to report gains
        widths[:-1] = gain_widths
    outline = np.mean([find.places[:, -envelope.SIZE :] for find in finds], axis=(0, 1))
    problem = priors.problem(layout, priors.method, widths)
    prior = replace(problem.prior, outline=tuple(outline.tolist()))
    return replace(problem, prior=prior, template=_mean_share(finds))


def look_blindly(
    priors: Priors, scouts: int, effort: Effort, run: Runner, progress: Progress
) -> tuple[Layout, list[Find]]:
    """The good finds on a wide mesh, with the lobes of a sketch or a halo if they fit better."""
    beam, reach = priors.observed.beam, priors.settings.fov or _REACH * widest_fringe(priors.data)
    method = "marginal" if priors.method == "closure" else priors.method

    def look(name: str, layout: Layout) -> tuple[Layout, list[Find]]:
        arguments = priors.problem(layout, method), priors.free, effort
        return layout, _look(name, arguments, scouts, run, progress)

    layout, finds = look("1", blind_layout(beam, reach))
    if priors.pinned and len(lobes := _lobes(priors)):
        rival, rivals = look("1b", blind_layout(beam, reach, lobes.tolist()))
        if rivals[0].cost < finds[0].cost:
            layout, finds = rival, rivals
    # A lone scout is a quick look, and goes without a halo unless it fits poorly.
    wanted = scouts > 1 or _fits_poorly(priors, finds[0])
    for name, halo in _HALOS.items():
        if not wanted:
            break
        rival, rivals = look(name, blind_layout(beam, reach, [*layout.lobes, halo]))
        if helped := not competitive([finds[0], rivals[0]])[0]:
            layout, finds = rival, rivals
        wanted = helped or _fits_poorly(priors, finds[0])
    return layout, finds


def _fits_poorly(priors: Priors, find: Find) -> bool:
    """What an image lacks shows as noise on every station, if that is estimated."""
    noise = find.widths[-1][priors.data.observing]
    return bool(priors.free[-1] and np.median(noise) > _GOOD_FIT)


def _look(
    name: object, arguments: tuple[Any, ...], scouts: int, run: Runner, progress: Progress
) -> list[Find]:
    """The finds that fit about as well as the best, which comes first."""
    progress(f"scouting, look {name}")
    finds = sorted(
        run(f"scout-{name}", search, Find, [arguments] * scouts), key=lambda find: find.cost
    )
    return finds[: competitive(finds).sum()]


def _lobes(priors: Priors) -> Array:
    """Components that seem to stand apart from the brightest, as a `SkyPrior` takes them."""
    reach = priors.settings.fov or widest_fringe(priors.data)
    limits = (1, _SKETCH_REACH[1]) if priors.settings.fov else _SKETCH_REACH
    found = sketch(priors.data, float(np.clip(reach / priors.observed.beam, *limits)))
    islands = found.islands() if found.convincing else found.islands()[:1]
    return islands[1:] / [islands[0, 0], 1, 1, 1]


def _mean_share(finds: Sequence[Find]) -> Array:
    return np.mean([find.share for find in finds], axis=0)


def _typical_widths(finds: Sequence[Find]) -> Array:
    return np.median([find.widths for find in finds], axis=0)


def _worth_a_look(new: Layout, old: Layout) -> bool:
    growth = new.mesh.grid.fov / old.mesh.grid.fov
    return max(growth, 1 / growth) > _RESIZED or new.mesh.step < old.mesh.step / _FINER
