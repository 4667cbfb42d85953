from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from simulated import small_problem

from ehtclosure import GainPrior
from ehtclosure._core.gains.error_estimate import LEAST, START, estimate_errors
from ehtclosure._core.gains.errors import StationErrors
from ehtclosure._core.likelihoods.amplitude import CorrelatedAmplitudeLikelihood
from ehtclosure._core.likelihoods.phase import PhaseLikelihood
from ehtclosure._core.likelihoods.quickened import quickened
from ehtclosure._core.likelihoods.terms import build_term
from ehtclosure._core.posterior.calibration import gain_table
from ehtclosure._core.posterior.complex_density import ComplexDensity, density_of
from ehtclosure._core.posterior.density import Density, Response
from ehtclosure._core.sky import simulate

LOBES = {"lobes": ((0.4, 1.2, -0.8, 0.2),)}
FIXED = {"outline": (0.2, -0.3, 0.1, 0.0, 0.5, -0.4)}


def exact_density(problem, rng):
    response = Response(problem, np.float64)
    normals = 0.7 * rng.standard_normal(response.sky.size)
    density = density_of(problem, normals, response)
    return density, density.extended(normals) + 0.1 * rng.standard_normal(density.size)


@pytest.mark.parametrize("method", ["marginal", "closure", "vis_marg"])
@pytest.mark.parametrize(
    ("phase", "prior"), [(np.inf, {}), (np.inf, LOBES), (0.4, {}), (np.inf, FIXED)]
)
def test_gradient_matches_finite_differences(method, phase, prior):
    rng, problem = np.random.default_rng(1), small_problem(method, phase, **prior)
    if prior is FIXED:
        problem = replace(problem, template=Density(problem).sky(rng.normal(size=76)).share)
    density, position = exact_density(problem, rng)
    gradient = density(position)[1]
    for k in [0, 1, 30, *range(72, density.response.sky.size), *rng.integers(density.size, size=8)]:
        step = 1e-6 * np.eye(density.size)[k]
        slope = (density(position + step)[0] - density(position - step)[0]) / 2e-6
        assert slope == pytest.approx(gradient[k], rel=1e-4, abs=1e-3), k


@pytest.mark.parametrize(
    ("method", "phase"), [("marginal", np.inf), ("marginal", 0.4), ("closure", 1)]
)
def test_compiled_terms_are_the_plain_ones(method, phase):
    density, position = exact_density(small_problem(method, phase), np.random.default_rng(2))
    data, model = density.noisy, density.model(position)
    plain = (
        PhaseLikelihood(data, data.snr**-2, density.phase_widths),
        CorrelatedAmplitudeLikelihood(data, density.variance, density.amplitudes),
    )
    *chi2, gradient = density.terms(model)
    assert chi2 == pytest.approx([term.chi2(model) for term in plain], rel=1e-9)
    np.testing.assert_allclose(2 * gradient, sum(term.gradient(model) for term in plain), rtol=1e-7)


def dense_covariance(data, widths, hours=2.0):
    """Of the log amplitudes' gains. The first band's stamps stand for the second's."""
    time = np.round(data.time, 1)
    together = np.exp(-np.abs(time[:, None] - time) / hours), 1.0, data.stamp[:, None] == data.stamp
    covariance = 0
    for station in range(len(data.stations)):
        has = (data.first == station) | (data.second == station)
        own = sum(
            width**2 * part for width, part in zip(widths[:3, station], together, strict=True)
        )
        covariance = covariance + np.outer(has, has) * own
    return covariance


def test_lasting_gains_shared_by_bands_equal_the_dense_covariance():
    problem = small_problem()
    density, position = exact_density(problem, np.random.default_rng(3))
    data, model = density.noisy, density.model(position)
    covariance = dense_covariance(data, problem.errors.widths) + np.diag(density.variance)
    expected = stats.multivariate_normal(cov=covariance).logpdf(np.log(np.abs(data.vis / model)))
    term = CorrelatedAmplitudeLikelihood(data, density.variance, density.amplitudes)
    assert term.log_likelihood(model) == pytest.approx(expected, rel=1e-8)
    pulls = density.terms.gains.scatter(20_000, np.random.default_rng(0))[1]
    whitened = np.linalg.cholesky(covariance).T @ pulls
    np.testing.assert_allclose(np.cov(whitened), np.eye(len(data)), atol=0.05)


def test_sampled_gains_integrate_to_the_gaussian_terms_at_high_snr():
    """So their coordinates are right, volume included, and are nearly unit normals."""
    rng, problem = np.random.default_rng(4), small_problem("vis_marg", **FIXED)
    normals = 0.5 * rng.standard_normal(76)
    data = replace(problem.data, vis=Density(problem).model(normals))
    errors = replace(problem.errors, floor=0.0, widths=problem.errors.widths * [[1], [1], [1], [0]])
    problem = replace(problem, data=replace(data, sigma=0.003 * np.abs(data.vis)), errors=errors)
    response = Response(problem, np.float64)
    sampled, gaussian = ComplexDensity(problem, normals, response), Density(problem, 1.0, response)
    gains = rng.standard_normal((300, sampled.size - 76))

    def gap(image):
        costs = [sampled(np.r_[image, each])[0] - each @ each / 2 for each in gains]
        assert np.std(costs) < 0.3
        return np.log(np.mean(np.exp(gaussian(image)[0] - np.array(costs))))

    moved = normals + 0.002 * rng.standard_normal(76)
    assert abs(gaussian(moved)[0] - gaussian(normals)[0]) > 3
    assert gap(moved) == pytest.approx(gap(normals), abs=0.1)


def test_estimated_errors_find_the_bad_gain_and_the_noisy_station():
    rng, data = np.random.default_rng(5), simulate.vlba_coverage(np.arange(3, 10, 0.25)).data
    widths = np.outer([0.05, 0.08, 0.02, 0.0], np.ones(10))
    widths[0, 2], widths[3, 6] = 0.5, 0.08
    noise = np.hypot(0.005, np.hypot(widths[3, data.first], widths[3, data.second]))
    gains = rng.multivariate_normal(
        0 * noise, dense_covariance(replace(data, time=data.time), widths)
    )
    vis = np.exp(gains + noise * (rng.normal(size=len(data)) + 1j * rng.normal(size=len(data))))
    data, errors = (
        replace(data, vis=vis, sigma=0.005 * np.abs(vis)),
        StationErrors(np.outer(START, np.ones(10))),
    )
    for _ in range(3):
        errors = estimate_errors(data, [np.ones(len(data), complex)], errors, np.ones(4, bool))
    drift, noise = errors.widths[0], errors.widths[3]
    assert drift[2] > 0.25 > 2 * np.delete(drift, 2).max()
    assert noise[6] == pytest.approx(0.08, rel=0.15)
    np.testing.assert_allclose(np.delete(noise, 6), LEAST[3], rtol=0.2)


def test_gain_phases_follow_the_shift_of_an_aligned_draw():
    problem = small_problem(bands=1)
    data, shift = problem.data, np.array([[1.0, -2.0]])
    graph = Density(problem).phase_space.graph
    gains = np.exp(
        1j * gain_table(problem, np.zeros((1, graph.size)), shift, data.snr**2)["phase"].to_numpy()
    )
    point = np.pad([[1.0]], ((10, 13), (10, 13)))
    before, after = (
        problem.mesh.grid.operator(data).forward(each)
        for each in (point, np.roll(point, (1, -2), (0, 1)))
    )
    np.testing.assert_allclose(
        after * gains[graph.first] * gains[graph.second].conj(), before, atol=1e-6
    )


@pytest.mark.parametrize("name", ["cphase_cov", "logcamp_cov", "phase_marg", "logamp_marg"])
def test_a_quickened_term_is_the_plain_one_even_at_a_null(name):
    data = small_problem().data
    plain, model = build_term(name, data, GainPrior(0.1, 0.3)), np.roll(data.vis, 1)
    for each in (model, model * (np.arange(len(data)) != 5)):
        chi2, gradient = quickened(plain).chi2_and_gradient(each)
        assert chi2 == pytest.approx(plain.chi2(each), rel=1e-10)
        np.testing.assert_allclose(gradient, plain.gradient(each), rtol=1e-7, atol=1e-6)
