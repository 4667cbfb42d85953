import itertools

import numpy as np
import pytest
from scipy import stats

from ehtclosure._core.inference.diagnostics import judge
from ehtclosure._core.inference.evidence import log_evidence
from ehtclosure._core.inference.hamiltonian import draws
from ehtclosure._core.inference.langevin import langevin
from ehtclosure._core.inference.metric import Metric
from ehtclosure._core.posterior.alignment import group_chains
from ehtclosure._core.sky import simulate


def skewed(position):
    """Logs of independent gamma variables of shape 3."""
    return float(np.sum(np.exp(position) - 3 * position)), np.exp(position) - 3


def test_draws_are_exact_even_with_a_step_that_is_far_too_long():
    with np.errstate(all="ignore"):
        chain = list(itertools.islice(draws(skewed, 3, 0.9, False, np.random.default_rng(0)), 3000))
    assert 0.2 < np.mean([draw.statistics["acceptance_rate"] for draw in chain]) < 0.75
    assert any(draw.statistics["diverging"] for draw in chain)
    values = np.exp([draw.position for draw in chain[50::6]]).ravel()
    assert stats.kstest(values, stats.gamma(3).cdf).pvalue > 0.01


class Gaussian:
    """Unit normals that `jacobian` carries to `data` of unit noise."""

    def __init__(self, jacobian, data=0.0):
        self.jacobian, self.data, self.size = jacobian, data, jacobian.shape[1]

    def __call__(self, position):
        left = self.jacobian @ position - self.data
        return (left @ left + position @ position) / 2, left @ self.jacobian + position

    def curvature_probes(self, position, count, rng):
        return rng.normal(size=(count, len(self.jacobian))) @ self.jacobian


def test_the_evidence_is_that_of_a_linear_model():
    rng = np.random.default_rng(0)
    jacobian = rng.normal(size=(30, 900)) * np.geomspace(10, 0.01, 30)[:, None]
    marginal = stats.multivariate_normal(cov=np.eye(30) + jacobian @ jacobian.T)
    data, covariance = (
        marginal.rvs(random_state=rng),
        np.linalg.inv(np.eye(900) + jacobian.T @ jacobian),
    )
    positions = rng.multivariate_normal(
        covariance @ (data @ jacobian), covariance, 60, method="cholesky"
    )
    found = log_evidence(Gaussian(jacobian, data), list(positions), rng) - 15 * np.log(2 * np.pi)
    assert found == pytest.approx(marginal.logpdf(data), abs=3)


def test_langevin_steps_find_the_typical_set():
    rng, origin = np.random.default_rng(0), np.zeros(200)
    unit = Metric.at(Gaussian(1e-3 * np.eye(200)), [origin], 4, 1, rng)
    places = langevin(skewed, unit, origin, 3000, 0.05, 30, rng)[0]
    assert np.exp(places[10:]).mean() == pytest.approx(3, rel=0.05)
    assert np.exp(places[10:]).var() == pytest.approx(3, rel=0.2)


def test_the_metric_whitens_a_stiff_gaussian_and_speeds_up_along_the_slow_direction():
    rng = np.random.default_rng(0)
    jacobian = rng.normal(size=(12, 60)) * np.geomspace(100, 1, 12)[:, None]
    curvature = np.eye(60) + jacobian.T @ jacobian
    metric = Metric.at(Gaussian(jacobian), [np.zeros(60)], 600, 20, rng)

    def whitened_curvatures(metric):
        potential = metric.whitened(lambda x: (0.0, curvature @ x), np.zeros(60))
        matrix = np.array([potential(step)[1] for step in np.eye(60)])
        np.testing.assert_allclose(matrix, matrix.T, atol=2e-3)
        return np.linalg.eigvalsh(matrix)

    assert np.abs(np.log(whitened_curvatures(metric))).max() < 0.4
    places = np.array([metric.move(z) for z in rng.normal(size=(400, 60)) * np.r_[9, np.ones(59)]])
    assert whitened_curvatures(metric.rescaled(places, 1)).max() == pytest.approx(9, rel=0.3)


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
