"""Which component is the core: a hot, compact one, which as a rule lies at the end of the jet."""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.sky import ComponentSky

# Lengths are in resolutions.
_SHARPEST = 0.1  # a σ; no fit can be sure of a smaller size
_AT_THE_END = 0.05  # nearer components lie side by side
# The end of a one-sided jet is the core unless another component outdoes it by this factor. A knot
# that has just left the core can outshine it by several times.
_UPSTREAM = 8.0
_BESIDE = 1.5  # further upstream, that factor fades, since a counter-jet is then the likelier
_DOUBT = 0.1  # the vote that a jet's direction must well exceed, in units of the hottest's own
ALIKE = 1.5  # two components whose scores differ by under this factor could both be the core


def core_scores(sky: ComponentSky) -> Array:
    """Each one's brightness temperature over its size, on no set scale; raised at the jet's end."""
    places = np.array([each.place for each in sky]) / sky.resolution
    fluxes = np.array([each.flux for each in sky])
    variance = np.array([each.mean_variance for each in sky]) / sky.resolution**2
    scores = fluxes / (variance + _SHARPEST**2) ** 1.5
    hottest = scores.argmax()
    offsets = places - places[hottest]
    distance = np.maximum(np.linalg.norm(offsets, axis=1), 1e-300)

    # Each other component votes for the direction of the jet. A diffuse, distant one counts for
    # more, since that is how jets end; but a faint one counts for little, since it may be false.
    votes = np.sqrt(distance * fluxes) * (1 - scores / scores[hottest]) ** 2
    downstream = (votes / distance) @ offsets
    one_sided = np.linalg.norm(downstream) / (votes.sum() + _DOUBT * np.sqrt(fluxes[hottest]))
    along = offsets @ downstream / max(np.linalg.norm(downstream), 1e-300)

    raised = scores * _UPSTREAM ** (one_sided / np.maximum(distance / _BESIDE, 1))
    end = along[raised >= scores[hottest]].min()
    return np.where(along <= end + _AT_THE_END, raised, scores)


def find_core(sky: ComponentSky) -> int:
    return int(core_scores(sky).argmax())


def core_first(sky: ComponentSky, core: int | None = None) -> list[int]:
    """The numbers of the components: the `core`, and then the others by their distance from it."""
    core = find_core(sky) if core is None else core
    distance = [np.linalg.norm(each.place - sky.components[core].place) for each in sky]
    return sorted(range(len(sky)), key=lambda number: (number != core, distance[number]))
