import itertools

import numpy as np
import pytest
from scipy import special, stats

from ehtclosure._core.inference.diagnostics import Convergence
from ehtclosure._core.inference.dynamics import draws, langevin
from ehtclosure._core.inference.evidence import log_evidence
from ehtclosure._core.inference.metric import Metric
from ehtclosure._core.posterior.alignment import group_chains
from ehtclosure._core.sky import simulate


def skewed(position):
    """Logs of independent gamma variables of shape 3."""
    return float(np.sum(np.exp(position) - 3 * position)), np.exp(position) - 3


def test_draws_are_exact_even_with_a_step_that_is_far_too_long():
    with np.errstate(all="ignore"):
        chain = list(
            itertools.islice(draws(skewed, 3, 1.1, False, np.random.default_rng(0)), 12000)
        )
    positions, statistics = zip(*chain, strict=True)
    assert 0.2 < np.mean([each["acceptance_rate"] for each in statistics]) < 0.75
    assert stats.kstest(np.exp(positions[50::12]).ravel(), stats.gamma(3).cdf).pvalue > 0.01
    assert np.mean(positions) == pytest.approx(special.digamma(3), abs=0.02)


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
    places = langevin(skewed, 200, 3000, 0.05, 30, np.random.default_rng(0))[0]
    assert np.exp(places[10:]).mean() == pytest.approx(3, rel=0.05)
    assert np.exp(places[10:]).var() == pytest.approx(3, rel=0.2)


def test_the_metric_whitens_a_stiff_gaussian_down_to_the_free_curvature():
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
    partial = Metric.at(Gaussian(jacobian), [np.zeros(60)], 600, 20, rng, free=250.0)
    assert whitened_curvatures(partial).max() == pytest.approx(250, rel=0.3)


def test_convergence_is_stans_standard_for_every_scalar():
    rng = np.random.default_rng(0)
    flux, pixels, none = (
        rng.normal(size=(4, 500)),
        rng.normal(size=(4, 500, 40)),
        np.zeros((4, 500)),
    )
    apart = np.array([0, 0, 0, 0.6])[:, None]

    def reached(contrast=flux, pixels=pixels, diverging=none, part=np.s_[:]):
        scalars = {"flux": flux[part], "contrast": contrast[part]}
        return Convergence.of(scalars, pixels[part], diverging).reached

    assert reached() and reached(contrast=none)
    assert reached(pixels=pixels + apart[..., None] * (np.arange(40) < 1))
    assert not reached(pixels=pixels + apart[..., None] * (np.arange(40) < 3))
    assert not reached(contrast=flux + apart)
    assert not reached(part=np.s_[:3]) and not reached(part=np.s_[:, :70])
    assert not reached(pixels=np.ones_like(pixels) * apart[..., None])
    assert reached(diverging=np.arange(1000) < 4) and not reached(diverging=np.arange(1000) < 5)
    sticky = flux.copy()
    sticky[:, 100:113] = sticky[:, 350:363] = 3 + 0.01 * flux[:, :13]  # visits a tail in two spells
    judged = Convergence.of({"flux": sticky}, pixels, none)
    assert (
        judged.scalars["flux"]["tail"] < 400 < judged.scalars["flux"]["bulk"] and not judged.reached
    )


def test_chains_are_grouped_by_their_image_and_not_by_its_place():
    crescent = simulate.source_image("crescent")
    means = crescent, crescent[::-1, ::-1], np.roll(crescent, 5, 0), crescent * 1.2
    assert sorted(group_chains(means, 12)) == [[0, 2, 3], [1]]
