"""The linker and the fit of tracks, against dense matrices and enumeration."""

import itertools
from collections import Counter

import numpy as np
import pytest
from scipy import linalg, stats
from scipy.special import softmax

from ehtclosure._core.kinematics import track_evidence
from ehtclosure._core.kinematics.detections import UNLINKED, Detections
from ehtclosure._core.kinematics.link import Chain
from ehtclosure._core.kinematics.motion import fit_motion, sightings_of
from ehtclosure._core.kinematics.track_evidence import Habits, described, log_evidence


def detections(times, epoch, place, fwhm=100.0):
    count = len(epoch)
    columns = np.ones(count), np.array(place, float), np.full(count, fwhm), np.zeros(count)
    return Detections(np.array(times, float), np.array(epoch), *columns, np.full(count, UNLINKED))


def test_the_filter_gives_the_dense_likelihood_under_each_prior_of_the_velocity():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.2, 1, 7))
    seen = 30 * times + rng.normal(0, 4, 7)
    noise, walk, widest = 9.0, 5.0, 1e4
    state = np.array([[seen[0], 0, noise, 0, widest]])
    total = 0.0
    for gap, value in zip(np.diff(times), seen[1:], strict=True):
        chi2, variance = track_evidence._filtered(state, 0, value, gap, walk * gap, noise)
        total -= (chi2 + np.log(2 * np.pi * variance)) / 2

    def dense(mean, variance):
        lag = times[1:] - times[0]
        covariance = variance * np.outer(lag, lag) + walk * np.minimum.outer(lag, lag)
        covariance += noise * (1 + np.eye(6))
        return stats.multivariate_normal(mean * lag, covariance).logpdf(seen[1:] - seen[0])

    assert total == pytest.approx(dense(0, widest))
    assert total + track_evidence._log_ratio(state[0], widest, 25, 36) == pytest.approx(
        dense(25, 36)
    )


def test_the_chain_visits_each_way_to_link_as_often_as_its_evidence_says():
    place = [[500, 0], [560, 10], [540, 20], [600, 0], [590, 10]]
    found = detections([0, 1, 2], [0, 0, 1, 1, 2], place, fwhm=400)
    habits = Habits(1.0, 1.0, 40.0, 3.0, 0.5, 0.5, 5.0)
    table = described(found)

    def partition(labels):
        return frozenset(frozenset(np.flatnonzero(np.equal(labels, each))) for each in labels)

    def score(tracks):
        rows = np.full((len(tracks), 3), -1)
        for row, members in zip(rows, tracks, strict=True):
            row[found.epoch[[*members]]] = [*members]
        return sum(log_evidence(row, table, habits) for row in rows)

    every = {partition(each) for each in itertools.product(range(5), repeat=5)}
    allowed = [each for each in every if all(len({*found.epoch[[*t]]}) == len(t) for t in each)]
    expected = softmax([*map(score, allowed)])
    chain = Chain(found, habits, np.random.default_rng(1))
    visits = Counter()
    for _ in range(8000):
        chain.move_links(1.0)
        visits[partition(chain.labels)] += 1 / 8000
    assert expected.max() < 0.5
    np.testing.assert_allclose([visits[each] for each in allowed], expected, atol=0.015)


def two_tracks(rng, acceleration=0.0, core=0.0, count=10):
    times = np.arange(count) * 0.5
    offsets = core * rng.normal(size=count)
    first = 600 + 200 * times + acceleration * (times - times.mean()) ** 2 / 2 + offsets
    north = np.r_[first, 2500 + offsets]
    place = np.c_[north, np.zeros(2 * count)] + rng.normal(0, 15, (2 * count, 2))
    return detections(times, np.tile(np.arange(count), 2), place), np.repeat([0, 1], count)


def test_the_tracks_are_those_of_dense_least_squares_with_the_cores_wander():
    found, number = two_tracks(np.random.default_rng(2), core=40.0)
    epochs = sightings_of(found, number)
    motion = fit_motion(epochs, found)
    blocks = [
        motion.wander.covariance(e.features, e.scatter) + np.linalg.inv(e.equations.matrix)
        for e in epochs
    ]
    lag = found.times - found.times.mean()
    design = np.vstack([np.kron(np.eye(2), np.kron([[1, each]], np.eye(2))) for each in lag])
    seen = found.place.reshape(2, -1, 2).transpose(1, 0, 2).ravel()
    weighted = np.linalg.solve(linalg.block_diag(*blocks), design).T
    expected = np.linalg.solve(weighted @ design, weighted @ seen)
    np.testing.assert_allclose(motion.values[:, :2].ravel(), expected, atol=1e-3)
    assert 20 < motion.wander.core[0, 0] ** 0.5 < 70


def test_errors_hold_and_an_acceleration_is_fitted_only_where_there_is_one():
    pulls = []
    accelerating = []
    for seed in range(40):
        found, number = two_tracks(np.random.default_rng(seed), acceleration=80.0, core=20.0)
        motion = fit_motion(sightings_of(found, number), found)
        pulls.append((motion.values[:, 1, 0] - [200, 0]) / motion.covariance[:, 2, 2] ** 0.5)
        accelerating.append(motion.values[:, 2].any(axis=1))
    assert 0.7 < np.std(pulls) < 1.2
    assert np.mean(accelerating, axis=0) == pytest.approx([1, 0], abs=0.1)
