"""The smooth emission between the knots of a jet, as linear terms.

It is a cone that opens from the core and follows the components. Its brightness, its width and its
side may change with each e-fold of distance, but not so fast that it could stand for a knot.
"""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.core import find_core
from ehtclosure._core.components.sky import NEAREST, ComponentSky

# Distances are in e-folds.
_OPENING = 0.15  # its σ over the distance; MOJAVE's median jet is 21° wide at half maximum
_STEP = 0.2  # between the Gaussians that it is made of, which then blend
_SMOOTHNESS = 0.8  # of its brightness and of its direction
_BEYOND = 0.4  # the outermost component


def smooth_jet(sky: ComponentSky) -> Array:
    """As (term, row). The first is the whole cone, with unit flux. A lone component has none."""
    core = sky.components[find_core(sky)]
    offsets = np.array([each.place - core.place for each in sky]) @ [1, 1j]
    fluxes = np.array([each.flux for each in sky])
    nearest = NEAREST * sky.resolution
    # Further out than the widest fringe, the baselines could not see a cone.
    is_near = (nearest < np.abs(offsets)) & (np.abs(offsets) < sky.scales.most_fwhm)
    directions = np.sqrt(fluxes) * np.exp(1j * np.angle(offsets)) * is_near
    is_downstream = (directions * directions.sum().conj()).real > 0
    if not is_downstream.any():
        return np.empty((0, sky.coverage.k.shape[1]))

    of_knots = np.log(np.abs(offsets[is_downstream]))
    logs = np.arange(np.log(nearest), of_knots.max() + _BEYOND, _STEP)
    angle = np.angle(_bumps(logs, of_knots).T @ directions[is_downstream])
    along = np.c_[np.cos(angle), np.sin(angle)]
    sigma = _OPENING * np.exp(logs)[:, None]
    k = sky.coverage.k
    across = sigma * (along @ [k[1], -k[0]])
    phase = (core.place + np.exp(logs)[:, None] * along) @ k
    gaussians = np.exp(np.maximum(-0.5 * sigma**2 * np.sum(k**2, axis=0), -50) + 1j * phase)

    local = _bumps(logs, np.arange(logs[0], logs[-1] + _SMOOTHNESS, 2 * _SMOOTHNESS))
    shares = np.vstack([np.ones(len(logs)), local]) / len(logs)
    moved = shares @ (1j * across * gaussians)
    widened = shares @ (across**2 * gaussians)
    return np.vstack([shares @ gaussians, moved, widened])


def _bumps(logs: Array, middles: Array) -> Array:
    """A bell curve about each of the `middles`, as (middle, log)."""
    return np.exp(-0.5 * ((logs - middles[:, None]) / _SMOOTHNESS) ** 2)
