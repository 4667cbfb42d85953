import json
import warnings
from dataclasses import replace

import astropy.units as u
import ehtim as eh
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits

import ehtclosure
from ehtclosure import DataWarning, GainPrior, make_image
from ehtclosure._adapters.stock import StockImager
from ehtclosure._core.sky import images, simulate
from ehtclosure._core.sky.reconstruction import Objective
from ehtclosure._io.fits_image import read_pixels
from ehtclosure._workflows.imaging.methods import Methods
from ehtclosure._workflows.imaging.scene import load_scene
from ehtclosure._workflows.settings import Settings

SMALL = {"fov": 128, "npix": 16, "flux": 0.6, "maxit": 80}
OPTIONS = [word for name, value in SMALL.items() for word in (f"--{name}", value)]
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


def test_alignment_recovers_a_fractional_shift_and_regridding_keeps_flux():
    east, north = images.sky_coordinates(32, 32)
    one, other = (
        np.exp(-((east - x) ** 2 + (north - y) ** 2) / 12) for x, y in ((0, 0), (3.4, -2.7))
    )
    assert images.relative_error(other, one) < 0.01
    assert images.correlation(other, one) > 0.9999
    np.testing.assert_allclose(
        images.regrid(one, 32, 16, 32), one.reshape(16, 2, 16, 2).sum((1, 3))
    )


@pytest.mark.parametrize("method", ["closure", "marginal", "selfcal", "vis_marg"])
def test_each_method_recovers_the_source(obs, truth, method):
    result = make_image(obs, method=method, **SMALL)
    assert images.correlation(result.pixels, truth.imarr()) > 0.96
    assert result.image.total_flux() == pytest.approx(0.6, rel=0.03)
    assert max(result.chi2.values()) < 1.5
    assert (result.gains is None) == (method == "closure")


def test_the_selfcal_loop_settles_where_vis_marg_does(obs):
    settings = SMALL | {"gain_amp": 0.1, "maxit": 600}
    loop, direct = (make_image(obs, method=m, **settings) for m in ("selfcal", "vis_marg"))
    penalty = direct._scene.regularisers.evaluate(direct.pixels, np.log(direct.pixels))[0]
    minimum = 2 * direct.settings["data_weight"] * direct.chi2["vis_marg"] + penalty
    first, *_, last = loop.rounds["objective"]
    assert last - minimum < 0.05 * (first - minimum)


def test_compare_copes_with_equally_many_rows_at_every_time_stamp(obs):
    obs = obs.flag_sites(["PV", "JC", "SM"]).flag_UT_range(0, 2.2).flag_UT_range(6.2, 9)
    assert np.ptp(np.unique(obs.data["time"], return_counts=True)[1]) == 0
    assert ehtclosure.compare(obs, **SMALL).gains["ehtim_amp"].notna().all()


@pytest.mark.parametrize("method", ["marginal", "vis_marg"])
def test_time_structure_and_phase_priors_reach_the_terms(obs, method):
    result = make_image(
        obs, method=method, gain_timescale="6min", gain_offset="auto", gain_phase="5,AA=0", **SMALL
    )
    assert result.gain_prior.amp_timescale == pytest.approx(0.1)
    assert result.gain_prior.amp_offset["LM"] > 0
    assert method == "vis_marg" or "phase_marg" in result.chi2


def test_short_baselines_are_rescaled_only_if_they_see_extra_flux(obs, truth):
    assert not make_image(obs, **SMALL).notes
    short = np.hypot(obs.data["u"], obs.data["v"]) < 1e8
    obs.data["vis"][short] *= 2
    result = make_image(obs, **SMALL)
    assert "rescaled them to the compact flux of 0.6 Jy" in result.notes[0]
    assert images.correlation(result.pixels, truth.imarr()) > 0.96


def test_a_lasting_gain_error_is_not_taken_for_extended_flux(obs):
    obs.data["vis"][(obs.data["t1"] == "AP") | (obs.data["t2"] == "AP")] *= 1.6
    assert not make_image(obs, **SMALL).notes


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


def test_image_command_writes_what_ehtim_reads(cli, obs, tmp_path):
    obs.source = "Sgr A* '$\\x$' & co"
    obs.save_txt(str(source := tmp_path / "l'été & co.txt"))
    output = tmp_path / "new folder" / "out.fits"
    options = ["--method", "marginal", "--gain-amp", "0.1,lm=1.0", *OPTIONS]
    status, printed, progress = cli("image", source, "-o", output, *options)
    assert status == 0
    assert "χ²/dof logamp_marg" in printed
    assert progress == ["marginal, round 1 of 6"]
    assert sorted(path.name for path in output.parent.iterdir()) == ["out.fits", "out.png"]

    expected = make_image(source, method="marginal", gain_amp="0.1,LM=1", **SMALL)
    image, header = eh.image.load_fits(str(output)), fits.getheader(output)
    np.testing.assert_array_equal(image.imarr(), expected.pixels)
    assert (image.source, image.fovx()) == (obs.source, pytest.approx(128 * eh.RADPERUAS))
    record = json.loads(header["RECORD"])
    assert (header["EHTCFMT"], header["METHOD"], record["data"]) == (1, "marginal", [source.name])
    np.testing.assert_array_equal(make_image(source, **record["settings"]).pixels, expected.pixels)

    before = output.read_bytes()
    status, _, errors = cli("image", source, "-o", output, *OPTIONS)
    assert (status, output.read_bytes()) == (2, before)
    assert "--overwrite" in errors[0]
    assert cli("image", source, "-o", output, "--overwrite", *OPTIONS)[0] == 0
    assert output.read_bytes() != before


@pytest.mark.parametrize("command", ["image", "compare"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--gain-amp=-0.1"], "negative"),
        (["--gain-amp", "0.1,XX=1"], "'XX', which is not in the array"),
        (["--gain-amp", "0,1"], "decimal points"),
        (["--gain-amp", "absent.csv"], "cannot read"),
        (["--gain-offset", "0.1"], "both given or both auto"),
        (["--npix", "100000"], "from 8 to 1024"),
        (["--npix", "32.5"], "whole number"),
        (["--fov", "5kg"], "fov must be"),
        (["--fov", "5"], "smaller than the resolution"),
        (["--flux", "nan"], "NaN"),
        (["--method", "closur"], "did you mean 'closure'"),
        (["--snrcut", "1e9"], "no degrees of freedom"),
        (["--snrcut", "500"], "no degrees of freedom"),
        (["--colour", "red"], "unrecognized"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(cli, uvfits, tmp_path, command, options, message):
    with fits.open(uvfits, mode="update") as hdus:
        hdus[0].data.data[0] = 0  # its warning must not add a line to a refusal
    status, printed, errors = cli(command, uvfits, "-o", tmp_path / "out", *options)
    assert (status, printed, len(errors)) == (2, "", 1)
    assert message in errors[0]
    assert list(tmp_path.iterdir()) == [uvfits]


def test_a_failure_while_saving_leaves_nothing(obs, tmp_path, monkeypatch):
    def fail(*_):
        raise OSError("disk full")

    monkeypatch.setattr("ehtclosure._plots.images.draw_result", fail)
    with pytest.raises(OSError, match="disk full"):
        make_image(obs, **SMALL).save(tmp_path / "folder" / "out.fits")
    assert not list(tmp_path.iterdir())


def test_compare_command(cli, obs, uvfits, tmp_path):
    obs.rf *= 1.01
    obs.flag_sites(["PV"]).save_txt(str(second := tmp_path / "=high $1$.txt"))
    folder = tmp_path / "comparison"
    assert cli("compare", uvfits, second, "-o", folder, "--method", "vis_marg", *OPTIONS)[0] == 0
    methods = ["closure", "marginal", "selfcal", "vis_marg", "ehtim"]
    names = {f"{name}.fits" for name in methods} | {"gains.csv", "summary.json", "report.pdf"}
    assert {path.name for path in folder.iterdir()} == names

    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["version"], summary["methods"]) == (1, methods)
    assert len(summary["chi2"]["ehtim"]) == 7
    assert summary["correlation"]["marginal"]["selfcal"] > 0.95
    np.testing.assert_array_equal(
        read_pixels(folder / "closure.fits"), make_image([uvfits, second], **SMALL).pixels
    )
    gains = pd.read_csv(folder / "gains.csv")
    assert set(gains["band"]) == {"clean.uvfits", "'=high $1$.txt"}
    assert np.median(abs(gains["amp"] - gains["ehtim_amp"])) < 1e-4
    assert np.median(abs(gains["phase"] - gains["ehtim_phase"])) < 1e-4
    assert cli("compare", uvfits, "-o", folder, *OPTIONS)[0] == 2


def test_demo_command(cli, tmp_path):
    assert cli("demo", "-o", tmp_path, "--npix", 20, "--maxit", 80)[0] == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["correlation"]["truth"]["marginal"] > 0.96
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_inspect_command(cli, band, uvfits):
    status, printed, _ = cli("inspect", uvfits, "--json")
    report = json.loads(printed)
    sizes = np.unique(band.data.time, return_counts=True)[1]
    stations = (1 + np.sqrt(1 + 8 * sizes)) / 2
    assert (status, report["version"], report["visibilities"]) == (0, 1, len(band.data))
    assert report["phase_dof"] == np.sum(sizes - stations + 1)
    assert report["amplitude_dof"] == np.sum(sizes - stations)
    assert report["redundant_sites"] == [["AA", "AP"], ["JC", "SM"]]
    assert "AA-AP, JC-SM" in cli("inspect", uvfits)[1]


def test_inspect_of_one_baseline(obs):
    report = ehtclosure.inspect(obs.flag_sites(["AP", "AZ", "JC", "PV", "SM"]))
    assert (report["phase_dof"], report["ehtim_misses_phase"]) == (0, 0)
    assert "no closure phase" in report["advice"][1]


def test_inspect_advises_against_averaging_unstable_phases():
    from ehtclosure._adapters.observation import obsdata_of

    coverage = simulate.eht_coverage(3 + np.arange(30) / 360, 10.0)
    pixels, rng = simulate.source_image("disk", 16), np.random.default_rng(0)
    obs = obsdata_of(simulate.observe(coverage, pixels, 128, GainPrior(0), rng))
    assert "--average none" in ehtclosure.inspect(obs)["advice"][0]


@pytest.mark.parametrize(
    ("pattern", "counts"),
    [
        ("*M87_2017_101_lo*", (7447, 4620, 3936, 2, 1)),
        ("*M87_2018*", (7317, 3914, 3086, 681, 861)),
        ("3C279APR13*", (2081, 1554, 1473, 4, 7)),
        ("*M87_2017_101_hi*", (8058,)),
        ("*M87_2017_095*", (6453,)),
        ("*3C279_2017*", (13478,)),
        ("*SGRA*", (17529,)),
    ],
)
def test_every_real_file_goes_through_inspect_and_image(cli, real_file, tmp_path, pattern, counts):
    report = json.loads(cli("inspect", real_file(pattern), "--json")[1])
    keys = (
        "visibilities",
        "phase_dof",
        "amplitude_dof",
        "ehtim_misses_phase",
        "ehtim_misses_amplitude",
    )
    assert tuple(report[key] for key in keys)[: len(counts)] == counts
    assert cli("image", real_file(pattern), "-o", tmp_path / "out.fits")[0] == 0
    assert read_pixels(tmp_path / "out.fits").min() >= 0


def test_the_ring_of_m87(real_file):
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
    widths = marginal.gain_prior.amp
    assert max(widths, key=widths.get) == "LM"
    assert widths["LM"] > 5 * widths["default"]
