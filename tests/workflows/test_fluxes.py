"""Large, weak, far and off-centre sources keep their flux and their place."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from simulated import JET, gaussian_visibilities, jet_band, large_array, said
from uvfits_maker import vlba

import ehtclosure
from ehtclosure import GainPrior, InputError
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.components.misfit import USUAL, Allowed, Misfit
from ehtclosure._core.components.shapes import Gaussian, Scales
from ehtclosure._core.components.sky import ComponentSky, Coverage
from ehtclosure._core.data.detection import dead_rows
from ehtclosure._core.data.sites import largest_amplitude
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.gains.self_calibration import Gains, SelfCalibration
from ehtclosure._core.sky import simulate

HOURS = np.arange(3.0, 10.1, 1.0)
# Flux in Jy, and east, north and FWHM in µas. The shortest baseline sees a third of the halo.
CORE_AND_HALO = [[0.1, 0, 0, 0], [2.0, 1500, 500, 3400]]


def seen(gaussians, sigma, seed=0, phases=np.inf, hours=HOURS):
    """By the VLBA at 43 GHz, with gains of 5 % and this noise on every row."""
    band = simulate.vlba_coverage(np.array(hours))
    sigmas = np.full(len(band.data), sigma)
    model = replace(band.data, vis=gaussian_visibilities(band.data, gaussians), sigma=sigmas)
    prior = GainPrior(0.05, phase=phases)
    return replace(band, data=simulate.corrupt(model, prior, np.random.default_rng(seed)))


def fitted(band, **settings):
    return said(ehtclosure.fit, obsdata_of(band), **settings)[0]


def test_an_image_keeps_the_flux_of_a_halo():
    result, warned = said(ehtclosure.make_image, obsdata_of(seen(CORE_AND_HALO, 0.003)), maxit=20)
    assert result.pixels.sum() == pytest.approx(2.1, rel=0.12)
    assert result.settings["method"] == "marginal" and "gain errors" not in str(warned)


def test_a_fit_keeps_the_flux_that_no_baseline_sees():
    band = seen([[2.0, 0, 0, 5000]], 0.003)
    assert np.abs(band.data.vis).max() < 2 / 3.5
    assert fitted(band).summary["flux"]["median"] == pytest.approx(2, rel=0.25)


@pytest.mark.parametrize("fwhm", [400, 600, 1000, 2000])
def test_a_station_that_resolves_the_source_is_not_dead(fwhm):
    assert not dead_rows(seen([[2.0, 0, 0, fwhm]], 0.003).data)


def test_a_sensitive_station_is_not_dead_beside_the_noise_of_others():
    data = seen([[0.001, 0, 0, 0]], 0.03).data
    better = np.where((data.first == 3) | (data.second == 3), 0.03, 1)
    assert not dead_rows(replace(data, vis=better * data.vis, sigma=better * data.sigma))


def test_gains_fitted_to_weak_data_pull_the_flux_neither_way():
    """The pull on a true point of 1 Jy, over its curvature, is the bias of the flux."""
    biases = []
    for seed in range(20):
        data = seen([[1.0, 0, 0, 0]], 0.8, seed).data
        model = np.ones(len(data), complex)
        gains = Gains.first(data, GainModel.of(GainPrior(0.05), data), model)
        calibration = SelfCalibration(data, model, gains)
        level = np.r_[np.ones(len(data)), np.zeros(len(data))]
        weighted = calibration.weigh(level[:, None])[:, 0]
        biases.append(weighted @ calibration.residual / (weighted @ level))
    assert abs(np.mean(biases)) < 0.03


@pytest.mark.parametrize(("sigma", "phases"), [(0.002, np.inf), (0.007, 0.3)])
def test_a_weak_source_has_its_flux_in_a_fit_and_in_an_image(sigma, phases):
    band = seen([[0.004, 0, 0, 0]], sigma, phases=phases)
    result = fitted(band)
    flux = result.summary["flux"]
    assert abs(flux["median"] - 0.004) < 2.5 * flux["std"] < 0.002
    assert ("phases stable" in str(result.summary["notes"])) == (phases < 1)
    image = said(ehtclosure.make_image, obsdata_of(band), maxit=20)[0]
    assert image.settings["method"] == "vis_marg"
    assert abs(image.pixels.sum() - 0.004) < 2.5 * flux["std"]


def test_a_few_very_noisy_rows_do_not_hide_a_weak_source():
    band = seen([[0.004, 0, 0, 0]], 0.003)
    worse = np.where(np.arange(len(band.data)) % 50, 1, 400)
    noisy = replace(band.data, vis=np.where(worse > 1, 1.5, band.data.vis))
    noisy = replace(noisy, sigma=worse * noisy.sigma)
    assert largest_amplitude(noisy) == pytest.approx(0.004, rel=0.25)
    result = fitted(replace(band, data=noisy))
    assert result.summary["flux"]["median"] == pytest.approx(0.004, rel=0.25)


def test_data_of_noise_alone_are_not_imaged():
    with pytest.raises(InputError, match="no source is detected"):
        ehtclosure.make_image(obsdata_of(seen([[0, 0, 0, 0]], 0.01)))


def in_short_rows(points, folder, ifs=1):
    """Scans of six rows, each of 10 s, at 15 GHz."""
    maker = vlba(points, ifs=ifs, width=1e6)
    maker = replace(maker, hours=np.add.outer(HOURS, np.arange(6) / 360).ravel(), integration=10.0)
    return maker, folder / "made.uvfits"


@pytest.mark.parametrize("far", [[0.01, 20_700, 7_500], [0.1, -350_000, 260_000]])
def test_a_far_component_is_found_though_the_averages_smear_it(tmp_path, far):
    maker, path = in_short_rows([[0.5, 0, 0], far], tmp_path)
    table = said(ehtclosure.fit, maker.with_gains().write(path))[0].components
    assert len(table) == 2 and table["flux"][1] / table["flux"][0] == pytest.approx(2 * far[0], 0.1)
    assert table.loc[1, ["east", "north"]].tolist() == pytest.approx(far[1:], abs=60)


@pytest.mark.parametrize(("flux", "ifs"), [(0.02, 1), (0.001, 4)])
def test_stable_phases_give_the_position_with_its_error(tmp_path, flux, ifs):
    place = np.array([130_000, -75_000])
    maker, path = in_short_rows([[flux, *place]], tmp_path, ifs)
    phases = maker.rng.normal(0, 0.3, (len(HOURS), len(maker.rows.stations), 1, 1, 1))
    maker.turn(phases, maker.rows.scan)
    result = said(ehtclosure.fit, maker.write(path))[0]
    summary = result.summary
    assert summary["position"]["measured"] and max(summary["core_std"]) < 100
    assert np.all(np.abs(summary["core"] - place) < 4 * np.array(summary["core_std"]))
    assert summary["position"]["middle"] == pytest.approx(place, abs=1000)  # east, then north
    assert result.components["flux"][0] == pytest.approx(flux, rel=0.2)


@pytest.mark.parametrize(
    "text", ["1e-300v 0 0 0.1v", "100v 0 0 0.1v", "0v 0 0 0.1v", "1v 30v 0 0.1v"]
)
def test_a_start_of_the_wrong_scale_or_place_is_fitted(tmp_path, text):
    (start := tmp_path / "start.mod").write_text(text)
    result, warned = said(ehtclosure.fit, obsdata_of(jet_band([[1, 0, 0, 100]])), start=start)
    assert not warned and result.components["flux"][0] == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("second", ["0.1v 1e30v 0", "0.1v 1 0 1e5v", "1e6 1v 0", "0 1v 0"])
def test_a_start_that_the_data_cannot_see_is_refused_by_its_number(tmp_path, second):
    (start := tmp_path / "start.mod").write_text(f"1v 0 0\n{second}\n")
    with pytest.raises(InputError, match="component 2 of the start"):
        ehtclosure.fit(obsdata_of(jet_band()), start=start)


def test_the_shared_error_of_the_flux_scale_is_in_the_intervals_and_stated_apart():
    without, usual = (fitted(jet_band(), flux_scale_error=each) for each in (0, None))
    shared = usual.summary["flux_scale"]
    assert shared["calibration"] == 0.05 and without.summary["flux_scale"]["calibration"] == 0
    relative = [each.components["flux_std"] / each.components["flux"] for each in (without, usual)]
    np.testing.assert_allclose(relative[1], np.hypot(relative[0], 0.05), rtol=0.1)
    own = usual.components["flux_own_std"] / usual.components["flux"]
    np.testing.assert_allclose(relative[1], np.hypot(own, shared["total"]), rtol=0.2)
    assert own[0] < 0.01


def test_a_file_has_one_beam_and_one_date_in_every_command():
    obs = obsdata_of(jet_band())
    summary = ehtclosure.fit(obs).summary
    image = said(ehtclosure.make_image, obs, start="gaussian", npix=64, maxit=1, noise=0.3)[0]
    assert vars(image._scene.observed.beam) == summary["beam"]
    assert summary["mjd"] == pytest.approx(obs.mjd + obs.data["time"].mean() / 24, abs=1e-9)
    assert summary["date"] == ehtclosure.inspect(obs)["date"]


@pytest.mark.parametrize(
    ("change", "cause"), [({"frequency": 86e9}, "ehtclosure spectrum"), ({"mjd": 58000}, "epoch")]
)
@pytest.mark.parametrize("command", [ehtclosure.make_image, ehtclosure.fit, ehtclosure.sample])
def test_inputs_of_distant_frequencies_or_dates_are_refused(command, change, cause):
    other = jet_band(seed=1)
    other = replace(other, target=replace(other.target, **change))
    with pytest.raises(InputError, match=f"observation 1, observation 2: .*{cause}"):
        command([obsdata_of(jet_band()), obsdata_of(other)])


@pytest.mark.parametrize("command", [ehtclosure.make_image, ehtclosure.sample])
@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"fov": "1000mas"}, "would each be 977 µas wide"),
        ({"fov": 1000, "npix": 16}, "raise --npix"),
        ({"fov": 1e300}, "fov must be from"),
        ({"noise": 1e300}, "noise must be from"),
    ],
)
def test_what_cannot_be_imaged_is_refused_at_once(obs, command, settings, cause):
    with pytest.raises(InputError, match=cause):
        command(obs, **settings)


def test_the_misfit_of_a_large_array_takes_memory_as_its_rows_do():
    data = large_array(128, hours=(4.0,))[0].data
    components = (Gaussian.of(1.0, JET[0, 1:3], 10),)
    sky = ComponentSky(components, Coverage.of(data), Scales.of(data), np.zeros(2))
    tracemalloc.start()
    Misfit.of(sky, sky.visibilities, data, USUAL, Allowed(lumps=True, lasting=True))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * len(data)
