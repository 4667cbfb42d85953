"""The static sky and its gradient, each as one compiled call. ``model.py`` has the maths."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.fourier import separable
from ehtclosure._core.sky import envelope, field


class SkyArrays(NamedTuple):
    """All that does not change from one position to the next.

    Attributes
    ----------
    scalars
        The medians of their priors, over the widths.
    further
        The shares of the envelope's further peaks, where the main one's sum to 1.
    pin
        From the shares to their shift and their overlap with the template, in standard deviations.
    short
        1 for the rows that see the extended flux.
    least_overlap, total_flux, total_flux_weight
        What the constraints ask for. A weight of 0 leaves the total free.
    """

    matern: field.MaternField
    transform: tuple[Array, Array, Array]
    scalars: Array
    envelope_prior: Array
    north: Array
    east: Array
    areas: Array
    further: Array
    pin: Array
    short: Array
    least_overlap: float
    total_flux: float
    total_flux_weight: float


@compiled
def evaluate(sky: SkyArrays, whitened: Array) -> tuple[Array, Array, Array, Array, Array]:
    """Visibilities, constraints and scalars; and what the field and the envelope stored."""
    nodes, count = sky.areas.size, sky.scalars.shape[1]
    scalars = sky.scalars[0] * np.exp(np.minimum(sky.scalars[1] * whitened[nodes:][:count], 100))
    flux, extended, contrast, smoothness = scalars
    peak = envelope.main_peak(
        whitened[nodes + count :], sky.envelope_prior, sky.north, sky.east, sky.areas
    )
    stored = field.shares(sky.matern, whitened[:nodes], contrast, smoothness, peak[0] + sky.further)
    visibilities = separable.forward(stored[0], flux, *sky.transform)
    for row in range(len(visibilities)):
        visibilities[row] += extended * sky.short[row]
    north, east, overlap = np.dot(sky.pin, stored[0].ravel())
    excess = sky.total_flux_weight * math.log((flux + extended) / sky.total_flux)
    constraints = np.array([north, east, min(overlap - sky.least_overlap, 0.0), excess])
    return visibilities, constraints, scalars, stored, peak


@compiled
def pull_back(
    sky: SkyArrays,
    whitened: Array,
    constraints: Array,
    scalars: Array,
    stored: Array,
    peak: Array,
    by_visibilities: Array,
    by_constraints: Array,
) -> Array:
    """The gradient by `whitened`, given all else that `evaluate` returned for it."""
    nodes, count, flux, extended = sky.areas.size, len(scalars), scalars[0], scalars[1]
    by_share = separable.adjoint(by_visibilities, flux, *sky.transform)
    by_extended = by_total = by_constraints[3] * sky.total_flux_weight / (flux + extended)
    by_flux = np.dot(by_share.ravel(), stored[0].ravel()) + by_total * flux
    for row in range(len(by_visibilities)):
        by_extended += by_visibilities[row].real * sky.short[row]
    force = np.array(
        [by_constraints[0], by_constraints[1], by_constraints[2] * (constraints[2] < 0)]
    )
    by_share += np.dot(force, sky.pin).reshape(by_share.shape)
    by_modes, by_contrast, by_smoothness, by_log = field.pull_back(
        sky.matern, by_share, stored, whitened[:nodes]
    )
    by_scalars = np.array([by_flux, by_extended * extended, by_contrast, by_smoothness])
    by_envelope = envelope.pull_back(
        by_log / (peak[0] + sky.further),
        peak,
        whitened[nodes + count :],
        sky.envelope_prior,
        sky.north,
        sky.east,
    )
    return np.concatenate((by_modes, sky.scalars[1] * by_scalars, by_envelope))
