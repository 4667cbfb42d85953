"""The tracks of all features, fitted together to what each epoch says of them.

    place = place₀ + velocity × t + acceleration × t² / 2 + its own wander − the core's

Time counts from the middle of the feature's epochs. The core's wander is common to an epoch's
components, and is mostly along the jet. Where knots blend, their places depend on their *looks*:
their log flux and log size. Those then follow such curves too, each with a scatter of its own.
The sizes of all the scatters are those of the highest evidence.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ehtclosure._core.arrays import Array
from ehtclosure._core.kinematics.detections import Detections
from ehtclosure._core.least_squares import NormalEquations

SIGNIFICANT = 11.8  # the χ² of a vector that is 3σ from zero
_FEWEST_TO_ACCELERATE = 8  # epochs; with fewer, a blend at one end passes for an acceleration
_ACROSS = 0.3  # the core's wander across the jet, over that along it
_LEAST_ERROR = 0.03  # in units of the usual scatter, for a place that came with no error
# The prior of the scatters: a feature's and the core's wander in those units, and that of the
# looks; and the degrees of freedom that it counts for.
_USUAL_OWN, _USUAL_CORE, USUAL_LOOKS, _PRIOR_DOF = 0.7, 0.3, 0.25, 1.0
_UPDATES = 6  # of the scatters, which then change by a few per cent
_OF_LOOKS = np.array([100.0, 2.0, 6.0])  # the prior widths of their terms, in a feature's lifetime
_TRUST = 4.0  # degrees of freedom that the common wander counts for, against a feature's own
_MOST_CORRELATION = 0.6  # between the residuals of neighbouring epochs; more is a bend


class Sighting(NamedTuple):
    """What one epoch says of some `features`.

    Attributes
    ----------
    equations
        For each feature in turn: its place north and east of the core, and then any looks. Last
        come any unknowns that all epochs share.
    scatter
        What is usual for each place, which the fit scales.
    """

    time: float
    features: Array
    equations: NormalEquations
    scatter: Array


class Wander(NamedTuple):
    """The scatter about the tracks.

    Attributes
    ----------
    own
        A feature's, over its usual scatter.
    core
        The covariance of the core's, in µas².
    looks
        The standard deviations of each feature's, as (feature, look).
    """

    own: float
    core: Array
    looks: Array

    def covariance(self, features: Array, scatter: Array) -> Array:
        """Of a `Sighting`."""
        widths = np.c_[self.own * scatter, self.own * scatter, self.looks[features]]
        return np.diag(widths.ravel() ** 2) + self.of_core(len(features))

    def of_core(self, count: int) -> Array:
        return np.tile(np.pad(self.core, (0, self.looks.shape[1])), (count, count))


@dataclass(frozen=True, eq=False)
class Motion:
    """The fitted tracks.

    Attributes
    ----------
    middle
        The year from which each feature's time counts.
    terms
        As (feature, power of the time, axis). The axes are north, east and any looks.
    covariance
        Of each feature's `values`, as (feature, 6, 6).
    shared
        The values of the unknowns that all epochs share.
    """

    middle: Array
    terms: Array
    covariance: Array
    shared: Array
    wander: Wander

    @property
    def values(self) -> Array:
        """Each feature's place, velocity and acceleration."""
        return self.terms[..., :2]

    @property
    def accelerates(self) -> Array:
        return np.any(self.values[:, 2], axis=1)

    def at(self, features: Array, time: float) -> Array:
        """As (feature, axis)."""
        return np.einsum("ft,fta->fa", _powers(time - self.middle[features]), self.terms[features])

    def chi2(self, order: int) -> Array:
        """How far each velocity, for `order` 1, or each acceleration is from zero."""
        own = slice(2 * order, 2 * order + 2)
        precision = np.linalg.pinv(self.covariance[:, own, own])
        return np.einsum("fa,fab,fb->f", self.values[:, order], precision, self.values[:, order])


def sightings_of(found: Detections, feature: Array, looks: Array | None = None) -> list[Sighting]:
    """From components that were fitted one epoch at a time. A negative `feature` is none."""
    values = found.place if looks is None else np.c_[found.place, looks]
    weight = np.full(values.shape, USUAL_LOOKS**-2)
    weight[:, :2] = np.hypot(found.error, _LEAST_ERROR * found.scatter)[:, None] ** -2
    sightings = []
    for number, time in enumerate(found.times):
        own = (found.epoch == number) & (feature >= 0)
        equations = NormalEquations(np.diag(weight[own].ravel()), (weight * values)[own].ravel())
        sightings.append(Sighting(time, feature[own], equations, found.scatter[own]))
    return sightings


def fit_motion(
    sightings: Sequence[Sighting], found: Detections, is_positive: Array | None = None
) -> Motion:
    """Features are numbered from 0. `found` sets the scales.

    Shared unknowns have a unit prior, and `is_positive` says of each whether it must be so.
    """
    is_positive = np.zeros(0, bool) if is_positive is None else is_positive
    problem = _Problem([each for each in sightings if len(each.features)], found, is_positive)
    may_accelerate = problem.counts >= _FEWEST_TO_ACCELERATE
    solution = _Solution(problem, problem.usual, may_accelerate)
    for _ in range(_UPDATES):
        solution = _Solution(problem, solution.likelier_wander(), may_accelerate)
    accelerates = solution.motion().chi2(2) > SIGNIFICANT
    return _Solution(problem, solution.wander, accelerates).motion()


class _Problem:
    """The unknowns of all tracks, their prior, and how each sighting depends on them."""

    def __init__(
        self, sightings: Sequence[Sighting], found: Detections, is_positive: Array
    ) -> None:
        shared = len(is_positive)
        self.sightings = sightings
        features = np.concatenate([each.features for each in sightings])
        times = np.concatenate([np.full(len(each.features), each.time) for each in sightings])
        self.counts = np.bincount(features)
        self.middle = np.bincount(features, times) / self.counts
        self.axes = (len(sightings[0].equations.right) - shared) // len(sightings[0].features)
        self.own = np.arange(len(self.counts) * 3 * self.axes).reshape(-1, 3, self.axes)
        self.shared = self.own.size + np.arange(shared)
        self.positive = self.shared[is_positive]
        self.designs = [*map(self._design, sightings)]

        lifetimes = np.median(np.diff(found.times)) * self.counts
        widths = np.empty(self.own.shape)
        # Far wider than any track, but it keeps a feature of one epoch solvable.
        widths[..., :2] = 100 * found.distance.max() / np.ptp(found.times) ** np.arange(3)[:, None]
        widths[..., 2:] = (_OF_LOOKS / lifetimes[:, None] ** np.arange(3))[..., None]
        self.prior = np.r_[widths.ravel() ** -2, np.ones(shared)]

        along = np.outer(found.jet_direction, found.jet_direction)
        core = (_USUAL_CORE * found.scatter.min()) ** 2 * (along + _ACROSS**2 * (np.eye(2) - along))
        self.usual = Wander(_USUAL_OWN, core, np.full((len(widths), self.axes - 2), USUAL_LOOKS))

    def _design(self, sighting: Sighting) -> tuple[Array, Array]:
        """The unknowns that it depends on, and the matrix from those to its own."""
        powers = _powers(sighting.time - self.middle[sighting.features])
        matrix = np.kron(linalg.block_diag(*powers), np.eye(self.axes))
        unknowns = np.r_[self.own[sighting.features].ravel(), self.shared]
        return unknowns, linalg.block_diag(matrix, np.eye(len(self.shared)))


class _Solution:
    """The tracks, with a given `wander` marginalised."""

    def __init__(self, problem: _Problem, wander: Wander, accelerates: Array) -> None:
        self.wander = wander
        self._problem = problem
        self._accelerates = accelerates
        matrix = np.diag(problem.prior)
        right = np.zeros(len(matrix))
        equations = [_with_wander(each, wander) for each in problem.sightings]
        for own, (unknowns, design) in zip(equations, problem.designs, strict=True):
            matrix[np.ix_(unknowns, unknowns)] += design.T @ own.matrix @ design
            right[unknowns] += own.right @ design
        free = np.setdiff1d(np.arange(len(right)), problem.own[~accelerates, 2, :2])
        self._covariance = np.zeros(matrix.shape)
        self._covariance[np.ix_(free, free)] = linalg.inv(matrix[np.ix_(free, free)])
        self._values = _not_negative(self._covariance @ right, self._covariance, problem.positive)

        # Each sighting's weighted residual, and the covariance that the wander predicts for it.
        self._pulls = []
        self._predicted = []
        for sighting, own, (unknowns, design) in zip(
            problem.sightings, equations, problem.designs, strict=True
        ):
            size = len(sighting.features) * problem.axes
            coupling = own.matrix[:size] @ design
            taken = coupling @ self._covariance[np.ix_(unknowns, unknowns)] @ coupling.T
            self._pulls.append(own.right[:size] - coupling @ self._values[unknowns])
            self._predicted.append(own.matrix[:size, :size] - taken)

    def likelier_wander(self) -> Wander:
        """MacKay's update: a variance grows as its squared residuals over the predicted ones."""
        problem, wander = self._problem, self.wander
        of_own, of_core = np.zeros((2, 2))
        of_looks = np.zeros((2, *wander.looks.shape))
        for sighting, pull, predicted in zip(
            problem.sightings, self._pulls, self._predicted, strict=True
        ):
            both = np.reshape([pull**2, np.diag(predicted)], (2, -1, problem.axes))
            of_own += both[..., :2].sum(axis=2) @ (wander.own * sighting.scatter) ** 2
            of_looks[:, sighting.features] += both[..., 2:] * wander.looks[sighting.features] ** 2
            core = wander.of_core(len(sighting.features))
            of_core += pull @ core @ pull, np.sum(predicted * core)
        usual = problem.usual
        return Wander(
            float(_updated(wander.own**2, usual.own**2, *of_own) ** 0.5),
            _updated(wander.core, usual.core, *of_core),
            _updated(wander.looks**2, usual.looks**2, *of_looks) ** 0.5,
        )

    def motion(self) -> Motion:
        problem = self._problem
        own = problem.own[..., :2].reshape(-1, 6)
        blocks = self._covariance[own[:, :, None], own[:, None]] * self._growth()[:, None, None]
        values = self._values
        return Motion(
            problem.middle, values[problem.own], blocks, values[problem.shared], self.wander
        )

    def _growth(self) -> Array:
        """Of each feature's variances, if its residuals are large or last from epoch to epoch."""
        problem = self._problem
        residuals: list[list[Array]] = [[] for _ in problem.counts]
        for sighting, pull, predicted in zip(
            problem.sightings, self._pulls, self._predicted, strict=True
        ):
            whitened = pull / np.sqrt(np.maximum(np.diag(predicted), 1e-30))
            places = whitened.reshape(-1, problem.axes)[:, :2]
            for feature, place in zip(sighting.features, places, strict=True):
                residuals[feature].append(place)
        fitted = 2 + self._accelerates
        dof = 2 * np.maximum(problem.counts - fitted, 0)
        share = dof / (2 * problem.counts)
        squares = share * [np.sum(np.square(each)) for each in residuals]
        products = share * [np.sum(np.multiply(each[1:], each[:-1])) for each in residuals]
        # Taking out a line leaves neighbours opposed, by about 2 / epochs.
        products += squares * fitted / problem.counts
        correlation = np.clip(products @ (dof > 2) / (squares.sum() + _TRUST), 0, _MOST_CORRELATION)
        excess = np.maximum((squares + _TRUST) / (dof + _TRUST), 1)
        return np.asarray(excess * (1 + correlation) / (1 - correlation))


def _powers(time: Array) -> Array:
    return np.stack([np.ones(time.shape), time, time**2 / 2], axis=-1)


def _not_negative(values: Array, covariance: Array, which: Array) -> Array:
    """The likeliest `values` with those bounded. The errors stay as wide as without the bounds."""
    if (values[which] >= 0).all():
        return values
    precision = linalg.inv(covariance[np.ix_(which, which)])
    bounded = NormalEquations(precision, precision @ values[which]).solve_above(0 * which)
    return np.asarray(values + covariance[:, which] @ precision @ (bounded - values[which]))


def _updated(variance: Array | float, usual: Array | float, squares: Array, dof: Array) -> Array:
    return np.asarray((variance * squares + _PRIOR_DOF * usual) / (np.maximum(dof, 0) + _PRIOR_DOF))


def _with_wander(sighting: Sighting, wander: Wander) -> NormalEquations:
    """Its equations, once the wander is marginalised."""
    matrix, right = sighting.equations
    root = np.linalg.cholesky(wander.covariance(sighting.features, sighting.scatter))
    coupling = root.T @ np.c_[matrix, right][: len(root)]
    lower = np.linalg.cholesky(coupling[:, : len(root)] @ root + np.eye(len(root)))
    half = linalg.solve_triangular(lower, coupling, lower=True, check_finite=False)
    taken = half[:, :-1].T @ half
    return NormalEquations(matrix - taken[:, :-1], right - taken[:, -1])
