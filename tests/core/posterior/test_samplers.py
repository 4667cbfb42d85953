import itertools

import numpy as np
import pytest
from scipy import stats

from ehtclosure._core.posterior.convergence import group_chains, judge
from ehtclosure._core.posterior.hamiltonian import draws
from ehtclosure._core.posterior.langevin import wander
from ehtclosure._core.posterior.metric import Metric
from ehtclosure._core.sky import simulate


def skewed(position):
    """Logs of independent gamma variables of shape 3."""
    return float(np.sum(np.exp(position) - 3 * position)), np.exp(position) - 3


def test_draws_are_exact_even_with_a_step_that_is_far_too_long():
    with np.errstate(all="ignore"):
        chain = list(itertools.islice(draws(skewed, 3, 0.9, False, np.random.default_rng(0)), 3000))
    assert 0.2 < np.mean([draw.acceptance for draw in chain]) < 0.75
    assert any(draw.diverged for draw in chain)
    values = np.exp([draw.position for draw in chain[50::6]]).ravel()
    assert stats.kstest(values, stats.gamma(3).cdf).pvalue > 0.01


def test_wandering_finds_the_typical_set():
    places = wander(skewed, 200, 3000, 0.05, 30, np.random.default_rng(0))[0]
    assert np.exp(places[10:]).mean() == pytest.approx(3, rel=0.05)
    assert np.exp(places[10:]).var() == pytest.approx(3, rel=0.2)


def test_the_metric_whitens_a_stiff_gaussian_and_hurries_along_the_slow_direction():
    rng = np.random.default_rng(0)
    jacobian = rng.normal(size=(12, 60)) * np.geomspace(100, 1, 12)[:, None]
    curvature = np.eye(60) + jacobian.T @ jacobian
    metric = Metric.from_pulls(rng.normal(size=(600, 12)) @ jacobian, 20)

    def whitened_curvatures(metric):
        potential = metric.whitened(lambda x: (0.0, curvature @ x), np.zeros(60))
        matrix = np.array([potential(step)[1] for step in np.eye(60)])
        np.testing.assert_allclose(matrix, matrix.T, atol=2e-3)
        return np.linalg.eigvalsh(matrix)

    assert np.abs(np.log(whitened_curvatures(metric))).max() < 0.4
    places = np.array([metric.move(z) for z in rng.normal(size=(400, 60)) * np.r_[9, np.ones(59)]])
    assert whitened_curvatures(metric.hurried(places, 1)).max() == pytest.approx(9, rel=0.3)


def test_convergence_needs_four_chains_that_agree_and_enough_draws():
    rng = np.random.default_rng(0)
    flux, pixels = rng.normal(size=(4, 200)), rng.normal(size=(4, 200, 40))
    apart = np.array([0, 0, 0, 1.5])[:, None]
    assert judge(flux, pixels).reached
    assert judge(np.ones_like(flux), pixels).reached
    assert judge(flux, pixels + apart[..., None] * (np.arange(40) < 1)).reached
    assert not judge(flux, pixels + apart[..., None] * (np.arange(40) < 3)).reached
    assert not judge(flux + apart, pixels).reached
    assert not judge(flux[:3], pixels[:3]).reached
    assert not judge(flux[:, :15], pixels[:, :15]).reached
    assert not judge(flux, np.ones_like(pixels) * apart[..., None]).reached


def test_chains_are_grouped_by_their_image_and_not_by_its_place():
    crescent = simulate.source_image("crescent")
    means = crescent, crescent[::-1, ::-1], np.roll(crescent, 5, 0), crescent * 1.2
    assert sorted(group_chains(means, 12)) == [[0, 2, 3], [1]]
