"""An envelope that follows a ring, once pilot runs with no hint of one have found it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ehtclosure._core.sky.images import blur
from ehtclosure._core.sky.ring import BLUR, SHALLOW, Ring
from ehtclosure._core.tuning.sky import RING_HALO
from ehtclosure._workflows.pilots.field import FieldSearch, sky_of
from ehtclosure._workflows.pilots.runs import Search, Trial, grouped

_ENCLOSED = 0.6  # of all directions; pilot runs often leave the dim side of a crescent open


def with_ring(field: FieldSearch, search: Search, trials: list[Trial], name: str) -> list[Trial]:
    """Runs under such an envelope, if they give the same image a higher evidence; else `trials`."""
    lead = trials[0]
    if not (ring := _ring_in(trials)):
        return trials
    priors = search.priors
    north, east, radius = ring
    # The ring's own wings could hold a halo only by making the ring too thin.
    peaks = lead.layout.peaks or ((RING_HALO[0], north, east, RING_HALO[1] * radius),)
    image = replace(lead.image, layout=replace(lead.layout, ring=ring, peaks=peaks))
    middle = -np.divide(lead.layout.origin, lead.layout.resolution)
    layout = image.fitted_layout(middle, priors.settings.fov, priors.settings.npix)
    sky = field.sky_on(layout, priors, priors.method)
    if priors.position_is_free:
        sky = replace(sky, template=layout.smoothed(image.render(layout.mesh.grid, middle), 0.0))

    # They start from the envelope alone, since the field has been standing in for it.
    start = np.zeros(sky.blocks.size)
    fluxes = lead.pilot.positions[-1][sky_of(lead.model).blocks["scalars"]][:2]
    start[sky.blocks["scalars"]][:2] = fluxes
    others = search.again(sky, [start] * search.count, trials, name)
    is_same = len(grouped([lead, others[0]])) == 1
    return others if is_same and others[0].log_evidence > lead.log_evidence else trials


def _ring_in(trials: list[Trial]) -> tuple[float, float, float] | None:
    """Its north, east and radius."""
    grid, middle = trials[0].overview
    resolution = trials[0].layout.resolution
    step = grid.step / resolution
    mean = np.mean([each.image.render(grid, middle) for each in trials], axis=0)
    pixels = blur(mean, BLUR / step)
    ring = Ring.locate(pixels)
    measured = ring.measure(pixels)
    if measured["central_brightness"] > SHALLOW or measured["enclosure"] < _ENCLOSED:
        return None
    north, east = middle + grid.place_of(np.array(ring.centre)) / resolution
    return float(north), float(east), step * ring.radius
