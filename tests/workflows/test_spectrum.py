"""``spectrum`` on draws that are made up, so that the truth is known and nothing is sampled."""

import json
import shutil
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from simulated import said

import ehtclosure
from ehtclosure import InputError, Posterior
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.draws import PixelDraws
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import sky_coordinates
from ehtclosure._core.sky.placement import Placement
from ehtclosure._core.spectrum.core_shift import PowerLaw
from ehtclosure._core.spectrum.frequency import Frequency
from ehtclosure._results.contents import Images, MapContents

pytestmark = pytest.mark.xdist_group("spectrum")

RELEASED = Path(__file__).parents[1] / "released"
DIRECTION = np.array([0.8, 0.6])  # east and north
# Flux in Jy, index, and distance from the apex and FWHM in µas, at 8 GHz.
# The first knot outshines the core.
CORE = 0.5, 0.4, 600, 250
KNOTS = (0.9, -0.7, 3000, 600), (0.2, -0.7, 5200, 700)


def shift_of(gigahertz, highest):
    return CORE[2] * 8 * (1 / gigahertz - 1 / highest) * DIRECTION


def posterior_at(gigahertz, knots=KNOTS, curvature=0.0, draws=40, **summary):
    """Its image lies at an arbitrary place, and each draw's flux scale is off by 5 %."""
    rng = np.random.default_rng(gigahertz)
    ratio = gigahertz / 8
    grid = Grid(9600.0, 96)
    east, north = sky_coordinates(grid.npix, grid.fov)
    origin = rng.normal(0, 200, 2) - 2600 * DIRECTION
    core = CORE[0] * np.exp(curvature * np.log(ratio) ** 2), CORE[1], CORE[2] / ratio, CORE[3]
    cube = np.zeros((draws, *east.shape), np.float32)
    for flux, index, distance, fwhm in (core, *knots):
        x, y = (origin + distance * DIRECTION + rng.normal(0, 5, (draws, 2))).T[..., None, None]
        shape = 16 ** (-((east - x) ** 2 + (north - y) ** 2) / fwhm**2)
        cube += flux * ratio**index * shape / shape.sum(axis=(1, 2), keepdims=True)
    # All posteriors have the same factors, as those of one seed do.
    scales = np.random.default_rng(0).normal(size=(draws, 1, 1))
    cube *= np.exp(0.05 * (scales - scales.mean()) / scales.std())
    resolution = 900 / ratio
    summary = {
        "kind": "posterior",
        "source": "jet",
        "data": [f"{gigahertz}.uvf"],
        "settings": {},
        "converged": True,
        "chosen": {"flux_scale_error": 0.05},
        "residual": {"rms": 1e-3},
        "modes": [{}],
        "warnings": [],
    } | summary
    contents = MapContents(
        summary=summary,
        target=replace(simulate.TARGET, frequency=gigahertz * 1e9),
        beam=Beam(1.4 * resolution, resolution, 20.0),
        grid=grid,
        placement=Placement(False, (150.0, -300.0)),
        resolution=resolution,
        values={"I": Images(cube.mean(axis=0), cube.std(axis=0), PixelDraws(cube, grid.fov))},
    )
    return Posterior(summary, contents)


def changed(posterior, **fields):
    return replace(posterior, _contents=replace(posterior._contents, **fields))


def at(result, values, distance, highest=16):
    east, north = result.coordinates
    x, y = (distance - CORE[2] * 8 / highest) * DIRECTION
    return values.flat[np.hypot(east - x, north - y).argmin()]


@pytest.fixture(scope="module")
def pair():
    return [posterior_at(16), posterior_at(8)]


@pytest.fixture(scope="module")
def result(pair):
    return ehtclosure.spectrum(pair)


def test_the_shift_is_that_of_the_flat_core_and_not_of_the_brighter_knot(result):
    low, high = (row for _, row in result.core_shift.iterrows())
    assert (low["frequency"], *high) == (8e9, 16e9, 0, 0, 0, 0)
    error = np.abs(low[["east", "north"]] - shift_of(8, 16)).to_numpy()
    std = low[["east_std", "north_std"]].to_numpy()
    assert (error < 2 * std).all() and (std < 50).all() and not result.summary["warnings"]
    assert result.summary["jet_angle"] == pytest.approx(np.degrees(np.arctan2(*DIRECTION)), abs=3)


def test_the_index_has_the_error_of_two_independent_flux_scales(result):
    assert at(result, result.index, 3000) == pytest.approx(-0.7, abs=0.04)
    assert at(result, result.index_std, 3000) == pytest.approx(0.05 * 2**0.5 / np.log(2), rel=0.3)
    assert (
        np.isnan(result.index[0, 0])
        and (np.isnan(result.index) == np.isnan(result.index_std)).all()
    )
    thin = result.along_jet.query("distance > 2500")
    assert ((thin["index_low"] < -0.7) & (thin["index_high"] > -0.7)).all()


def test_options_set_the_beam_the_core_and_each_flux_scale(pair, result):
    east, north = result.summary["core"] + 2700 * DIRECTION
    options = {"beam": "1.2mas", "mask": 300, "core": (east, north), "flux_scale_error": "1%,0.2"}
    other = said(ehtclosure.spectrum, pair, **options)[0]
    assert other.summary["chosen"]["flux_scale_error"] == [0.2, 0.01]
    assert other.summary["chosen"]["beam"] == {"major": 1200, "minor": 1200, "angle": 0}
    assert other.summary["core"] == pytest.approx([east, north], abs=30)
    assert np.nanmin(other.index_std) == pytest.approx(0.2 / np.log(2), rel=0.3)
    exact = ehtclosure.spectrum(pair, flux_scale_error=0)
    assert at(exact, exact.index_std, 3000) < 0.02


def test_a_bare_core_is_said_to_be_one_and_its_errors_show_it():
    result, warned = said(ehtclosure.spectrum, [posterior_at(each, ()) for each in (8, 16)])
    assert ["no optically thin feature" in text for text in warned] == [True]
    assert (result.core_shift.loc[0, ["east_std", "north_std"]] > 350).all()


def test_three_frequencies_give_the_power_law_and_a_folder_that_opens(tmp_path):
    posteriors = [posterior_at(each, curvature=1.0) for each in (8, 12, 20)]
    result = ehtclosure.spectrum(posteriors, tmp_path, flux_scale_error=0.01)
    k = result.summary["power_law"]["k"]
    assert k["low"] < 1 < k["high"]
    assert "a single index does not fit" in result.summary["notes"][-1]
    loaded = ehtclosure.load(tmp_path)
    assert at(loaded, loaded._contents.values["curvature"], 5200, 20) == pytest.approx(0, abs=0.2)
    # The core moves through this pixel, and the beam's fall takes 0.36 off its own curvature.
    assert at(loaded, loaded._contents.values["curvature"], 400, 20) == pytest.approx(
        0.64, abs=0.15
    )
    np.testing.assert_array_equal(loaded.index, result.index)
    pd.testing.assert_frame_equal(loaded.core_shift, result.core_shift)
    assert json.loads((tmp_path / "summary.json").read_text())["version"] == 2
    header = fits.getheader(tmp_path / "index.fits")
    assert [header[f"FREQ{n}"] for n in (1, 2, 3)] == result.summary["frequencies"]

    # By astropy's reading of the header, the index is inverted where the summary has the core.
    with fits.open(tmp_path / "index.fits") as (image,):
        header = image.header
        east, north = np.divide(result.summary["core"], 3.6e9)
        ra = header["CRVAL1"] + east / np.cos(np.radians(header["CRVAL2"]))
        wcs = said(WCS, header)[0]
        assert image.data[wcs.world_to_array_index_values(ra, header["CRVAL2"] + north)] > 0.5
        assert np.nanmax(image.data[-len(image.data) // 3 :]) < -0.5  # the jet is to the north
    loaded.save(tmp_path / "copy")
    assert (tmp_path / "copy/report.pdf").stat().st_size


def test_the_power_law_is_found_from_sharp_shifts():
    rng = np.random.default_rng(0)
    hertz = np.array([5.0, 8, 15, 24])
    offsets = np.outer(200 * ((hertz / 24) ** (-1 / 1.4) - 1), [0.6, -0.8])[:, None]
    noise = rng.normal(0, 2, (4, 300, 2))
    law = PowerLaw.fitted(hertz, offsets + noise - noise[-1], rng)
    assert np.median(law.k) == pytest.approx(1.4, rel=0.02)
    assert np.median(law.apex) == pytest.approx(200, rel=0.03)
    np.testing.assert_allclose(law.direction, [0.6, -0.8], atol=0.01)


def test_a_point_is_restored_as_the_beam_at_its_place():
    source = Grid(100.0, 100).moved(np.array([10.0, -20.0]))
    pixels = np.zeros((100, 100))
    pixels[30, 60] = 2.0
    beam = Beam(40.0, 20.0, 30.0)
    frequency = Frequency(1.0, pixels[None], np.ones(1), source, 1.0, beam, 0.0, 1.0)
    grid = Grid(200.0, 50).moved(np.array([25.0, -33.0]))
    north, east = np.moveaxis(grid.places - [29.5, -30.5], -1, 0)
    along, across = 0.75**0.5 * north + 0.5 * east, 0.75**0.5 * east - 0.5 * north
    expected = 2 * 16 ** -((along / 40) ** 2 + (across / 20) ** 2)
    np.testing.assert_allclose(frequency.restored(pixels, beam, grid), expected, atol=0.01)


def test_the_common_beam_holds_both():
    wide = Beam(4.0, 2.0, 30.0)
    assert astuple(wide.enclosing(Beam(1.5, 1.0, -70.0))) == pytest.approx(astuple(wide))
    assert astuple(wide.enclosing(Beam(3.0, 1.0, -60.0))) == pytest.approx((4, 3, 30))


def test_doubtful_posteriors_are_named(pair):
    doubtful = posterior_at(8, converged=False, modes=[{}, {}], warnings=["nothing fits"])
    later = changed(doubtful, target=replace(doubtful._contents.target, mjd=58000))
    warned = " ".join(said(ehtclosure.spectrum, [pair[0], later])[1])
    for words in (
        "146 days",
        "8 GHz has not converged",
        "8 GHz has 2 modes",
        "warns: nothing fits",
    ):
        assert words in warned


def test_bad_input_is_refused_by_its_cause(pair):
    high, low = pair
    elsewhere = changed(low, target=replace(low._contents.target, dec=40.0))
    for inputs, options, cause in (
        ([high], {}, "two or more"),
        ([high, high], {}, "the same frequency"),
        ([high, elsewhere], {}, "different sources"),
        ([high, changed(low, resolution=5000.0)], {}, "too far apart"),
        (pair, {"flux_scale_error": [0.1] * 3}, "3 values, for 2"),
        (pair, {"flux_scale_error": 5}, "shares under 1"),
        (pair, {"beam": 1.2}, "a bare number is in µas"),
        (pair, {"beam": "1mas,2mas,0"}, "minor axis"),
        (pair, {"core": "1as,0"}, "outside"),
    ):
        with pytest.raises(InputError, match=cause):
            ehtclosure.spectrum(inputs, **options)


def released_at(frequency, release, folder):
    shutil.copytree(RELEASED / release / "posterior", folder, dirs_exist_ok=True)
    fits.setval(folder / "restored.fits", "FREQ", value=frequency)
    return folder


@pytest.mark.usefixtures("blank_pages")
def test_folders_of_earlier_releases_serve_and_stay_as_they_were(cli, tmp_path):
    folders = [
        released_at(*each, tmp_path / each[1]) for each in ((2e11, "1a879d1"), (3e11, "e2876fb"))
    ]
    before = {path: path.read_bytes() for path in tmp_path.glob("*/*")}
    status, printed, _ = cli("spectrum", *folders, "-o", tmp_path / "out")
    assert status == 0 and "shift east" in printed
    # Their draws hold no error of the flux scale, so it is added.
    assert np.nanmin(fits.getdata(tmp_path / "out/index_std.fits")) > 0.05 / np.log(1.5)
    status, _, errors = cli("spectrum", *folders, "-o", folders[0], "--overwrite")
    assert status == 2 and "is one of the inputs" in errors[0]
    with pytest.raises(InputError, match="holds a posterior"):
        said(ehtclosure.load, tmp_path / "out")[0].save(folders[0], overwrite=True)
    assert before == {path: path.read_bytes() for path in before}


@pytest.mark.usefixtures("blank_pages")
def test_data_are_checked_first_and_sampled_once(monkeypatch, tmp_path):
    sampled = []

    def sample(obs, folder, **_):
        sampled.append(obs.rf)
        released_at(obs.rf, "e2876fb", folder)

    monkeypatch.setattr("ehtclosure._workflows.spectrum.inputs.sample", sample)
    hours = np.array([5.0, 6.0])
    data = [obsdata_of(simulate.vlba_coverage(hours, frequency=each)) for each in (15e9, 24e9)]
    with pytest.raises(InputError, match="the same frequency"):
        ehtclosure.spectrum([*data, data[0]], tmp_path)
    for _ in range(2):
        said(ehtclosure.spectrum, data, tmp_path, overwrite=True)
    assert sampled == [15e9, 24e9]
