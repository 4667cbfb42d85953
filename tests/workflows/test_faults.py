"""Data that would give a wrong result without a word, each beside the right one."""

import gzip
import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from simulated import said
from uvfits_maker import DEC, POINTS, RA, Maker, sky, table

import ehtclosure
from ehtclosure import DataWarning, GainPrior, InputError
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.data.detection import dead_rows
from ehtclosure._core.data.visibilities import phase_ramp
from ehtclosure._core.gains.non_closing import NonClosing
from ehtclosure._core.peaks import peak_place
from ehtclosure._core.sky import images, simulate
from ehtclosure._core.sky.bold_features import distant_components
from ehtclosure._core.sky.placement import conventional_centre, measured_shift
from ehtclosure._core.tuning import search
from ehtclosure._workflows.data.observed import prepared
from ehtclosure._workflows.image.options import Settings

UAS = simulate.MICROARCSECOND
JET = [(1.0, 0, 0, 20), (0.4, 250, 450, 60), (0.2, 700, 900, 100)]  # Jy; north, east and σ in µas
GAUSSIAN = {"fov": 160, "npix": 32, "flux": 1.05, "start": "gaussian"}


def knots(data, parts=JET):
    return sum(
        flux * phase_ramp(data, place) * np.exp(-2 * (np.pi * size * UAS * data.uv_distance) ** 2)
        for flux, *place, size in parts
    )


def seen(band, vis, phase=np.inf, seed=0):
    data = replace(band.data, vis=vis)
    gains = GainPrior(0.05, phase)
    return replace(band, data=simulate.corrupt(data, gains, np.random.default_rng(seed)))


def model_file(path, scale=1.0, spectrum=""):
    flux, east, north = POINTS.T
    lines = zip(flux, np.hypot(east, north), np.degrees(np.arctan2(east, north)), strict=True)
    path.write_text("".join(f"{scale * f} {r / 1e3} {a} 0 1 0 0 {spectrum}\n" for f, r, a in lines))
    return path


def peak_on_the_sky(path):
    """North and east of the phase centre in µas, by astropy's reading of the header."""
    pixels, header = fits.getdata(path, header=True)
    with warnings.catch_warnings(action="ignore"):
        ra, dec = WCS(header).pixel_to_world_values(*peak_place(images.blur(pixels, 3))[::-1])
    return 3.6e9 * np.array(
        [dec - header["CRVAL2"], (ra - header["CRVAL1"]) * np.cos(np.radians(dec))]
    )


@pytest.mark.parametrize("phase", [0.0, 0.4])
def test_phases_give_the_position_only_if_they_hold_one(phase):
    band = simulate.vlba_coverage()
    model, shift = knots(band.data), np.array([-3100.0, 420.0])
    moved = model * phase_ramp(band.data, shift)
    np.testing.assert_allclose(measured_shift(seen(band, moved, phase).data, model), shift, atol=12)
    one_scan = band.data.scan == 4
    for seed in range(10):
        data = seen(band, moved, seed=seed).data
        assert measured_shift(data, model) is None
        assert measured_shift(data.select(one_scan), model[one_scan]) is None


@pytest.mark.parametrize(
    ("kind", "centre"), [("ring", (0, 0)), ("crescent", (0, 0)), ("double", (5, 12))]
)
def test_a_ring_goes_around_the_phase_centre_and_a_core_onto_it(kind, centre):
    pixels = np.roll(simulate.source_image(kind), (-6, 4), (0, 1))
    np.testing.assert_allclose(
        conventional_centre(pixels, 128, 25), np.add(centre, (12, -8)), atol=2
    )


@pytest.mark.parametrize(
    ("phase", "core", "origin"), [(0, (-300, 150), "measured"), (np.inf, (0, 0), "convention")]
)
def test_the_image_has_the_position_and_calibration_keeps_it(
    tmp_path, monkeypatch, phase, core, origin
):
    monkeypatch.setattr(search, "HALOS", ())  # these runs would take half of the time
    band = simulate.vlba_coverage()
    obs = obsdata_of(seen(band, knots(band.data) * phase_ramp(band.data, (-300, 150)), phase))
    result, warned = said(ehtclosure.make_image, obs)
    result.save(path := tmp_path / "jet.fits")
    assert not warned and fits.getheader(path)["POSITION"] == origin
    np.testing.assert_allclose(peak_on_the_sky(path), core, atol=20)
    if origin == "measured":
        assert ehtclosure.selfcal(obs, result.image).gains["phase"].std() < 0.15
        narrow = ehtclosure.make_image(obs, fov=1700, npix=64)  # holds the jet, but not centred
        narrow.save(path, overwrite=True)
        np.testing.assert_allclose(peak_on_the_sky(path), core, atol=20)
        assert ehtclosure.selfcal(obs, narrow.image).gains["phase"].std() < 0.1


def test_our_image_never_moves_the_data_but_anyone_elses_does(tmp_path):
    file, image = Maker().write(tmp_path / "a.uvfits"), tmp_path / "a.fits"
    ehtclosure.make_image(file, **GAUSSIAN).save(image)
    np.testing.assert_allclose(peak_on_the_sky(image), 0, atol=3)
    fits.setval(image, "CRPIX1", value=13)  # as the release's images were, far off
    ours = ehtclosure.calibrate(file, image, tmp_path / "b.uvfits")
    assert np.abs(ours.gains["phase"]).median() < 0.1 and "keeps the source" in str(ours.notes)
    fits.delval(image, "EHTCFMT")
    theirs = ehtclosure.calibrate(file, image, tmp_path / "c.uvfits")
    assert np.abs(theirs.gains["phase"]).median() > 0.5 and "moves the source" in str(theirs.notes)


def test_noise_is_never_calibrated_into_a_source(tmp_path, band, truth):
    maker = Maker()
    maker.vis -= sky(maker.rows.u, maker.rows.v)[:, None, None, None]
    file, model = maker.write(tmp_path / "a.uvfits"), model_file(tmp_path / "a.mod")
    result, (warning,) = said(ehtclosure.calibrate, file, model, tmp_path / "b.uvfits")
    assert "not detected" in warning and set(result.gains["status"]) == {"weak"}
    np.testing.assert_array_equal(*(fits.getdata(tmp_path / f"{k}.uvfits").data for k in "ab"))
    assert "No source is detected" in str(ehtclosure.inspect(file)["advice"])
    with pytest.warns(DataWarning, match="not detected"):
        gains = ehtclosure.selfcal(obsdata_of(seen(band, 0 * band.data.vis)), truth).gains
    assert "ok" not in set(gains["status"])


def test_calibration_names_a_wrong_flux_and_wrong_weights(tmp_path, obs, truth):
    maker, model = Maker(), model_file(tmp_path / "a.mod", 1000)
    file = maker.write(tmp_path / "a.uvfits")
    (warning,) = said(ehtclosure.calibrate, file, model, tmp_path / "b.uvfits")[1]
    assert "1050 Jy" in warning and "1.05 Jy" in warning
    truth.imvec /= 5
    assert "data suggest" in said(ehtclosure.selfcal, obs, truth, GainPrior())[1][0]
    maker.weight /= 1e6
    arguments = maker.write(file), model_file(model), tmp_path / "c.uvfits"
    result, (warning,) = said(ehtclosure.calibrate, *arguments, weights="file")
    assert "not 1/σ²" in warning and set(result.gains["status"]) == {"ok"}
    assert not said(ehtclosure.calibrate, *arguments, overwrite=True)[1]


def test_a_models_spectral_index_counts_and_the_lack_of_one_is_named(tmp_path):
    maker = Maker(offsets=((-40e9, 0, 40e9),), widths=((1e6,) * 3,), sigma=0.002)
    maker.vis *= (230e9 / maker.frequency)[..., None]
    file, model = maker.write(tmp_path / "a.uvfits"), model_file(tmp_path / "a.mod", 1, "2.3e11 -1")
    result, warned = said(ehtclosure.calibrate, file, model, tmp_path / "b.uvfits")
    np.testing.assert_allclose(result.gains.groupby("band")["amp"].median(), 1, atol=0.005)
    assert not warned
    (warning,) = said(ehtclosure.calibrate, file, model_file(model), tmp_path / "c.uvfits")[1]
    assert "190, 230, 270 GHz" in warning
    with pytest.raises(InputError, match="index but no frequency"):
        ehtclosure.calibrate(file, model_file(model, 1, "0 -1"), tmp_path / "d.uvfits")


def test_a_dead_station_is_left_out_but_one_that_resolves_the_source_is_not(tmp_path):
    band = simulate.vlba_coverage()
    data = band.data
    own = (data.station1 == "NL") | (data.station2 == "NL")
    for dead, words in ((own, "NL is dead:"), (own & (data.time > 7.5), "NL is dead in")):
        (kept,), (warning,) = said(prepared, [seen(band, knots(data) * ~dead)], Settings())
        assert words in warning and len(kept.data) == np.sum(~dead)
    assert not dead_rows(seen(band, knots(data, [(1, 0, 0, 300)])).data)
    maker = Maker()
    rows = maker.rows
    maker.vis -= (sky(rows.u, rows.v) * ((rows.first == 3) | (rows.second == 3)))[
        :, None, None, None
    ]
    file, model = maker.write(tmp_path / "a.uvfits"), model_file(tmp_path / "a.mod")
    result, (warning,) = said(ehtclosure.calibrate, file, model, tmp_path / "b.uvfits")
    assert "JC is dead" in warning and "JC" not in set(result.gains["station"])
    assert "JC is dead" in str(ehtclosure.inspect(file)["advice"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"frequency": 215e9}, None),
        ({"mjd": 57860}, None),
        ({"frequency": 260e9}, "230, 260 GHz"),
        ({"mjd": 57884}, "2017-04-11 to 2017-05-11"),
    ],
)
def test_data_that_do_not_belong_together_are_named(band, change, words):
    other = replace(band, target=replace(band.target, **change))
    warned = said(prepared, [band, other], Settings())[1]
    assert [words in each for each in warned] == [True] * bool(words)


def test_too_few_data_and_starts_that_disagree_are_named(monkeypatch):
    band = seen(band := simulate.eht_coverage(), sky(band.data.u, band.data.v))
    few = obsdata_of(band.select(band.data.scan == 12))
    assert "too few to decide" in str(
        said(ehtclosure.make_image, few, **GAUSSIAN | {"fov": 320})[1]
    )
    monkeypatch.setattr(search, "SAME_PILOT_IMAGE", 0.99999)
    monkeypatch.setattr(search, "MOST_QUICK_PILOTS", 2)
    assert "only 1 of" in str(said(ehtclosure.make_image, obsdata_of(band))[1])


def test_a_speck_at_the_edge_is_told_from_a_source_that_the_edge_cuts():
    y, x = np.mgrid[:60, :60]
    core, cut = (np.exp(-((y - 30) ** 2 + (x - at) ** 2) / 50) for at in (30, 59))
    speck = (y == 0) & (x == 10)
    assert images.edge_brightness(core + 0.5 * speck, resolution=7) < 0.1
    assert images.edge_brightness(core + 0.5 * cut, resolution=7) == pytest.approx(0.5, abs=0.05)


def test_a_faint_jet_that_leaves_the_field_is_told_from_a_halo_and_a_lump():
    east, north = images.sky_coordinates(200, 60)  # in resolutions
    core = np.exp(-(east**2 + north**2))
    jet = np.exp(-((north / 2) ** 2)) * (east > 0)
    lump = np.exp(-((east - 30) ** 2 + north**2) / 4)
    for faint, leaves in (
        (jet, True),
        (jet * (east < 20), False),
        (lump, False),
        (0 * jet + 1, False),
    ):
        pixels = core / core.sum() + 0.1 * faint / faint.sum() + 1e-9
        assert images.leaves_the_field(pixels, 200 / 60) == leaves


def test_a_long_fading_jet_is_seen_to_leave_though_its_core_is_near_the_other_edge():
    east, north = images.sky_coordinates(200, 44)
    core = np.exp(-((along := east + 16) ** 2 + north**2))
    jet = np.exp(-((north / 2) ** 2) - along / 12) * (along > 0)
    pixels = core / core.sum() + 0.2 * jet / jet.sum() + 1e-12
    assert images.leaves_the_field(pixels, 200 / 44)


def test_the_fit_of_gaussians_finds_knots_hundreds_of_resolutions_out():
    sites = simulate.VLBA | {"SAT": ((0.0, -1.5e8, 1.5e8), 3000.0)}
    target = replace(simulate.TARGET, frequency=43e9)
    band = simulate.coverage_of(sites, target, np.arange(2.0, 11), 240)
    data = seen(band, knots(band.data, [(1.0, 0, 0, 2), *JET[1:]])).data
    found = distant_components(data, 1000)
    np.testing.assert_allclose(found[:, 1:3] * data.resolution, np.array(JET)[1:, 1:3], atol=10)


def test_a_bad_baseline_is_named_once_and_not_put_down_to_its_station(cli, tmp_path):
    band = simulate.vlba_coverage()
    model, data = knots(band.data), seen(band, knots(band.data)).data
    bad = (data.station1 == "FD") & (data.station2 == "NL")
    scatter = np.random.default_rng(1).normal(size=(2, len(data))) * 0.25 * bad
    found = NonClosing(replace(data, vis=data.vis * np.exp(scatter[0] + 1j * scatter[1])), model)
    assert "FD-NL" in str(found.of_baselines()) and not found.stations
    spoilt = replace(band, data=replace(data, vis=data.vis * np.where(bad, 1.4 * np.exp(0.5j), 1)))
    obsdata_of(spoilt).save_txt(str(file := tmp_path / "a.txt"))
    _, out, err = cli("image", file, "-o", tmp_path / "a.fits")
    assert "\n".join([out, *err]).count("FD-NL does not close") == 1


def test_three_stations_are_refused_with_the_remedy(band):
    with pytest.raises(InputError, match="--method marginal"):
        ehtclosure.make_image(obsdata_of(band.select(band.data.second < 3)))


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
def test_the_calibrated_file_is_valid(tmp_path, encoding):
    maker, model = Maker(), model_file(tmp_path / "a.mod", 1.2)
    maker.header |= {"OBSERVER": "M#ller  ", "OBSRA": RA, "OBSDEC": DEC}
    maker.tables += [
        table("CL", REAL_1=("E", [1, 1]), IMAG_1=("E", [0, 0])),
        table("SN", REAL_1=("E", [1, 0.8]), IMAG_1=("E", [0, 0])),
    ]
    with fits.open(maker.write(tmp_path / "a.uvfits")) as hdus:
        hdus.writeto(file := tmp_path / "b.uvfits", checksum=True)
    name = "Müller  ".encode(encoding)[:8]
    file.write_bytes(gzip.compress(file.read_bytes().replace(b"M#ller  ", name)))
    notes = str(ehtclosure.calibrate(file, model, tmp_path / "c.uvfits").notes)
    assert "AIPS SN" in notes and "AIPS CL" not in notes and "Muller" in notes
    with fits.open(tmp_path / "c.uvfits") as hdus:
        assert [(each.verify_checksum(), each.verify_datasum()) for each in hdus] == [(1, 1)] * 5
        assert hdus[0].header["OBSERVER"] == "Muller"
