"""Sums of covariances, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg
from simulated import small_model

from ehtclosure._core.covariance import Diagonal, LinearErrors, Marginalised
from ehtclosure._core.posterior.parts import NoiseTerm

HOURS = 1.5


class Terms(NoiseTerm):
    """One of each kind. The low-rank one ties amplitudes to phases."""

    def variance(self, data):
        return 0.002**2

    def linear_errors(self, data):
        design = 0.03 * np.random.default_rng(0).normal(size=(len(data), 3, 2)) @ [1, 1j]
        drift = LinearErrors.drifting(np.full(len(data), 0.05j), baselines(data), data.time, HOURS)
        return LinearErrors.summed([LinearErrors.low_rank(design), drift])


def baselines(data):
    return 100 * data.first + data.second


def dense(data):
    """The covariance of the terms' linear errors, in the log amplitudes and then the phases."""
    design = Terms().linear_errors(data).design[:, :3]
    design = np.vstack([design.real, design.imag])
    drift = np.exp(-np.abs(data.time[:, None] - data.time) / HOURS)
    drift *= 0.05**2 * (baselines(data)[:, None] == baselines(data))
    return design @ design.T + linalg.block_diag(0 * drift, drift)


def test_diagonal_low_rank_and_banded_terms_add_up():
    rng, data = np.random.default_rng(1), small_model().data
    variance, residual = rng.uniform(1e-4, 1e-3, 2 * len(data)), rng.normal(size=2 * len(data))
    errors = Terms().linear_errors(data)
    design = np.vstack([errors.design.real, errors.design.imag])
    covariance = Marginalised.of(Diagonal(variance), design, errors.precision)
    matrix = np.diag(variance) + dense(data)
    chi2, weighted = covariance.misfit(residual)
    np.testing.assert_allclose(weighted, np.linalg.solve(matrix, residual), rtol=1e-7)
    assert chi2 == pytest.approx(residual @ np.linalg.solve(matrix, residual))
    assert covariance.log_det == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytest.mark.parametrize("phase", [0.3, np.inf])
def test_they_are_marginalised_together_with_the_gains(phase):
    rng, model = np.random.default_rng(2), replace(small_model(phase_width=phase), noise=(Terms(),))
    data, likelihood = model.noisy_data(), model.gaussian_likelihood()
    plain = model.method.gaussian(data, model.gains)
    np.testing.assert_allclose(model.white_data().sigma, np.hypot(model.data.sigma, 0.002))

    # The precision of the gains alone has tests of its own; it is read from small residuals.
    def slope(residual):
        vis = data.vis * np.exp(residual[: len(data)] + 1j * residual[len(data) :])
        by_log = plain(vis, np.empty(0))[1] * vis.conj()
        return np.r_[by_log.real, by_log.imag]

    precision = np.array([slope(1e-6 * each) / 1e-6 for each in np.eye(2 * len(data))])
    growth = np.eye(len(precision)) + precision @ dense(data)
    expected = np.linalg.solve(growth, precision)
    residual = 1e-3 * rng.normal(size=2 * len(data))
    vis = data.vis * np.exp(residual[: len(data)] + 1j * residual[len(data) :])
    assert 2 * likelihood(vis, np.empty(0))[0] == pytest.approx(
        residual @ expected @ residual, 1e-4
    )
    assert likelihood.log_det - plain.log_det == pytest.approx(np.linalg.slogdet(growth)[1], 1e-4)

    probes = likelihood.curvature_probes(data.vis, 3000, rng) * data.vis.conj()
    variances = np.r_[probes.real.var(axis=0), probes.imag.var(axis=0)]
    assert variances.sum() == pytest.approx(np.trace(expected), rel=0.05)
    assert np.trace(expected) < 0.9 * np.trace(precision)


@pytest.mark.parametrize("method", ["marginal", "closure", "vis_marg"])
def test_the_gradient_matches_finite_differences(method):
    rng, model = np.random.default_rng(3), replace(small_model(method), noise=(Terms(),))
    anchor = 0.7 * rng.standard_normal(model.sky.blocks.size)
    density = model.density(anchor, model.sky.seen_by(model.data, np.float64))
    position = density.position_of(anchor) + 0.1 * rng.standard_normal(density.size)
    for step in 1e-6 * rng.normal(size=(4, density.size)):
        change = (density(position + step)[0] - density(position - step)[0]) / 2
        assert change == pytest.approx(density(position)[1] @ step, rel=1e-4)
