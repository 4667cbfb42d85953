"""The ridge line, against jets whose shape is known."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import FWHM_PER_SIGMA
from ehtclosure._core.sky.ridge import RidgeFinder, fitted_gaussians

GRID = Grid(26.0, 208, (3.0, -6.0))


def jet(index, bend):
    """In a beam of 1: a core, and an even jet whose FWHM is 1.5 at a distance of 6."""
    place = GRID.places @ [1, 1j]
    radius = np.abs(place)
    sigma = 1.5 * (radius / 6) ** index / FWHM_PER_SIGMA
    across = radius * np.angle(place * np.exp(-1j * (-1.0 + bend * radius)))
    across /= np.hypot(1, bend * radius)
    pixels = np.exp(-0.5 * (across / sigma) ** 2) / sigma * (radius < 13) * (radius > 0.5)
    return pixels / pixels.sum() + np.exp(-0.5 * (radius / 0.1) ** 2) / 4


def test_the_gaussians_are_those_of_least_squares():
    x = np.linspace(-4, 4, 81)
    values = np.exp(-np.abs(x - 0.4)) + np.random.default_rng(0).normal(0, 0.02, 81)

    def gaussian(x, centre, fwhm, peak):
        return peak * np.exp(-0.5 * ((x - centre) * FWHM_PER_SIGMA / fwhm) ** 2)

    expected = curve_fit(gaussian, x, values, [0, 2, 1])[0]
    np.testing.assert_allclose(fitted_gaussians(x, values, np.zeros(()), 1.0), expected, rtol=2e-3)


@pytest.mark.parametrize(("index", "bend"), [(1.0, 0.0), (0.5, 0.0), (1.0, 0.05)])
def test_the_ridge_has_the_jets_axis_width_and_power_law(index, bend):
    finder = RidgeFinder(GRID, 1.0)
    pixels = jet(index, bend)
    cuts = finder.cuts(pixels, 1e-4)
    is_within = (np.abs(cuts.places) > 2.5) & (np.abs(cuts.places) < 11.5)
    ridge = finder.measured([pixels], type(cuts)(*(each[is_within] for each in cuts)))
    distance = ridge.distance
    assert len(distance) > 15
    assert np.abs(distance * (np.angle(ridge.place[0]) + 1.0 - bend * distance)).max() < 0.05
    np.testing.assert_allclose(ridge.width[0], 1.5 * (distance / 6) ** index, rtol=0.05)
    assert ridge.power_law()[0][0] == pytest.approx(index, abs=0.04)
    if index == 1:
        assert ridge.opening_angle()[0] == pytest.approx(np.degrees(2 * np.arctan(0.125)), rel=0.03)


def test_a_patch_beside_the_faint_end_makes_no_bend():
    place = GRID.places @ [1, 1j]
    pixels = jet(1.0, 0.0) * np.exp(-np.abs(place) / 2.5)
    patch = np.exp(-0.5 * (np.abs(place - 11.5 * np.exp(-0.92j)) / 0.4) ** 2)
    pixels += 4e-4 * patch / patch.sum()
    finder = RidgeFinder(GRID, 1.0)
    cuts = finder.cuts(pixels, 2e-5)
    rng = np.random.default_rng(0)
    raw = finder.measured((rng.normal(pixels, finder.pixel_noise(2e-5)) for _ in range(50)), cuts)
    before, after = (
        each.distance * (np.angle(each.place) + 1) for each in (raw, raw.smoothed(cuts, rng))
    )
    assert np.abs(np.median(before, axis=0) / before.std(axis=0)).max() > 5
    assert np.abs(np.median(after, axis=0) / after.std(axis=0)).max() < 2.5
    assert np.abs(np.median(after, axis=0)).max() < 0.6 * np.abs(np.median(before, axis=0)).max()


def test_the_pixels_noise_restores_to_the_maps():
    finder = RidgeFinder(GRID, 0.5)
    noise = np.random.default_rng(1).normal(0, finder.pixel_noise(3.0), (208, 208))
    assert finder._beam.restore(noise, GRID.step).std() == pytest.approx(3.0, rel=0.07)
