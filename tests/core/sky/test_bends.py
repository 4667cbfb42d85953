"""The spline through a jet's middles, against a Gaussian process and known courses."""

import numpy as np
import pytest

from ehtclosure._core.sky import bends
from ehtclosure._core.sky.bends import smoothed_course

ALONG = np.arange(1.5, 12, 0.5)
FWHM = np.hypot(1, 0.3 * ALONG)
ERROR = 0.002 * np.exp(ALONG / 2.5)


def test_it_is_the_mean_of_a_gaussian_process(monkeypatch):
    monkeypatch.setattr(bends, "_TURNS", np.array([0.1]))
    across = np.random.default_rng(0).normal(0, 0.2, len(ALONG))
    # A turn at one place moves all that is further out. The line itself is all but free.
    moved = np.maximum(ALONG[:, None] - ALONG[1:-1], 0) * 0.1 * np.sqrt(0.5 / FWHM[1:-1])
    prior = moved @ moved.T + 1e4 * (1 + np.outer(ALONG, ALONG))
    expected = prior @ np.linalg.solve(prior + np.diag(ERROR**2 * FWHM / 0.5), across)
    np.testing.assert_allclose(smoothed_course(ALONG, across, ERROR, FWHM), expected, atol=1e-4)


@pytest.mark.parametrize(("amplitude", "most_scatter"), [(0, 0.5), (0.3, 1.1)])
def test_a_straight_jet_is_steadied_and_one_that_winds_keeps_its_bends(amplitude, most_scatter):
    truth = 2 * ALONG + amplitude * FWHM * np.sin(2 * np.pi * np.cumsum(0.5 / FWHM) / 4)
    measured = np.random.default_rng(1).normal(truth, ERROR, (100, len(ALONG)))
    smoothed = np.array([smoothed_course(ALONG, each, ERROR, FWHM) for each in measured])
    assert np.abs(smoothed.mean(axis=0) - truth)[ERROR < 0.05].max() < 0.02
    assert np.std(smoothed - truth) < most_scatter * np.std(measured - truth)


def test_exact_points_stay():
    across = np.sin(ALONG)
    np.testing.assert_allclose(smoothed_course(ALONG, across, 0 * ERROR, FWHM), across, atol=0.01)
