"""The visibilities of all epochs, fitted together for a given set of features.

Epochs and tracks improve in turn. Each epoch is fitted with its features held near their tracks,
so a knot that it cannot part from the core is still there. The tracks and the steady jet are then
fitted to what all epochs say of them, with each epoch's own unknowns marginalised.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.misfit import Sizes
from ehtclosure._core.components.shapes import Gaussian, Scales
from ehtclosure._core.components.sky import NEAREST
from ehtclosure._core.kinematics.detections import Detections
from ehtclosure._core.kinematics.epoch_fit import SEEN, EpochFit, EpochTask, fit_epoch
from ehtclosure._core.kinematics.epochs import Epoch, Linked, detections_of, mean_fwhm
from ehtclosure._core.kinematics.held import Expected, SteadyJet, knot_of, looks_of
from ehtclosure._core.kinematics.motion import Motion, Sighting, fit_motion, sightings_of
from ehtclosure._core.least_squares import NormalEquations

_ROUNDS = 4  # at most; more change little
_SETTLED = 3.0  # in log evidence, which is no more exact than this over ten epochs
# What a feature costs in log evidence: its place, its velocity, and the curves of its looks.
_COST_OF_FEATURE = 20.0
_COST_OF_ACCELERATION = 8.0  # two numbers more, which most features do without
_FURTHER_EPOCHS = 3  # before and after those that found it, in which a feature is sought too
_FEWEST_TO_EXTEND = 4  # epochs; a shorter track points anywhere
_OUTLIER = 3.0  # an epoch with so many times the median χ²/dof has no say in the tracks


# Calls a function on each of the tasks, perhaps side by side, and gives the results in order.
Each = Callable[[Callable[[EpochTask], Any], Sequence[EpochTask]], list[Any]]


class Setting(NamedTuple):
    """What stays the same while features are tried. The epochs' own fits set the `scales`."""

    resolution: float
    scales: Detections
    each: Each


class Score(NamedTuple):
    """Each epoch's log evidence and the weight that it has; and the log prior of the tracks."""

    log_evidences: Array
    weights: Array
    log_prior: float

    def lead_over(self, other: Score) -> float:
        """Epochs count by how well the better of the two fits them."""
        weights = np.maximum(self.weights, other.weights)
        of_epochs = weights @ (self.log_evidences - other.log_evidences)
        return float(of_epochs + self.log_prior - other.log_prior)


@dataclass(frozen=True, eq=False)
class Joint:
    """A fit of all epochs. `linked` has the components of the `fits`."""

    linked: Linked
    fits: list[EpochFit]
    motion: Motion
    jet: SteadyJet
    score: Score

    @property
    def sizes(self) -> list[Sizes]:
        return [each.sizes for each in self.fits]

    @cached_property
    def seen(self) -> Linked:
        """With only the components that their own epoch's data show."""
        both = zip(self.fits, self.score.weights, strict=True)
        return self.linked.kept([(fit.significance[1:] > SEEN) & (own > 0) for fit, own in both])

    def lead_over(self, other: Joint) -> float:
        return self.score.lead_over(other.score)


def fit_jointly(
    start: Linked, jet: SteadyJet, sizes: list[Sizes], setting: Setting, rival: Joint | None = None
) -> Joint:
    """The `start` must have a feature. The fit stops early if it cannot reach a `rival`."""
    found = detections_of(start.epochs)
    looks = looks_of(found.flux, found.fwhm, setting.resolution)
    motion = fit_motion(sightings_of(found, start.number, looks), setting.scales)
    linked = _with_missed(start, found, motion, setting.resolution)
    best = joint = _improved(linked, motion, jet, sizes, setting)
    for _ in range(_ROUNDS):
        earlier = joint
        joint = _improved(joint.linked, joint.motion, joint.jet, joint.sizes, setting)
        best = joint if joint.lead_over(best) > -_SETTLED else best
        change = abs(joint.lead_over(earlier))
        if change < _SETTLED or (rival and rival.lead_over(best) > 2 * change):
            break
    return best


def tasks_of(
    linked: Linked, motion: Motion, jet: SteadyJet, sizes: list[Sizes], setting: Setting
) -> list[EpochTask]:
    tasks = []
    for epoch, numbers, own in zip(linked.epochs, linked.numbers, sizes, strict=True):
        features = numbers[numbers >= 0]
        values = _expected_values(motion, features, epoch, setting.resolution)
        covariance = motion.wander.covariance(features, _scatter(values, setting))
        tasks.append(EpochTask(epoch, own, Expected(values, covariance, setting.resolution), jet))
    return tasks


def _expected_values(motion: Motion, features: Array, epoch: Epoch, resolution: float) -> Array:
    """Looks are kept to what is possible, since their curves can stray where data say little."""
    data = epoch.calibrated.data
    scales = Scales.of(data)
    flux = np.array([data.map_noise, scales.most_flux])
    values = motion.at(features, epoch.time)
    values[:, 2:] = np.clip(
        values[:, 2:], *looks_of(flux, np.array([0, scales.most_fwhm]), resolution)
    )
    return values


def _scatter(values: Array, setting: Setting) -> Array:
    return setting.scales.scatter_at(np.exp(values[:, 3]), np.hypot(*values[:, :2].T))


def _improved(
    linked: Linked, motion: Motion, jet: SteadyJet, sizes: list[Sizes], setting: Setting
) -> Joint:
    """Each epoch given the tracks, and then the tracks given the epochs."""
    tasks = tasks_of(linked, motion, jet, sizes, setting)
    fits: list[EpochFit] = setting.each(fit_epoch, tasks)
    weights = _weights(fits)
    sightings = []
    numbers = []
    for task, fit, own, weight in zip(tasks, fits, linked.numbers, weights, strict=True):
        equations = NormalEquations(weight * fit.equations.matrix, weight * fit.equations.right)
        scatter = _scatter(task.expected.values, setting)
        sightings.append(Sighting(fit.epoch.time, own[own >= 0], equations, scatter))
        numbers.append(own[: len(fit.epoch.components) - 1])
    motion = fit_motion(sightings, setting.scales, jet.cone.is_brightness)
    log_prior = -_COST_OF_FEATURE * len(motion.terms) - float(jet.values @ jet.values) / 2
    log_prior -= _COST_OF_ACCELERATION * motion.accelerates.sum()
    score = Score(np.array([each.log_evidence for each in fits]), weights, log_prior)
    linked = Linked([each.epoch for each in fits], numbers)
    return Joint(linked, fits, motion, jet._replace(values=motion.shared), score)


def _weights(fits: Sequence[EpochFit]) -> Array:
    """An epoch that is fitted poorly counts as if its noise were that much greater."""
    chi2 = np.maximum([each.reduced_chi2 for each in fits], 1)
    return np.where(chi2 < _OUTLIER * np.median(chi2), 1 / chi2, 0)


def _with_missed(start: Linked, found: Detections, motion: Motion, resolution: float) -> Linked:
    """Each epoch gets the features that it has missed. All features then come first, and round."""
    linked = start
    for feature, is_expected in enumerate(_is_expected(found, start.number, motion, resolution).T):
        knots = {}
        for index in np.setdiff1d(
            np.flatnonzero(is_expected), found.epoch[start.number == feature]
        ):
            (values,) = _expected_values(
                motion, np.array([feature]), start.epochs[index], resolution
            )
            knots[index] = knot_of(values, resolution)
        linked = linked.with_feature(knots, resolution, feature)
    linked = linked.kept([np.argsort(own < 0, kind="stable") for own in linked.numbers])
    return Linked([*map(_with_round_features, *linked)], linked.numbers)


def _with_round_features(epoch: Epoch, numbers: Array) -> Epoch:
    """An ellipse could hold two knots, and hide one."""
    core, *others = epoch.components
    rounded = (
        Gaussian.of(each.flux, each.place, mean_fwhm(each)) if number >= 0 else each
        for each, number in zip(others, numbers, strict=True)
    )
    return epoch._replace(components=(core, *rounded))


def _is_expected(found: Detections, number: Array, motion: Motion, resolution: float) -> Array:
    """As (epoch, feature): it was found about then, and has left the core."""
    every = np.arange(len(motion.values))
    epochs = np.arange(len(found.times))
    outward = motion.values[:, 0] / np.linalg.norm(motion.values[:, 0], axis=1, keepdims=True)
    places = np.array([motion.at(every, time)[:, :2] for time in found.times])
    is_expected = np.sum(places * outward, axis=2) > NEAREST * resolution / 2
    for feature in every:
        seen = found.epoch[number == feature]
        is_expected[:, feature] &= np.isin(found.stretches, found.stretches[seen])
        further = _FURTHER_EPOCHS * (len(seen) >= _FEWEST_TO_EXTEND)
        is_expected[:, feature] &= (seen.min() - further <= epochs) & (
            epochs <= seen.max() + further
        )
    return is_expected
