"""The evidence that some components are one feature, against each being a new one.

A feature moves along a line, and wanders about it as a random walk. Its flux and its size keep
their excess over what is usual at that distance. A Kalman filter gives the likelihood of each,
in a time that grows as the epochs. New components appear as densely as the jet has components.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.kinematics.detections import Detections

# The columns of `described`.
_TIME, _AGE, _SINCE, _UNTIL, _NORTH, _EAST, _SCATTER, _ERROR = range(8)
_LOG_DENSITY, _BRIGHTNESS, _FLUX, _SIZE = range(8, 12)
_LOG_DISTANCE_WIDTH, _ANGLE_WIDTH = 0.35, 0.15  # of the neighbourhood that says what is usual
_SMALLEST = 0.2  # of the innermost distance; fitted sizes under this say nothing
_TAILS = 5.0  # degrees of freedom of a place's error, since blends throw some far off
# These and the velocities best predict the links of the MOJAVE team, on half of their jets.
_LASTING = 0.8, 0.35  # the shares of the variance of log flux and of log size that last
# Powers of the two likelihoods. One blend spoils several components, and their flux and size most.
_TRUST_IN_PLACES, _TRUST_IN_LOOKS = 0.65, 0.3
_HARDER_TO_MISS = 0.3  # in the log of the odds, for each standard deviation of log flux

# Velocities, in units of the jet's usual speed: the share of the features, the mean speed outward,
# and the scatter along and across that. Features stand, move as is usual, or do anything.
_VELOCITIES = np.array([[0.25, 0.0, 0.08, 0.06], [0.65, 1.0, 0.4, 0.2], [0.1, 0.0, 3.0, 1.0]])


class Habits(NamedTuple):
    """How the features of one jet behave. The data decide these along with the links.

    Attributes
    ----------
    scatter, wander
        Factors on each component's usual scatter: from epoch to epoch, and over the `memory`.
    speed, memory
        The usual speed in µas a year, and the years over which a flux forgets its past.
    missed, lost, new
        The odds that a feature is not seen in an epoch, that it ends there, and that a component
        begins one.
    """

    scatter: float
    wander: float
    speed: float
    memory: float
    missed: float
    lost: float
    new: float


def described(found: Detections) -> Array:
    """A row for each component, of all that `log_evidence` needs."""
    distance = np.hypot(found.distance, found.scatter)
    angle = np.arctan2(found.place[:, 1], found.place[:, 0])
    flux = np.abs(found.flux)
    flux = np.maximum(flux, flux[flux > 0].min(initial=1.0))
    logs = np.log([flux, np.hypot(found.fwhm, _SMALLEST * found.innermost)]).T.copy()
    angle_width = np.hypot(_ANGLE_WIDTH, found.scatter / distance)
    density, usual = _neighbourhoods(np.log(distance), angle, angle_width, logs)
    excess = logs - usual
    excess /= np.maximum(excess.std(axis=0), 0.1)
    log_density = np.log(density / distance**2 / len(found.times))
    brightness = (logs[:, 0] - logs[:, 0].mean()) / max(logs[:, 0].std(), 0.1)
    # Features begin and end at any epoch, and the more so in a long gap.
    gaps = np.diff(found.times)
    steps = (1 + gaps / np.median(gaps)) / 2
    clock = np.c_[found.times, np.r_[0, np.cumsum(steps)], np.r_[1, steps], np.r_[steps, 1]]
    seen = found.place, found.scatter, found.error, log_density, brightness, excess
    columns = clock[found.epoch], *seen
    return np.ascontiguousarray(np.column_stack(columns))


@compiled
def _neighbourhoods(
    log_distance: Array, angle: Array, angle_width: Array, logs: Array
) -> tuple[Array, Array]:
    """The components in a unit of log distance and angle about each, and their mean `logs`."""
    density = np.empty(len(angle))
    usual = np.empty(logs.shape)
    for k in range(len(angle)):
        weight = np.exp(-0.5 * ((log_distance - log_distance[k]) / _LOG_DISTANCE_WIDTH) ** 2)
        usual[k] = weight @ logs / weight.sum()
        aside = np.exp((np.cos(angle - angle[k]) - 1) / angle_width[k] ** 2)
        density[k] = weight @ aside / (2 * math.pi * _LOG_DISTANCE_WIDTH * angle_width[k])
    return density, usual


@compiled
def log_evidence(track: Array, table: Array, habits: Habits) -> float:
    """`track` has for each epoch a row of the `table`, or −1."""
    epochs = np.flatnonzero(track >= 0)
    if not len(epochs):
        return 0.0
    members = track[epochs]
    first = table[members[0]]
    last = table[members[-1]]
    total = math.log(first[_SINCE] * habits.new / (1 + habits.new))
    total -= habits.lost * (last[_AGE] - first[_AGE])
    if epochs[-1] < len(track) - 1:
        total += math.log(-math.expm1(-habits.lost * last[_UNTIL]))
    for k in range(1, len(members)):
        brightness = (table[members[k - 1], _BRIGHTNESS] + table[members[k], _BRIGHTNESS]) / 2
        odds = habits.missed * math.exp(-_HARDER_TO_MISS * brightness)
        apart = epochs[k] - epochs[k - 1]
        total += (apart - 1) * math.log(odds) - apart * math.log1p(odds)
    if len(members) > 1:
        total += _TRUST_IN_PLACES * _of_places(members, table, habits)
        total += _TRUST_IN_LOOKS * _of_looks(members, table, habits.memory)
    return float(total)


@compiled
def _of_places(members: Array, table: Array, habits: Habits) -> float:
    """The filter runs under the widest prior of the velocity, along and across the track."""
    north = east = 0.0
    for k in members:
        north += table[k, _NORTH]
        east += table[k, _EAST]
    length = math.hypot(north, east)
    cosine, sine = (north / length, east / length) if length else (1.0, 0.0)

    # For each axis: place and velocity; and their variance, covariance and variance.
    state = np.zeros((2, 5))
    widest = (habits.speed * _VELOCITIES[-1, 2]) ** 2, (habits.speed * _VELOCITIES[-1, 3]) ** 2
    total = 0.0
    for number, k in enumerate(members):
        along = cosine * table[k, _NORTH] + sine * table[k, _EAST]
        across = cosine * table[k, _EAST] - sine * table[k, _NORTH]
        noise = (habits.scatter * table[k, _SCATTER]) ** 2 + table[k, _ERROR] ** 2
        if not number:
            state[0, 0], state[0, 2], state[0, 4] = along, noise, widest[0]
            state[1, 0], state[1, 2], state[1, 4] = across, noise, widest[1]
            continue
        gap = table[k, _TIME] - table[members[number - 1], _TIME]
        walk = (habits.wander * table[k, _SCATTER]) ** 2 * gap / habits.memory
        chi2, variance = _filtered(state, 0, along, gap, walk, noise)
        more, other = _filtered(state, 1, across, gap, walk, noise)
        total -= (_TAILS / 2 + 1) * math.log1p((chi2 + more) / _TAILS)
        total -= 0.5 * math.log(4 * math.pi**2 * variance * other) + table[k, _LOG_DENSITY]

    mixture = 0.0
    for share, mean, scatter_along, scatter_across in _VELOCITIES:
        speed = habits.speed
        ratio = _log_ratio(state[0], widest[0], speed * mean, (speed * scatter_along) ** 2)
        ratio += _log_ratio(state[1], widest[1], 0.0, (speed * scatter_across) ** 2)
        mixture += share * math.exp(ratio)
    return total + math.log(mixture)


@compiled
def _filtered(
    state: Array, axis: int, seen: float, gap: float, walk: float, noise: float
) -> tuple[float, float]:
    """Move one axis of the `state` on to a place that is `seen`. Gives its χ² and its variance."""
    place = state[axis, 0] + gap * state[axis, 1]
    covariance = state[axis, 3] + gap * state[axis, 4]
    variance = state[axis, 2] + gap * (state[axis, 3] + covariance) + walk
    whole = variance + noise
    pull = (seen - place) / whole
    state[axis, 0] = place + variance * pull
    state[axis, 1] += covariance * pull
    state[axis, 2] = variance * noise / whole
    state[axis, 3] = covariance * noise / whole
    state[axis, 4] -= covariance**2 / whole
    return pull * (seen - place), whole


@compiled
def _log_ratio(state: Array, widest: float, mean: float, variance: float) -> float:
    """Of the evidence under another normal prior of the velocity, to that under the `widest`."""
    left = max(state[4], 1e-9 * widest)
    precision = max(1 / left - 1 / widest, 0.0)
    pull = state[1] / left
    shrink = 1 + precision * variance
    exponent = (2 * pull * mean + pull**2 * variance - precision * mean**2) / shrink
    return 0.5 * (exponent - pull**2 * left - math.log(shrink * left / widest))


@compiled
def _of_looks(members: Array, table: Array, memory: float) -> float:
    """Flux and size, each against a unit normal."""
    total = 0.0
    for column, lasting in ((_FLUX, _LASTING[0]), (_SIZE, _LASTING[1])):
        mean = 0.0
        variance = lasting
        product = 1.0
        earlier = table[members[0], _TIME]
        for k in members:
            kept = math.exp((earlier - table[k, _TIME]) / memory)
            earlier = table[k, _TIME]
            variance = lasting + kept**2 * (variance - lasting)
            whole = variance + 1 - lasting
            surprise = table[k, column] - kept * mean
            total += 0.5 * (table[k, column] ** 2 - min(surprise**2 / whole, 12.0))
            product *= whole
            mean = kept * mean + variance / whole * surprise
            variance *= 1 - variance / whole
        total -= 0.5 * math.log(max(product, 1e-300))
    return total
