"""The static sky and its gradient, each as one compiled call. ``model.py`` has the maths."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.fourier import separable
from ehtclosure._core.sky import detail, envelope, field

EXTENDED = 1  # the place of the extended flux among the scalars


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
    detail: detail.Detail
    transform: separable.Factors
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


class Stored(NamedTuple):
    """What each step of `evaluate` keeps for `pull_back`. The last is the final shares."""

    peak: Array
    field: Array
    share: Array


@compiled
def scalars_at(priors: Array, whitened: Array) -> Array:
    """`priors` has the medians over the widths."""
    logs = np.minimum(priors[1] * whitened, 100)
    logs[EXTENDED] = math.asinh(logs[EXTENDED])
    return priors[0] * np.exp(logs)


@compiled
def evaluate(sky: SkyArrays, whitened: Array) -> tuple[Array, Array, Array, Stored]:
    """Visibilities, constraints and scalars, and what was stored on the way."""
    modes, of_scalars, of_envelope, of_detail = _blocks(sky, whitened)
    scalars = scalars_at(sky.scalars, of_scalars)
    flux, extended, contrast, smoothness = scalars
    peak = envelope.main_peak(of_envelope, sky.envelope_prior, sky.north, sky.east, sky.areas)
    further = sky.further * envelope.halo_factor(of_envelope, sky.envelope_prior)
    smooth = field.shares(sky.matern, modes, contrast, smoothness, peak[0] + further)
    share, amplitudes = detail.added(sky.detail, smooth[0], of_detail)
    visibilities = separable.forward(share, flux, sky.transform)
    for row in range(len(visibilities)):
        visibilities[row] += extended * sky.short[row]
    north, east, overlap = np.dot(sky.pin, share.ravel())
    excess = sky.total_flux_weight * math.log((flux + extended) / sky.total_flux)
    own = np.array([north, east, min(overlap - sky.least_overlap, 0.0), excess])
    return visibilities, np.concatenate((own, amplitudes)), scalars, Stored(peak, smooth, share)


@compiled
def pull_back(
    sky: SkyArrays,
    whitened: Array,
    constraints: Array,
    scalars: Array,
    stored: Stored,
    by_visibilities: Array,
    by_constraints: Array,
) -> Array:
    """The gradient by `whitened`, given all else that `evaluate` returned for it."""
    modes, of_scalars, of_envelope, _ = _blocks(sky, whitened)
    flux = scalars[0]
    extended = scalars[EXTENDED]
    by_share = separable.adjoint(by_visibilities, flux, sky.transform)
    by_extended = by_total = by_constraints[3] * sky.total_flux_weight / (flux + extended)
    by_flux = np.dot(by_share.ravel(), stored.share.ravel()) + by_total * flux
    for row in range(len(by_visibilities)):
        by_extended += by_visibilities[row].real * sky.short[row]
    force = np.array(
        [by_constraints[0], by_constraints[1], by_constraints[2] * (constraints[2] < 0)]
    )
    by_share += np.dot(force, sky.pin).reshape(by_share.shape)
    by_share, by_detail = detail.pull_back(sky.detail, by_share, by_constraints[4:])
    by_modes, by_contrast, by_smoothness, by_log = field.pull_back(
        sky.matern, by_share, stored.field, modes
    )
    by_scalars = np.array([by_flux, by_extended * extended, by_contrast, by_smoothness])
    by_scalars[EXTENDED] /= math.hypot(1, sky.scalars[1, EXTENDED] * of_scalars[EXTENDED])
    further = sky.further * envelope.halo_factor(of_envelope, sky.envelope_prior)
    by_envelope = envelope.pull_back(
        by_log / (stored.peak[0] + further),
        stored.peak,
        further,
        of_envelope,
        sky.envelope_prior,
        sky.north,
        sky.east,
    )
    return np.concatenate((by_modes, sky.scalars[1] * by_scalars, by_envelope, by_detail))


@compiled
def _blocks(sky: SkyArrays, whitened: Array) -> tuple[Array, Array, Array, Array]:
    """The parameters of the field, the scalars, the envelope and the detail."""
    scalars = sky.areas.size
    peak = scalars + sky.scalars.shape[1]
    last = len(whitened) - len(sky.detail.scale)
    return whitened[:scalars], whitened[scalars:peak], whitened[peak:last], whitened[last:]
