import re
import warnings
from dataclasses import replace

import astropy.units as u
import ehtim as eh
import numpy as np
import pytest

import ehtclosure
from ehtclosure import DataWarning, GainPrior, make_image
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._adapters.stock import StockImager
from ehtclosure._core.sky import images, simulate
from ehtclosure._core.sky.images import correlation, sky_coordinates
from ehtclosure._core.sky.reconstruction import Objective
from ehtclosure._workflows.compare import agreement
from ehtclosure._workflows.image.methods import Methods
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.image.scene import build_scene, load_scene

SMALL = {"fov": 128, "npix": 16, "flux": 0.6, "maxit": 80, "start": "gaussian"}
M87 = {"fov": 128, "npix": 64, "flux": 0.6}


def test_objective_is_that_of_ehtims_imager(obs, registered):
    scene = load_scene(obs, Settings.parse(SMALL | {"l1": 3, "tv": 2}))
    names = ("cphase_cov", "logcamp_cov")
    terms = [(Methods(scene).closures.term(name), 1.0) for name in names]
    imager = StockImager(scene.observed.bands, scene.grid.pixel, scene.regularisers, names)._imager
    point = scene.regularisers.log_prior.ravel() + np.random.default_rng(0).normal(size=256)
    value, gradient = Objective(scene.operator, terms, scene.regularisers)(point)
    assert value - 2 == pytest.approx(imager.objfunc(point), rel=1e-9)  # ehtim takes χ² − 1
    np.testing.assert_allclose(gradient, imager.objgrad(point), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("method", ["closure", "marginal", "selfcal", "vis_marg"])
def test_each_method_recovers_the_source(obs, truth, method):
    result = make_image(obs, method=method, **SMALL)
    # Rounding moves these by ±0.005 about 0.965, and the closure image's optimum scores 0.948.
    least = 0.94 if method == "closure" else 0.95
    assert images.correlation(result.pixels, truth.imarr()) > least
    assert result.image.total_flux() == pytest.approx(0.6, rel=0.03)
    assert max(result.chi2.values()) < 1.5
    assert (result.gains is None) == (method == "closure")


@pytest.mark.slow
def test_the_selfcal_loop_settles_where_vis_marg_does(obs):
    # The regularisers must see the image where it was fitted, before it is centred.
    settings = SMALL | {"gain_amp": 0.1, "maxit": 600, "position": "free"}
    loop, direct = (make_image(obs, method=m, **settings) for m in ("selfcal", "vis_marg"))
    penalty = direct._scene.regularisers.evaluate(direct.pixels, np.log(direct.pixels))[0]
    minimum = 2 * direct.settings["data_weight"] * direct.chi2["vis_marg"] + penalty
    first, *_, last = loop.rounds["objective"]
    assert last - minimum < 0.05 * (first - minimum)


@pytest.mark.filterwarnings("ignore::ehtclosure.DataWarning")
def test_compare_copes_with_equally_many_rows_at_every_time_stamp(obs):
    obs = obs.flag_sites(["PV", "JC", "SM"]).flag_UT_range(0, 2.2).flag_UT_range(6.2, 9)
    assert np.ptp(np.unique(obs.data["time"], return_counts=True)[1]) == 0
    assert (
        ehtclosure.compare(obs, workers=1, **SMALL | {"maxit": 20}).gains["ehtim_amp"].notna().all()
    )


@pytest.mark.parametrize("method", ["marginal", "vis_marg"])
def test_time_structure_and_phase_priors_reach_the_terms(obs, method):
    result = make_image(
        obs, method=method, gain_timescale="6min", gain_offset="auto", gain_phase="5,AA=0", **SMALL
    )
    assert result.gain_prior.amp_timescale == pytest.approx(0.1)
    assert result.gain_prior.amp_offset["LM"] > 0
    assert method == "vis_marg" or "phase_marg" in result.chi2


def test_short_baselines_are_rescaled_only_if_they_see_extra_flux(obs, truth):
    assert not make_image(obs, weights="file", **SMALL).notes
    short = np.hypot(obs.data["u"], obs.data["v"]) < 1e8
    obs.data["vis"][short] *= 2
    result = make_image(obs, **SMALL)
    assert "rescaled them to the compact flux of 0.6 Jy" in result.notes[1]
    data = result._scene.data
    assert np.median(np.abs(data.vis[data.uv_distance < 1e8])) == pytest.approx(0.6)
    # At half the resolution, because rounding alone moves single pixels of so short a run.
    assert images.correlation(*(images.blur(x, 1.5) for x in (result.pixels, truth.imarr()))) > 0.98


def test_a_lasting_gain_error_is_not_taken_for_extended_flux(obs):
    obs.data["vis"][(obs.data["t1"] == "AP") | (obs.data["t2"] == "AP")] *= 1.6
    assert not make_image(obs, weights="file", **SMALL).notes


def test_a_prior_that_the_data_contradict_names_the_station(obs):
    obs.data["vis"][(obs.data["t1"] == "LM") | (obs.data["t2"] == "LM")] *= 0.3
    with pytest.warns(DataWarning, match="contradict the gain prior of LM"):
        make_image(obs, method="marginal", gain_amp=0.1, **SMALL)


def test_a_field_that_cannot_hold_the_source_gets_warnings(obs):
    with pytest.warns(DataWarning) as caught:
        make_image(obs, **SMALL | {"fov": 35})
    messages = " ".join(str(each.message) for each in caught)
    assert "fits the data poorly" in messages
    assert "bright at its edge" in messages


def test_a_poor_fit_is_blamed_on_scatter_only_if_that_exceeds_the_noise(obs, band):
    def cause(obs, **settings):
        with pytest.warns(DataWarning) as caught:
            make_image(obs, **settings)
        return next(str(each.message) for each in caught if "poorly" in str(each.message))

    lone = obsdata_of(band.select((band.data.first == 0) & (band.data.second == 4)))
    assert "gain prior may be" in cause(lone, method="vis_marg", gain_amp=0.05, maxit=5)
    scatter = np.random.default_rng(0).normal(size=(2, len(obs.data)))
    obs.data["vis"] *= np.exp(0.1 * (scatter[0] + 1j * scatter[1]))
    assert "where --noise allows 1%" in cause(obs, noise=0.01, **SMALL)


def test_settings_in_every_spelling(tmp_path):
    (tmp_path / "prior.csv").write_text("station,amp\ndefault,10%\nLM,1\n")
    expected = Settings.parse({"fov": 5000, "gain_amp": {"default": 0.1, "LM": 1}, "average": 120})
    for fov, prior in [
        ("5mas", {"gain_amp": "0.1, LM=1.0"}),
        ("5000 µas", {"gain_amp": str(tmp_path / "prior.csv")}),
        ("5000", {"gain_prior": tmp_path / "prior.csv"}),
        (5 * u.mas, {"gain_prior": GainPrior({"default": 0.1, "LM": 1})}),
    ]:
        settings = Settings.parse({"fov": fov, "average": "2min", **prior})
        assert settings.fov == pytest.approx(5000)
        assert replace(settings, fov=5000) == expected


def test_a_failure_while_saving_leaves_nothing(obs, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("disk full")

    monkeypatch.setattr("ehtclosure._plots.images.draw_result", fail)
    with pytest.raises(OSError, match="disk full"):
        make_image(obs, **SMALL).save(tmp_path / "folder" / "out.fits")
    assert not list(tmp_path.iterdir())


def test_the_ring_of_m87(real_file):
    files = [real_file(f"*M87_2017_101_{band}*") for band in ("lo", "hi")]
    result = make_image(files, **M87)
    reference = eh.image.load_fits(str(real_file("*reference.fits")))
    assert images.correlation(result.pixels, reference.imarr()) >= 0.95


@pytest.mark.slow
def test_the_methods_agree_on_m87(real_file):
    files = [real_file(f"*M87_2017_101_{band}*") for band in ("lo", "hi")]
    reference = eh.image.load_fits(str(real_file("*reference.fits")))

    def nxcorr(one, other):
        """The lower of ehtim's measure and ours."""
        theirs = one.compare_images(other, metric=["nxcorr"])[0][0]
        return min(theirs, images.correlation(one.imarr(), other.imarr()))

    with warnings.catch_warnings(action="error", category=DataWarning):
        closure, marginal, loop = (
            make_image(files, method=m, **M87) for m in ("closure", "marginal", "selfcal")
        )
    with pytest.warns(DataWarning, match="prior of JC"):  # its gain is 0.6 in two scans
        given = make_image(files, method="marginal", gain_amp="0.1,LM=1.0", **M87)
    assert nxcorr(closure.image, reference) >= 0.95
    for result in (given, marginal, loop):
        assert nxcorr(result.image, reference) >= 0.98
    for one, other in ((closure, marginal), (closure, loop), (marginal, loop)):
        assert nxcorr(one.image, other.image) >= 0.95
    assert any("baselines of JC" in note for note in closure.notes)
    widths = marginal.gain_prior.amp
    assert max(widths, key=widths.get) == "LM"
    assert widths["LM"] > 5 * widths["default"]


@pytest.mark.parametrize(("stations", "method"), [(3, "marginal"), (4, "closure"), (10, "closure")])
def test_with_no_options_a_point_stays_a_point(stations, method):
    band = simulate.vlba_coverage()
    band = band.select(band.data.second < stations)
    data = simulate.corrupt(band.data, GainPrior(0.1), np.random.default_rng(0))
    result = make_image(obsdata_of(replace(band, data=data)), method=method)
    beam = result._scene.observed.resolution * result.settings["npix"] / result.settings["fov"]
    point = np.pad([[1.0]], (len(result.pixels) // 2, len(result.pixels) // 2 - 1))
    assert images.overlap(*(images.blur(each, beam / 3) for each in (result.pixels, point))) > 0.95
    assert result.pixels.sum() == pytest.approx(1, rel=0.2)


@pytest.mark.slow
def test_with_no_options_a_faint_jet_beside_a_bright_core_is_found():
    """The sketch sees none of these knots, and without a halo the field holds the core alone."""
    band = simulate.vlba_coverage()
    along = (0.6 * band.data.u + 0.8 * band.data.v) / band.data.uv_distance.max()
    taper = np.exp(-2 * (band.data.uv_distance / band.data.uv_distance.max()) ** 2)
    vis = 1 + 0.02 * taper * sum(np.exp(2j * np.pi * at * along) for at in (2.5, 4, 6.5, 8, 10))
    data = simulate.corrupt(replace(band.data, vis=vis), GainPrior(0.05), np.random.default_rng(0))
    result = make_image(obsdata_of(replace(band, data=data)))
    fov, pixels = result.settings["fov"], result.pixels
    east, north = images.sky_coordinates(len(pixels), fov / result._scene.observed.resolution)
    core = np.unravel_index(pixels.argmax(), pixels.shape)
    out = 0.6 * (east - east[core]) + 0.8 * (north - north[core])
    assert pixels[out > 5].sum() / pixels.sum() == pytest.approx(0.06 / 1.1, rel=0.3)


def test_with_no_options_extended_flux_stays_out_and_the_record_makes_the_image_again(obs):
    obs.data["vis"] *= np.where(np.hypot(obs.data["u"], obs.data["v"]) < 1e8, 2, 1)
    result = make_image(obs)
    assert result.settings["flux"] == pytest.approx(0.6, rel=0.25)
    ours = images.regrid(result.pixels, result.settings["fov"], 64, 128)
    assert (
        images.overlap(
            *(images.blur(each, 4) for each in (ours, simulate.source_image("crescent")))
        )
        > 0.95
    )
    np.testing.assert_array_equal(make_image(obs, **result.settings).pixels, result.pixels)


@pytest.mark.filterwarnings("ignore::ehtclosure.DataWarning")  # five iterations fit poorly
@pytest.mark.slow
def test_the_baseline_is_the_same_on_another_core_and_can_be_left_out(obs, tmp_path):
    settings = SMALL | {"maxit": 5, "gain_amp": 0.1}
    aside = ehtclosure.compare(obs, workers=2, **settings).images["ehtim"]
    np.testing.assert_allclose(aside.pixels, make_image(obs, method="ehtim", **settings).pixels)
    assert list(ehtclosure.compare(obs, baseline=False, **settings).images) == [
        "closure",
        "marginal",
        "selfcal",
    ]


def test_one_baseline_is_still_imaged_from_its_amplitudes(band):
    lone = band.select((band.data.first == 0) & (band.data.second == 4))
    result = make_image(obsdata_of(lone), method="vis_marg", gain_amp=0.05, maxit=5)
    assert result.settings["start"] == "gaussian" and "phases say nothing" in result.notes[1]


def test_a_given_field_and_flux_get_the_gaussian_start_only_for_a_source_like_it(band):
    point = simulate.corrupt(
        replace(band.data, vis=0.6 + 0 * band.data.vis), GainPrior(0.1), np.random.default_rng(0)
    )
    settings = Settings.parse({"method": "marginal", "fov": 128, "flux": 0.6})
    scenes = [load_scene(obsdata_of(each), settings) for each in (band, replace(band, data=point))]
    assert [(scene.settings.start, scene.settings.tv) for scene in scenes] == [
        ("gaussian", 1),
        ("data", 0),
    ]


@pytest.fixture
def both_images(band):
    settings = Settings.parse({"fov": 128, "npix": 32, "flux": 0.6, "gain_amp": 100, "maxit": 60})
    methods = Methods(build_scene([band], settings.starting("gaussian")))
    return methods, {name: methods.image(name).pixels for name in ("closure", "marginal")}


def test_the_verdict_finds_a_false_knot_and_nothing_else(both_images):
    """With wide gain priors the two methods have one likelihood."""
    methods, images = both_images
    east, north = sky_coordinates(32, 128)
    knot = 0.5 * images["closure"].max() * np.exp(-((east - 42) ** 2 + (north + 30) ** 2) / 50)
    found = agreement.differences(methods, images | {"ehtim": images["closure"] + knot})
    assert (found["ehtim"].east, found["ehtim"].north) == pytest.approx((42, -30), abs=4)
    verdict = agreement.verdict(found)
    assert "marginal and closure agree within their errors" in verdict
    assert re.search(r"ehtim differs .* µas east and \d+ µas south", verdict)


def test_baselines_that_no_amplitude_holds_do_not_mislead_a_gaussian_start():
    """With all its phases in the first round, this ring mostly ends at a correlation of 0.78."""
    rng = np.random.default_rng([1, 0, 20])
    fine = simulate.source_image("ring", 96)
    band = simulate.observe(simulate.eht_coverage(), fine, 128, GainPrior(0.2), rng)
    band = band.select(rng.random(len(band.data)) >= 0.3)
    given = {"fov": 128, "npix": 32, "flux": 0.6, "data_weight": 200, "start": "gaussian"}
    pixels = Methods(build_scene([band], Settings.parse(given))).image("closure").pixels
    assert correlation(pixels, fine.reshape(32, 3, 32, 3).sum(axis=(1, 3))) > 0.93
