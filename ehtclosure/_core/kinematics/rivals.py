"""How sure each feature is, from the other sets of features that fit about as well."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from ehtclosure._core.arrays import Array
from ehtclosure._core.kinematics.epochs import SAME, detections_of
from ehtclosure._core.kinematics.features import Features
from ehtclosure._core.kinematics.joint import Joint, Score
from ehtclosure._core.kinematics.motion import Motion

_TEMPERATURE = 8.0  # two fits of the same features differ by about this in log evidence
# Lumps and blends last from epoch to epoch, so their errors do not average down. Over a feature's
# life they move it by this share of its FWHM and the resolution, as simulated jets show.
_LASTING = 0.08
_SAME_SHARE = 0.1  # of its distance; far out, tracks are the same within this too


class RivalTracks(NamedTuple):
    """The tracks of one trial, and how well they did."""

    motion: Motion
    score: Score


def judged(best: Joint, rivals: Sequence[RivalTracks], resolution: float) -> Features:
    """A feature counts only the epochs whose own data show it. The `rivals` include the `best`.

    Its errors span its tracks in the rivals. Its certainty is its chance against the best rival
    that lacks it.
    """
    found = detections_of(best.seen.epochs)
    number = best.seen.number
    leads = np.array([each.score.lead_over(best.score) for each in rivals]) / _TEMPERATURE
    covariance = best.motion.covariance.copy()
    certainty = np.zeros(len(covariance))
    for feature in np.unique(number[number >= 0]):
        times = found.time[number == feature]
        reach = np.hypot(SAME * resolution, _SAME_SHARE * found.distance[number == feature].mean())
        nearest = [_nearest(best.motion, feature, times, each.motion) for each in rivals]
        gaps, changes = map(np.array, zip(*nearest, strict=True))
        has_it = gaps < reach
        changes = changes[has_it]
        covariance[feature, :4, :4] += changes.T * softmax(leads[has_it]) @ changes
        size = np.hypot(found.fwhm[number == feature].mean(), resolution)
        covariance[feature, :4, :4] += _of_lasting_errors(size, times)
        certainty[feature] = expit(-leads[~has_it].max(initial=-np.inf))
    return Features(found, number, certainty, replace(best.motion, covariance=covariance))


def _of_lasting_errors(size: float, times: Array) -> Array:
    """The covariance of a place and a velocity."""
    drift = _LASTING * size
    return np.diag(np.repeat([drift / 2, drift / np.ptp(times) if len(times) > 1 else 0], 2) ** 2)


def _nearest(ours: Motion, feature: int, times: Array, theirs: Motion) -> tuple[float, Array]:
    """The rms gap to their nearest track; and how its place and its velocity differ from ours."""
    own = np.array([feature])
    every = np.arange(len(theirs.terms))
    offsets = np.array([(theirs.at(every, time) - ours.at(own, time))[:, :2] for time in times])
    gaps = np.sqrt(np.mean(np.sum(offsets**2, axis=2), axis=0))
    design = np.c_[np.ones(len(times)), times - ours.middle[feature]]
    return float(gaps.min()), np.linalg.lstsq(design, offsets[:, gaps.argmin()])[0].ravel()
