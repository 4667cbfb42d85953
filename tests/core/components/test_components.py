"""The mathematics of components, against finite differences, dense matrices and quadrature."""

from dataclasses import replace
from types import SimpleNamespace

import ehtim as eh
import numpy as np
import pytest
from dense import assert_gradient
from scipy import stats
from simulated import JET, jet_band

from ehtclosure import GainPrior
from ehtclosure._adapters.model_components import components_of, described
from ehtclosure._core.components.core import core_first
from ehtclosure._core.components.draws import Draws, relabelled
from ehtclosure._core.components.likelihood import ComponentLikelihood
from ehtclosure._core.components.lumps import Shapelets
from ehtclosure._core.components.misfit import USUAL, Allowed, Misfit
from ehtclosure._core.components.moments import Moments
from ehtclosure._core.components.proposals import reductions
from ehtclosure._core.components.refine import Fit, Setup
from ehtclosure._core.components.shapes import Gaussian, Scales
from ehtclosure._core.components.sky import ComponentSky, Coverage
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.gains.self_calibration import Gains, SelfCalibration, halves
from ehtclosure._core.inference.bounded import BoundedChain
from ehtclosure._core.inference.diagnostics import effective_draws
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.posterior.methods import MARGINAL
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._workflows.fit.tables import RivalDraws, tabulated

ELLIPSE = Gaussian.of(0.2, (300, -100), 200, 0.5, 0.7, free=(True,) * 6)


@pytest.fixture(scope="module")
def data():
    return jet_band(hours=(4.0, 8.0)).data


def sky_of(data, components):
    return ComponentSky(tuple(components), Coverage.of(data), Scales.of(data), np.zeros(2))


def round_gaussians(rows):
    return [Gaussian.of(flux, (north, east), fwhm) for flux, east, north, fwhm in rows]


def likelihood_of(data, sky):
    gains = GainModel.of(GainPrior(0.1), data)
    model = sky.visibilities
    calibration = SelfCalibration(data, model, Gains.first(data, gains, model))
    misfit = Misfit.of(sky, model, data, USUAL, Allowed(lumps=True, lasting=True))
    return ComponentLikelihood(calibration, sky, misfit, USUAL, False, False), misfit


def test_an_ehtim_model_keeps_its_visibilities(data):
    place = {"x0": 200 * MICROARCSECOND, "y0": -70 * MICROARCSECOND}
    model = eh.model.Model().add_point(0.4, **place)
    model = model.add_gauss(0.2, 90 * MICROARCSECOND, 200 * MICROARCSECOND, 0.7, **place)
    model = model.add_thick_ring(0.5, 300 * MICROARCSECOND, 80 * MICROARCSECOND, **place)
    sky = sky_of(data, components_of(described(model)))
    np.testing.assert_allclose(sky.visibilities, model.sample_uv(data.u, data.v), atol=1e-9)


def test_slopes_agree_with_finite_differences(data):
    ring = eh.model.Model().add_thick_ring(0.5, 300 * MICROARCSECOND, 80 * MICROARCSECOND)
    sky = sky_of(data, [ELLIPSE, *round_gaussians(JET[1:]), *components_of(described(ring))])
    for slope, step in zip(sky.slopes, 1e-7 * np.diag(sky.spans), strict=True):
        change = sky.at(sky.vector + step).visibilities - sky.at(sky.vector - step).visibilities
        np.testing.assert_allclose(change / 2 / step.sum(), slope, atol=1e-4 * abs(slope).max())


def test_the_loss_in_averaging_is_that_of_the_averaged_fringes():
    samples = np.array([[0.02], [0.01]]) + np.outer([2e-5, -1e-5], np.linspace(-1, 1, 9))
    coverage = Coverage(samples.mean(axis=1, keepdims=True), np.cov(samples, bias=True)[None])
    place = np.array([9000.0, -4000.0])
    averaged = np.exp(1j * place @ samples).mean()
    assert abs(averaged) < 0.99
    assert coverage.fringe(place, np.zeros(2))[0] == pytest.approx(averaged, abs=1e-4)


def test_the_marginalised_gains_and_misfit_are_those_of_a_dense_covariance(data):
    sky = sky_of(data, round_gaussians(JET))
    likelihood, misfit = likelihood_of(data, sky)
    calibration = likelihood.calibration
    first, second = (np.eye(20)[10 * data.stamp + each] for each in (data.first, data.second))
    design = halves(misfit.terms / calibration.model).T * misfit.widths(likelihood.sizes)
    covariance = np.diag(1 / np.tile(calibration.weight, 2)) + design @ design.T
    rows = len(data)
    covariance[:rows, :rows] += 0.1**2 * (first + second) @ (first + second).T
    covariance[rows:, rows:] += 300.0**2 * (first - second) @ (first - second).T
    residual = calibration.residual
    assert likelihood.chi2(sky) == pytest.approx(
        residual @ np.linalg.solve(covariance, residual), rel=1e-3
    )
    without = covariance - design @ design.T
    growth = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(without)[1]
    assert likelihood.log_det - calibration.log_det == pytest.approx(growth, rel=1e-3)


@pytest.mark.parametrize("gain_width", [0.5, 2.0])
def test_wide_gains_do_not_stand_in_for_a_source_that_a_trial_has_lost(data, gain_width):
    sky = sky_of(data, round_gaussians(JET))
    gains = GainModel.of(GainPrior(gain_width), data)
    setup = Setup(data, MARGINAL, gains, Allowed(lumps=True, lasting=True))
    noise = StationNoise(np.full(len(data.stations), 0.005), 0.001, estimated=True)
    fit = Fit.first(setup, noise, sky).refined(5)

    resolved_out = sky.of([Gaussian.of(1.0, (0, 0), 20 * sky.resolution)])
    trial = fit.restarted(resolved_out).refined(5)
    assert trial.log_evidence < fit.log_evidence - len(data)


def test_the_pull_is_the_gradient_and_the_right_side_of_the_equations(data):
    sky = sky_of(data, round_gaussians(JET + np.array([0, 0, 0, 20])))
    likelihood = likelihood_of(data, sky)[0]
    rng = np.random.default_rng(0)
    point = sky.vector / sky.spans + 1e-4 * rng.random(len(sky.vector))
    pull = likelihood.chi2_and_pull(moved := sky.at(point * sky.spans))[1]

    def chi2(scaled):
        return likelihood.chi2(sky.at(scaled * sky.spans))

    assert_gradient(chi2, point, -2 * pull * sky.spans, rng, 1e-7, 1e-4)
    np.testing.assert_allclose(likelihood.equations(moved).right, pull, rtol=1e-5)


@pytest.mark.parametrize("knot", [ELLIPSE, Gaussian.of(0.2, (300, -100), 200)])
def test_lumps_keep_the_flux_the_centroid_and_the_size_of_a_knot(data, knot):
    k = 1e-3 / knot.sigma * np.array([[0.0, 1, 0], [0, 0, 1]])
    sky = replace(sky_of(data, [knot]), coverage=Coverage(k, np.zeros((3, 2, 2))))
    terms = Shapelets.of_knot(sky, knot).lumps(Shapelets.of_knot(sky, knot).snr(np.ones(3)) > 0)
    relative = terms.terms / sky.visibilities
    assert len(relative) > 20 and not relative[:, 0].any()
    # A first moment would show at 10⁻³, and a second one at 10⁻⁶.
    assert abs(relative[:, 1] + relative[:, 2]).max() < 1e-8


def test_moments_carry_the_density_with_its_jacobian(data):
    sky = sky_of(data, [ELLIPSE, *round_gaussians(JET[1:])])
    moments = Moments(sky, 1e-3 * sky.spans)
    rng = np.random.default_rng(0)
    point = moments.linearised(sky.vector[None] + 1e-3 * sky.spans * rng.normal(size=14))[0]

    def of_parameters(vector):
        offset = (vector - sky.vector) / sky.spans * 1e3
        return offset @ offset / 2, offset / sky.spans * 1e3

    potential = moments.potential(of_parameters)
    value, gradient = potential(point)
    steps = 1e-7 * np.diag(sky.spans)
    jacobian = [moments.parameters(point + h) - moments.parameters(point - h) for h in steps]
    log_det = np.linalg.slogdet(jacobian / (2e-7 * sky.spans[:, None]))[1]
    assert value == pytest.approx(of_parameters(moments.parameters(point))[0] - log_det, abs=1e-4)
    scaled = point / sky.spans
    assert_gradient(lambda x: potential(x * sky.spans)[0], scaled, gradient * sky.spans, rng, 1e-8)


def test_a_bounded_chain_draws_a_truncated_normal():
    root = np.linalg.cholesky([[1, 0.8], [0.8, 1]])
    precision = np.linalg.inv(root @ root.T)
    bounds = np.array([0.5, -np.inf]), np.array([2.0, np.inf])

    def potential(x):
        return x @ precision @ x / 2, precision @ x

    chain = BoundedChain(potential, root, bounds, np.ones(2), np.random.default_rng(0))
    draws = chain.draws(3000)
    exact = stats.truncnorm(0.5, 2.0)
    assert draws.mean(axis=0) == pytest.approx(exact.mean() * np.array([1, 0.8]), abs=0.06)
    assert draws[:, 0].std() == pytest.approx(exact.std(), rel=0.07)


def test_a_chain_that_never_moves_has_no_effective_draws():
    traces = np.array([np.ones(100), np.random.default_rng(0).normal(size=100)])
    stuck, moving = effective_draws(traces)
    assert stuck == 0 and moving > 50


def test_swapped_labels_are_put_back(data):
    sky = sky_of(data, round_gaussians(JET))
    swapped = sky_of(data, round_gaussians(JET[[0, 2, 1]])).vector
    np.testing.assert_array_equal(relabelled(sky, 0.01 * sky.spans, swapped), sky.vector)


@pytest.mark.parametrize(
    "rows",
    [
        JET,
        [[0.4, 0, 0, 20], [1.0, 200, 100, 60], [0.1, 900, 400, 200]],
        [*JET, [0.002, -3600, -400, 0], [0.002, -6900, 2300, 0]],
        [*JET, [0.03, -400, -200, 100]],
        [[0.5, 0, 0, 60], [0.3, 480, 220, 150], [0.2, -660, -300, 150], [0.1, -1500, -700, 300]],
    ],
    ids=["bright core", "brighter knot", "far specks", "counter-jet", "two-sided"],
)
def test_the_core_is_the_bright_compact_end_of_the_jet(data, rows):
    sky = sky_of(data, round_gaussians(rows[::-1]))
    assert core_first(sky)[0] == len(rows) - 1


def test_a_speck_is_proposed_for_removal_and_never_the_source_beside_it(data):
    sky = sky_of(data, round_gaussians([[1.0, 0, 0, 80], [0.001, 3000, 0, 0]]))
    fit = SimpleNamespace(sky=sky, likelihood=likelihood_of(data, sky)[0])
    assert [[each.flux for each in fewer] for fewer in reductions(fit)] == [[1.0]]


def draws_of(data, rows, count, rng):
    sky = sky_of(data, round_gaussians(rows))
    return Draws(sky, sky.vector * rng.normal(1, 0.01, (count, len(sky.vector))), "laplace")


def test_the_core_keeps_its_own_median_and_its_interval_spans_a_rival(data):
    rng = np.random.default_rng(0)
    own = draws_of(data, [[1.0, 0, 0, 80], [0.2, 500, 0, 100]], 1000, rng)
    split = draws_of(data, [[0.4, 0, 0, 30], [0.6, 60, 0, 40], [0.2, 500, 0, 100]], 300, rng)
    products = tabulated(own, [RivalDraws(split, [0, 2])], np.ones(1300), [0, 1], 43e9, 0.0)
    core, knot = products.values["components"].to_dict("records")
    assert (core["flux"], core["fwhm"]) == pytest.approx((1.0, 80), rel=0.01)
    assert (core["flux_low"], core["fwhm_low"]) == pytest.approx((0.4, 30), rel=0.03)
    assert core["temperature_high"] > 2.5 * core["temperature"]
    assert knot["flux_std"] == pytest.approx(0.002, rel=0.2)
