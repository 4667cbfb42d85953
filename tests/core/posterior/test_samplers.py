import itertools

import numpy as np
import pytest
from scipy import special, stats

from ehtclosure._core.inference.chain import Preconditioner, State, advance
from ehtclosure._core.inference.diagnostics import Convergence
from ehtclosure._core.inference.dynamics import draws, langevin
from ehtclosure._core.inference.evidence import log_evidence
from ehtclosure._core.inference.metric import Metric
from ehtclosure._core.posterior.alignment import group_chains
from ehtclosure._core.sky import simulate
from ehtclosure._core.tuning.sampler import FREE_CURVATURE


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
    assert 0.02 < np.mean([each["retried"] for each in statistics]) < 0.6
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


@pytest.mark.parametrize(
    ("stiff", "weakest"), [(30, 0.01), (64, 1), (128, 1), (200, 1), (300, 0.01)]
)
def test_the_evidence_is_that_of_a_linear_model_however_many_directions_are_stiff(stiff, weakest):
    rng = np.random.default_rng(0)
    jacobian = rng.normal(size=(stiff, 600)) * np.geomspace(10, weakest, stiff)[:, None]
    marginal = stats.multivariate_normal(cov=np.eye(stiff) + jacobian @ jacobian.T)
    data = marginal.rvs(random_state=rng)
    covariance = np.linalg.inv(np.eye(600) + jacobian.T @ jacobian)
    mean = covariance @ (data @ jacobian)
    positions = rng.multivariate_normal(mean, covariance, (8, 60), method="cholesky")
    found = np.mean([log_evidence(Gaussian(jacobian, data), [*each], rng) for each in positions])
    # Without its correction the estimate is off by 5 for 64 directions, and by 78 for 200.
    assert found - stiff / 2 * np.log(2 * np.pi) == pytest.approx(marginal.logpdf(data), abs=3.5)


def test_the_energy_gives_a_normal_the_bfmi_of_hamiltonian_monte_carlo():
    """The kinetic part varies as much as the potential, and is new in each draw."""
    chain = draws(Gaussian(np.zeros((1, 50))), 50, 0.3, False, np.random.default_rng(0))
    records = [record for _, record in itertools.islice(chain, 3000)]
    energy, lp = (np.array([each[name] for each in records]) for name in ("energy", "lp"))
    assert np.mean(energy + lp) == pytest.approx(25, rel=0.03)
    assert np.var(energy) == pytest.approx(50, rel=0.25)
    assert np.mean(np.diff(energy) ** 2) / np.var(energy) > 0.9


def test_langevin_steps_find_the_typical_set():
    places = langevin(skewed, 200, 3000, 0.05, 30, np.random.default_rng(0))[0]
    assert np.exp(places[10:]).mean() == pytest.approx(3, rel=0.05)
    assert np.exp(places[10:]).var() == pytest.approx(3, rel=0.2)


def test_the_metric_whitens_a_stiff_gaussian():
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


def test_a_balanced_metric_solves_its_equation_once_the_spread_is_known():
    rng, spread = np.random.default_rng(0), np.array([0.05, 0.5, 0.1, 1.0])
    curvature = np.array([1e4, 1e4, 3e2, 3e2])
    target, positions = Gaussian(np.diag(curvature**0.5)), spread * rng.normal(size=(800, 4))
    metric = Metric.at(target, list(positions), 2400, 4, rng, balanced=True)
    steps = np.array([metric.move(np.zeros(4), each) for each in np.eye(4)])
    mass = np.sqrt(curvature / FREE_CURVATURE + spread**-2) / spread
    np.testing.assert_allclose(np.diag(np.linalg.inv(steps.T @ steps)), mass, rtol=0.15)


class Banana:
    """The data fix x₀ + 0.3 x₁² + 0.2 x₁ x₂ to 0.01."""

    size = 20

    def slope(self, x):
        return 100 * np.r_[1, 0.6 * x[1] + 0.2 * x[2], 0.2 * x[1], np.zeros(17)]

    def __call__(self, x):
        left = 100 * (x[0] + 0.3 * x[1] ** 2 + 0.2 * x[1] * x[2])
        return (left**2 + x @ x) / 2, left * self.slope(x) + x

    def curvature_probes(self, x, count, rng):
        return np.outer(rng.normal(size=count), self.slope(x))


def test_the_shear_straightens_a_banana_and_the_draws_stay_exact():
    rng, target = np.random.default_rng(0), Banana()
    exact = rng.normal(size=(40_000, 20))
    exact[:, 0] = -0.3 * exact[:, 1] ** 2 - 0.2 * exact[:, 1] * exact[:, 2]
    exact = exact[rng.random(len(exact)) < np.exp(-(exact[:, 0] ** 2) / 2)]
    fitted = Preconditioner.fitted(target, list(exact[:100]), rng)
    straight = np.array([*map(fitted.shear.straightened, exact[100:300])])
    assert straight[:, 0].std() < 0.25 * exact[:, 0].std()
    np.testing.assert_allclose(fitted.shear.bent(straight[0])[0], exact[100], atol=1e-12)
    potential, step = fitted.around(target, exact[0])[0], 0.01 * rng.normal(size=20)
    change = potential(1.01 * step)[0] - potential(0.99 * step)[0]
    assert change == pytest.approx(0.02 * potential(step)[1] @ step, rel=1e-3)
    drawn = np.array(advance(target, State(exact[0], 0.12, fitted), 60_000, rng)[0])
    # The first has so long a tail that a few draws would rule its standard deviation.
    ours, true = (np.abs(each[:, :3]).mean(axis=0) for each in (drawn, exact))
    np.testing.assert_allclose(ours, true, rtol=0.12)


def test_second_tries_reach_the_neck_of_a_funnel_and_keep_its_weight():
    def funnel(x):
        squeezed = x[1:] * np.exp(-2 * x[0])
        value = (x[0] ** 2 + x[1:] @ squeezed) / 2 + 2 * x[0]
        return value, np.r_[x[0] - x[1:] @ squeezed + 2, squeezed]

    with np.errstate(all="ignore"):
        chain = itertools.islice(draws(funnel, 3, 0.8, False, np.random.default_rng(0)), 20_000)
        neck = np.array([position[0] for position, _ in chain])
    assert np.mean(neck < -1) == pytest.approx(stats.norm.cdf(-1), abs=0.025)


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
