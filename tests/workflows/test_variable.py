"""A source that varies, and one that is scattered."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from PIL import Image

import ehtclosure
from ehtclosure import DataWarning, GainPrior, InputError
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.data.scattering import SCREENS, deblurred, kernel
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import blur, overlap, regrid
from ehtclosure._core.tuning import variability
from ehtclosure._io.fits_image import read_pixels
from ehtclosure._workflows.data.checks import varying_source
from ehtclosure._workflows.data.observed import cut, load_averaged
from ehtclosure._workflows.sample.options import SampleSettings

pytestmark = pytest.mark.xdist_group("polarisation")
TRUTH, HOURS = simulate.source_image("crescent", 32), np.arange(1.0, 7.6, 0.5)


def observed(flicker=0.0, scattered=False):
    """The file's band, and the flux in each scan."""
    rng, band = np.random.default_rng(0), simulate.eht_coverage(HOURS, 600)
    data, fields = band.data, np.array([blur(each, 6) for each in rng.normal(size=(14, 32, 32))])
    movie = TRUTH * (1 + flicker * (fields / fields.std() + np.sin(HOURS)[:, None, None]))
    every = np.array([*map(Grid(128, 32).operator(data).forward, movie)])
    vis = every[data.stamp, np.arange(len(data))]
    vis *= kernel(SCREENS["sgra"], data.u, data.v, data.frequency) if scattered else 1
    return replace(band, data=simulate.corrupt(replace(data, vis=vis), GainPrior(0.01), rng)), movie


@pytest.mark.usefixtures("short_warm_up", "blank_pages")
def test_a_movie_gives_its_mean_its_light_curve_and_its_frames(tmp_path, monkeypatch):
    monkeypatch.setattr(variability, "PILOT_EFFORT", 2)
    band, movie = observed(0.15)
    options = {"variable": True, "budget": 1500, "chains": 2, "gain_amp": 0.02}
    posterior = ehtclosure.sample(obsdata_of(band), tmp_path, workers=1, **options)
    summary, fov = posterior.summary, posterior.summary["chosen"]["fov"]
    assert (
        overlap(blur(regrid(posterior.mean.imarr(), fov, 32, 128), 3), blur(movie.mean(axis=0), 3))
        > 0.98
    )
    assert summary["flicker"]["median"] == pytest.approx(0.15, rel=0.5)
    assert "varies within" not in str(summary["warnings"]) and max(summary["chi2"].values()) < 1.4
    curve, flux = pd.read_csv(tmp_path / "light_curve.csv"), movie.sum(axis=(1, 2))
    np.testing.assert_allclose(curve["time"], HOURS)
    # So short a run knows each error only roughly, so they are judged together.
    misses = np.abs(curve["relative"] - flux / flux.mean())
    assert np.sqrt(np.mean(misses**2)) < 2 * curve["relative_error"].mean() and misses.max() < 0.06
    assert curve["relative_error"].max() < 0.04
    with fits.open(tmp_path / "movie.fits") as hdus:
        frames, hours = hdus[0].data[:, ::-1].astype(float), hdus["TIMES"].data["TIME"]
        assert hdus["STD"].data.shape == frames.shape and np.allclose(hours, HOURS)
    assert overlap(frames.mean(axis=0), read_pixels(tmp_path / "mean.fits")) > 0.995
    ours = np.array([blur(regrid(each, fov, 32, 128), 6) for each in frames - frames.mean(axis=0)])
    true = np.array([blur(each, 6) for each in movie - movie.mean(axis=0)])
    assert np.corrcoef(ours.ravel(), true.ravel())[0, 1] > 0.7
    pd.testing.assert_frame_equal(ehtclosure.load(tmp_path).light_curve, posterior.light_curve)
    assert Image.open(tmp_path / "movie.gif").n_frames == len(HOURS)


def test_a_quick_image_is_that_before_the_blur_and_calibrates_the_blurred_file(tmp_path):
    obsdata_of(observed(scattered=True)[0]).save_uvfits(str(file := tmp_path / "in.uvfits"))
    options = {"fov": 128, "npix": 32, "flux": 0.6, "start": "gaussian", "method": "marginal"}
    plain, sharp = (ehtclosure.make_image(file, scattering=s, **options) for s in (None, "sgra"))
    assert overlap(sharp.pixels, TRUTH) > 0.96 > 0.93 > overlap(plain.pixels, TRUTH)
    sharp.save(tmp_path / "sharp.fits")
    result = ehtclosure.calibrate(file, tmp_path / "sharp.fits", tmp_path / "out.uvfits")
    assert result.chi2 < 2 and np.abs(np.log(result.gains["amp"])).median() < 0.03


def test_rows_that_scattering_hides_are_counted():
    band = (band := observed()[0]).select(band.data.uv_distance > 1e8)
    band = replace(band, data=replace(band.data, frequency=band.data.frequency / 2))
    result = deblurred(band, SCREENS["sgra"])
    assert f"left out {len(band.data) - len(result.data)} averages" in result.notes[1]
    with pytest.raises(InputError, match="hides the source"):
        deblurred(
            replace(band, data=replace(band.data, frequency=band.data.frequency / 9)),
            SCREENS["sgra"],
        )


def test_without_the_flag_the_warning_names_it():
    with pytest.warns(DataWarning, match="--variable"):
        ehtclosure.make_image(obsdata_of(observed(0.15)[0]), fov=128, npix=24, start="gaussian")


def test_each_band_of_sgr_a_and_both_are_seen_to_vary(real_file):
    files = [real_file("ER6_SGRA*"), real_file("hard/ER6_SGRA*")]
    bands = load_averaged(files, SampleSettings())
    assert all(
        "--variable" in varying_source(cut(each, 0).data) for each in (bands, bands[:1], bands[1:])
    )


@pytest.mark.parametrize(
    ("extra", "message"),
    [(["--polarisation"], "does not work with"), ([], "at most 10 time stamps.*--average")],
)
def test_what_cannot_be_done_is_refused_in_one_line(
    cli, uvfits, tmp_path, monkeypatch, extra, message
):
    monkeypatch.setattr("ehtclosure._workflows.sample.parts.variability._MOST_EPOCHS", 10)
    status, _, (line,) = cli("sample", uvfits, "--variable", "-o", tmp_path / "out", *extra)
    assert status == 2 and re.search(message, line) and not (tmp_path / "out").exists()
