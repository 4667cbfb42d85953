"""A posterior sees knots that lie far under the chains' noise floors."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from simulated import gaussian_visibilities, jet_band, said

import ehtclosure
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.sky.clean import Cleaned, CleanFit
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import sky_coordinates
from ehtclosure._core.sky.patches import Patches
from ehtclosure._core.sky.spots import Spots
from ehtclosure._results.contents import Images
from ehtclosure._workflows.sample.parts.depth import Depth

pytestmark = pytest.mark.xdist_group("depth")

# The knot has 0.3 % of the core's flux, and lies 20 resolutions out. The map's noise is 0.2 mJy.
SKY = np.array([[2.0, 0, 0, 30], [0.006, 3000, -1600, 60]])
SEARCH = SimpleNamespace(progress=print)


@pytest.fixture(scope="module")
def band():
    band = jet_band(SKY, hours=np.arange(3.0, 10.1, 1.5))
    stations = np.array(band.data.stations)
    is_bad = (stations[band.data.first] == "BR") & (stations[band.data.second] == "KP")
    return replace(band, data=replace(band.data, vis=band.data.vis * (1 + 0.01 * is_bad)))


@pytest.fixture(scope="module")
def posterior(band, short_warm_up):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ehtclosure._core.tuning.search.HALOS", ())
        return ehtclosure.sample(obsdata_of(band), chains=2, budget=1500, workers=1)


def knot_flux(image):
    east, north = sky_coordinates(image.xdim, image.fovx() * 180 / np.pi * 3.6e9)
    return image.imarr()[np.hypot(east - SKY[1, 1], north - SKY[1, 2]) < 500].sum()


def test_a_faint_distant_knot_gets_its_flux_with_an_error(posterior):
    knot = posterior.apply(knot_flux, 100)
    assert 1e-4 < knot.std < SKY[1, 0] / 3 and abs(knot.median - SKY[1, 0]) < 3.5 * knot.std
    total = posterior.apply(lambda image: image.total_flux())
    assert total.median == pytest.approx(posterior.summary["flux"]["median"], 0.03)
    assert posterior.mean.total_flux() == pytest.approx(
        posterior._contents.values["modes"][0].moments[0].sum(), 0.01
    )


def test_the_residuals_are_thermal_and_the_bad_baseline_is_named(posterior):
    residual = posterior.summary["residual"]
    assert 0.6 < residual["rms"] / residual["thermal"] < 1.3 and residual["dynamic_range"] > 5000
    assert posterior.summary["errors"]["worst_baseline"] == "BR-KP"


@pytest.mark.usefixtures("blank_pages")
def test_the_folder_has_the_wider_grid_and_the_residuals(posterior, tmp_path):
    posterior.save(tmp_path)
    restored, residual, both = (
        fits.getdata(tmp_path / f"{name}.fits")
        for name in ("restored", "residual", "restored_with_residuals")
    )
    np.testing.assert_allclose(restored + residual, both, atol=1e-6)
    loaded = said(ehtclosure.load, tmp_path)[0]
    assert knot_flux(loaded.mean) == pytest.approx(knot_flux(posterior.mean), rel=1e-4)


def test_the_error_of_a_dark_pixel_is_the_noise_of_the_map(band, posterior):
    contents = posterior._contents
    per_beam = contents.beam.area / contents.grid.step**2
    assert posterior.mean.imarr()[0, 0] == 0
    assert posterior.std.imarr().min() * per_beam == pytest.approx(band.data.map_noise, rel=0.3)


def test_polarised_draws_keep_the_faint_emission(posterior):
    mode = posterior._contents.values["modes"][0]
    bright = mode.some(20)
    earlier = {"I": Images(*mode.moments, bright)}
    earlier["Q"] = Images(*mode.moments, replace(bright, fluxes=0.1 * bright.fluxes))
    products = Depth().products(SEARCH, mode, "1", earlier)
    i, q = (products.values[name].draws.render(3.0) for name in "IQ")
    assert i.shape == q.shape and products.grid.fov > mode.grid.fov
    assert products.summary["faint"]["flux"] == pytest.approx(SKY[1, 0], rel=0.3)
    assert np.abs(q - 0.1 * i).max() < 0.1 * q.max()


def test_what_cannot_be_added_is_said(posterior):
    mode = posterior._contents.values["modes"][0]
    (warning,) = Depth(completes=False).products(SEARCH, mode, "1", {}).warnings
    flux, angle = map(
        float, re.search(r"lacks faint emission of (\S+) mJy.* at (\d+)°", warning).groups()
    )
    # It names the farthest feature, which can be a chance peak in the cone beyond the knot.
    assert flux == pytest.approx(6, rel=0.3) and angle == pytest.approx(118, abs=25)
    narrow = replace(mode, settings=replace(mode.settings, fov=mode.grid.fov, flux=2.0))
    products = Depth().products(SEARCH, narrow, "1", {})
    assert products.summary["faint"]["left_outside"] == pytest.approx(SKY[1, 0], rel=0.3)
    assert products.grid == mode.grid and products.values["I"].mean.sum() == pytest.approx(2, 1e-4)


def test_the_threshold_is_lower_downstream_but_not_without_end(band):
    grid, resolution = Grid(2000.0, 50), band.data.resolution
    pixels = np.zeros((50, 50))
    pixels[25, 25] = 2.0
    start = Cleaned.starting(pixels, grid, resolution, keeps_haze=False)
    fit = CleanFit(band.data, ehtclosure.GainPrior(0.1), start)
    known = Spots.at(grid, resolution * np.array([[0.0, 10], [0, 25]]), 0.0)
    # Along the jet; opposite to it; beside it; and far along it.
    places = resolution * np.array([[3.0, 32], [0, -32], [25, 20], [0, 55]])
    downstream, *others = fit._thresholds(Spots.at(grid, places, 0.0), known)
    assert downstream < 5 < 5.5 < min(others)


def test_the_dirty_map_of_a_point_peaks_at_its_flux_and_place(band):
    grid = Grid(2400.0, 40)
    east, north = sky_coordinates(grid.npix, grid.fov)
    point = [[0.3, east[12, 30], north[12, 30], 0]]
    dirty = grid.dirty_map(band.data, gaussian_visibilities(band.data, point))
    assert dirty[12, 30] == dirty.max() == pytest.approx(0.3, rel=1e-4)


def test_coarse_patches_add_up_to_their_image_and_have_its_visibilities(band):
    grid = Grid(2000.0, 50)
    pixels = np.pad(np.random.default_rng(0).random((31, 45)), ((19, 0), (0, 5)))
    patches = Patches.coarse(pixels, grid, 170.0)
    np.testing.assert_allclose(patches.render(np.ones(len(patches))), pixels, atol=1e-12)
    expected = grid.operator(band.data).forward(pixels)
    np.testing.assert_allclose(patches.visibilities(band.data).sum(axis=0), expected, atol=0.01)
