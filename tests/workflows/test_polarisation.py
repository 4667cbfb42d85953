"""Leakage and polarised images, on data that ehtim's Jones matrices made."""

import json
import shutil
from pathlib import Path

import ehtim as eh
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from matplotlib.figure import Figure
from simulated import leakage_errors, polarised_ring

import ehtclosure
from ehtclosure import DataWarning, InputError
from ehtclosure._core.sky.images import blur, regrid
from ehtclosure._io.fits_image import read_pixels
from ehtclosure._io.guard import Guard
from ehtclosure._io.load import load_bands
from ehtclosure._workflows.calibrate import leakage
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.sample.run import load_observed

pytestmark = pytest.mark.xdist_group("polarisation")
PRODUCTS = ("rrvis", "llvis", "rlvis", "lrvis")


def with_one_hand(obs, station="JC"):
    obs = obs.copy()
    for end, products in (("t1", ("rr", "rl")), ("t2", ("rr", "lr"))):
        for name in products:
            obs.data[f"{name}vis"][obs.data[end] == station] = np.nan
            obs.data[f"{name}sigma"][obs.data[end] == station] = np.nan
    return obs


def saved(obs, path, **options):
    obs.save_uvfits(str(path), **options)
    return path


@pytest.fixture(scope="module")
def noisy():
    return polarised_ring()


@pytest.fixture(scope="module")
def exact():
    return polarised_ring(add_th_noise=False, leakage=0.08)


@pytest.fixture(scope="module")
def sampled(noisy, tmp_path_factory, short_warm_up):
    folder = tmp_path_factory.mktemp("polarised")
    file = saved(with_one_hand(noisy[0]), folder / "ring.uvfits")
    options = {"polarization": True, "budget": 2900, "measure": "ring", "effective": 10}
    return ehtclosure.sample(file, folder / "out", workers=1, **options), file, folder / "out"


def test_the_map_and_the_leakage_are_found_with_a_station_of_one_hand(sampled, noisy):
    (posterior, _, folder), (_, truth, terms) = sampled, noisy
    table, found = pd.read_csv(folder / "leakage.csv"), posterior.summary["polarisation"]
    assert list(table) == ["band", "station", "hand", "real", "imag", "real_error", "imag_error"]
    assert table.query("station == 'JC'")["hand"].tolist() == ["L"] and len(table) == 13
    errors = leakage_errors(table, terms)
    assert np.median(np.abs(errors)) < 0.006
    assert (
        np.sqrt(
            np.mean(np.abs(errors) ** 2 / (table["real_error"] ** 2 + table["imag_error"] ** 2))
        )
        < 1.7
    )
    fov = posterior.summary["chosen"]["fov"]
    ours, true = (
        blur(regrid(image.imarr("Q"), width, 64, 128), 12)
        + 1j * blur(regrid(image.imarr("U"), width, 64, 128), 12)
        for image, width in ((posterior.mean, fov), (truth, 128))
    )
    assert np.vdot(ours, true).real / np.linalg.norm(ours) / np.linalg.norm(true) > 0.97
    assert found["beta2_angle"]["median"] == pytest.approx(np.degrees(-2.5), abs=8)
    assert 0.7 < found["chi2"]["cross_hands"] < 1.3 and found["chi2"]["closure_traces"] < 1.5
    assert found["mounts"]["SM"] == "nasmyth-left+45" and "known stations" in str(
        posterior.summary["notes"]
    )


def test_the_folder_holds_q_and_u_on_the_grid_of_i(sampled):
    posterior, _, folder = sampled
    i, q, u = (read_pixels(folder / f"draws{name}.fits") for name in ("", "_Q", "_U"))
    assert i.shape == q.shape and len(i) == len(posterior) and np.all(np.hypot(q, u) <= i + 1e-12)
    np.testing.assert_allclose(read_pixels(folder / "mean_U.fits"), u.mean(axis=0), atol=1e-8)
    np.testing.assert_allclose(posterior.std.imarr("Q"), read_pixels(folder / "std_Q.fits"))
    np.testing.assert_allclose(posterior.draws(2)[0].imarr("U"), u[0])
    headers = [fits.getheader(folder / name) for name in ("mean.fits", "mean_Q.fits")]
    assert fits.HeaderDiff(*headers).diff_keyword_values.keys() == {"STOKES"}
    net = posterior.apply(lambda image: image.lin_polfrac()).median
    summary = json.loads((folder / "summary.json").read_text())
    assert net == pytest.approx(summary["polarisation"]["net_fraction"]["median"], abs=3e-4)
    assert SampleSettings.parse(summary["settings"]).polarisation
    loaded = ehtclosure.load(folder)
    np.testing.assert_allclose(loaded.draws(2)[0].imarr("U"), u[0])
    pd.testing.assert_frame_equal(loaded.leakage, posterior.leakage, check_dtype=False)
    assert len(ehtclosure.plots.polarisation(loaded, Figure().subplots()).collections[0].U) > 10


@pytest.mark.usefixtures("blank_pages")
def test_stokes_i_alone_leaves_no_stale_polarised_file(sampled, tmp_path):
    shutil.copytree(sampled[2], tmp_path, dirs_exist_ok=True)
    ehtclosure.load(Path(__file__).parents[1] / "released/e2876fb/posterior").save(
        tmp_path, overwrite=True
    )
    assert not [*tmp_path.glob("*_[QU].fits"), *tmp_path.glob("leakage*")]


def test_a_posteriors_folder_calibrates_a_file(sampled, noisy, cli, tmp_path):
    _, file, folder = sampled
    status, out, _ = cli("calibrate", file, "--image", folder, "-o", tmp_path / "a.uvfits")
    assert status == 0 and "a.leakage.csv" in out
    errors = leakage_errors(pd.read_csv(tmp_path / "a.leakage.csv"), noisy[2])
    assert np.median(np.abs(errors)) < 0.007
    again = ehtclosure.calibrate(tmp_path / "a.uvfits", folder, tmp_path / "b.uvfits").leakage
    assert np.abs(again[["real", "imag"]]).max(axis=None) < 0.003
    before, after = (fits.getdata(path).data[..., 2] > 0 for path in (file, tmp_path / "a.uvfits"))
    assert np.array_equal(before, after)
    with pytest.raises(InputError, match="input"):
        ehtclosure.calibrate(file, folder, folder / "mean_Q.fits", overwrite=True)


@pytest.mark.parametrize("polrep", ["circ", "stokes"])
def test_an_obsdata_and_its_file_come_out_as_the_sky_to_second_order(exact, polrep, tmp_path):
    obs, truth, terms = exact
    obs = obs.switch_polrep(polrep)
    result = ehtclosure.calibrate_leakage(obs, truth, gain_amp=0.5)
    # ehtim's feed angles leave out precession, which alone is worth 0.001 near the zenith.
    assert np.abs(leakage_errors(result.leakage, terms)).max() < 0.0025
    truth.save_fits(str(tmp_path / "truth.fits"))
    file = saved(obs, tmp_path / "in.uvfits", polrep_out=polrep)
    ehtclosure.calibrate(file, tmp_path / "truth.fits", tmp_path / "out.uvfits", gain_amp=0.5)
    (expected,) = load_bands(truth.observe_same_nonoise(obs, ttype="direct"), polarised=True)
    for source in (result.obs, tmp_path / "out.uvfits"):
        (band,) = load_bands(source, polarised=True)
        assert np.abs(band.correlations.vis - expected.correlations.vis).max() < 0.004
    assert np.array_equal(result.obs.data[["time", "t1", "t2"]], obs.data[["time", "t1", "t2"]])


def test_feed_rotation_and_large_phases_between_the_hands_are_found():
    obs, truth, terms = polarised_ring(frcal=False)
    turn = np.exp(2.5j * np.array([obs.data[end] == "LM" for end in ("t1", "t2")]))
    obs.data["rrvis"] *= turn[0] / turn[1]
    obs.data["rlvis"] *= turn[0]
    obs.data["lrvis"] /= turn[1]
    result = ehtclosure.calibrate_leakage(obs, truth)
    assert "is uncorrected" in str(result.notes)
    assert np.median(np.abs(leakage_errors(result.leakage, terms))) < 0.004
    with pytest.warns(DataWarning) as caught:
        ehtclosure.calibrate_leakage(obs, truth, feed_rotation="corrected")
    assert "is not corrected" in str([each.message for each in caught])


def test_weak_cross_hands_do_not_pass_for_errors_in_proportion_to_them(monkeypatch):
    fits_made, fit = [], leakage.fitted
    monkeypatch.setattr(
        leakage, "fitted", lambda *each: fits_made.append(fit(*each)) or fits_made[-1]
    )
    obs, truth, _ = polarised_ring(fraction=0.002, leakage=0.002)
    ehtclosure.calibrate_leakage(obs, truth)
    assert fits_made[-1].noise[1] < 0.1


def test_a_wrong_mount_is_named():
    obs, truth, _ = polarised_ring(leakage=0.1)
    with pytest.warns(DataWarning, match="fit poorly.*AP needs"):
        ehtclosure.calibrate_leakage(obs, truth, mounts={"ap": "equatorial+60"})


def test_one_scan_cannot_tell_the_rotation_or_the_leakage(noisy):
    (obs := noisy[0].copy()).data = noisy[0].data[noisy[0].data["time"] == 3.0]
    settings = SampleSettings.parse({"polarisation": True})
    with pytest.warns(DataWarning, match="cannot tell whether the feed rotation"):
        observed = load_observed(obs, settings, Guard())
    assert "hardly changes" in str(observed.notes)


def test_without_the_flag_there_is_one_note(noisy, obs):
    settings = SampleSettings(weights="file")
    (note,) = load_observed(noisy[0], settings, Guard()).notes
    assert "--polarisation" in note and not load_observed(obs, settings, Guard()).notes


def test_all_formats_and_orders_give_the_same_products(noisy, tmp_path):
    obs = with_one_hand(noisy[0])
    (expected,), turned = load_bands(obs, polarised=True), obs.copy()
    turned.data = turned.data[::-1].copy()
    for one, other in (("t1", "t2"), ("rlvis", "lrvis"), ("rlsigma", "lrsigma")):
        turned.data[one], turned.data[other] = turned.data[other].copy(), turned.data[one].copy()
    for name in (*PRODUCTS, "u", "v"):
        turned.data[name] = turned.data[name].conj() * (-1 if name in "uv" else 1)
    obs.save_txt(str(tmp_path / "text"))
    for source in (turned, tmp_path / "text", saved(obs, tmp_path / "file")):
        (band,) = load_bands(source, polarised=True)
        np.testing.assert_allclose(band.correlations.vis, expected.correlations.vis, atol=2e-4)
        np.testing.assert_allclose(
            band.correlations.weight, expected.correlations.weight, rtol=1e-3
        )
    assert load_bands(tmp_path / "text")[0].mounts == expected.mounts


def test_station_phases_between_ifs_leave_the_cross_hands_whole(noisy, tmp_path):
    obs, path = noisy[0], saved(noisy[0], tmp_path / "one")
    with fits.open(path) as hdus:
        groups, header = hdus[0].data, hdus[0].header
        cube = np.repeat(groups.data, 3, axis=3).astype(float)
        number = list(obs.tarr["site"]).index("LM") + 1
        first, second = (end == number for end in np.divmod(groups["BASELINE"].astype(int), 256))
        right, left = 1.0, -2.0
        phase = np.outer(first, [right, left, right, left]) - np.outer(
            second, [right, left, left, right]
        )
        vis = (cube[:, 0, 0, 2, 0, :, 0] + 1j * cube[:, 0, 0, 2, 0, :, 1]) * np.exp(1j * phase)
        cube[:, 0, 0, 2, 0, :, 0], cube[:, 0, 0, 2, 0, :, 1] = vis.real, vis.imag
        values = [np.array(groups.field(k)) for k in range(len(groups.parnames))]
        tripled = fits.GroupsHDU(
            fits.GroupData(cube, parnames=groups.parnames, pardata=values, bitpix=-64)
        )
        tripled.header.update(
            {k: header[k] for k in header if k.startswith(("CTYPE", "CRVAL", "CDELT", "CRPIX"))}
        )
        fits.HDUList([tripled, hdus["AIPS AN"]]).writeto(tmp_path / "ifs")
    (one,), (three,) = (load_bands(each, polarised=True) for each in (path, tmp_path / "ifs"))
    assert "aligned the IFs" in str(three.notes)
    np.testing.assert_allclose(
        np.abs(three.correlations.vis), np.abs(one.correlations.vis), rtol=0.01
    )


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("parallel", "no cross-hands"),
        ("linear", "linear or mixed feeds"),
        ("mixed", "linear or mixed feeds"),
        ("positions", "feed angles are unknown"),
        ("--mounts=LM=dobsonian", "the kinds are alt-az"),
        ("--mounts=XX=alt-az", "'XX'"),
    ],
)
def test_what_cannot_be_treated_is_refused_before_any_work(noisy, cli, tmp_path, fault, message):
    with fits.open(file := saved(noisy[0], tmp_path / "in.uvfits"), mode="update") as hdus:
        if fault == "parallel":
            hdus[0].data.data[..., 2:, 2] = 0
        elif fault == "linear":
            hdus[0].header["CRVAL3"] = -5.0
        elif fault == "mixed":
            hdus["AIPS AN"].data["POLTYA"][0] = "X"
        elif fault == "positions":
            hdus["AIPS AN"].data["STABXYZ"] = 0
    extra = [fault] * fault.startswith("--")
    status, _, (line,) = cli("sample", file, "--polarisation", "-o", tmp_path / "out", *extra)
    assert status == 2 and message in line and not (tmp_path / "out").exists()


def test_closure_traces_fit_the_true_sky_through_all_errors(noisy):
    obs, truth, _ = noisy
    traces = ehtclosure.closure_traces(obs)
    assert (
        set(traces.table["part"]) == {"real", "imag"}
        and traces.covariance.shape == (len(traces),) * 2
    )
    assert traces.whitened_residuals(truth).std() == pytest.approx(1, abs=0.12)
    bare = eh.image.Image(truth.imarr(), truth.psize, truth.ra, truth.dec)
    assert traces.whitened_residuals(bare).std() > 3


def test_a_model_that_lacks_the_polarisation_is_not_believed(noisy):
    obs, truth, _ = noisy
    (bare := truth.copy()).add_qu(0 * truth.imarr(), 0 * truth.imarr())
    with pytest.warns(DataWarning, match="cross-hands fit poorly"):
        ehtclosure.calibrate_leakage(obs, bare)


def test_a_real_file_with_wrong_mounts_gets_those_of_the_table(real_file):
    settings = SampleSettings.parse({"polarisation": True})
    files = (real_file(f"polarised/*lo_{name}*") for name in ("hops", "casa"))
    right, wrong = (load_observed(file, settings, Guard()) for file in files)
    assert right.bands[0].mounts == wrong.bands[0].mounts and not wrong.warnings
    assert "AP nasmyth-right" in str(wrong.notes) and "AP" not in str(right.notes)
    assert "is corrected" in str(wrong.notes)
