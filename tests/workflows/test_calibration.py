import gzip

import ehtim as eh
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from uvfits_maker import DEC, POINTS, RA, UAS, Maker, sky, table

import ehtclosure
from ehtclosure import InputError
from ehtclosure._io.sky_file import read_sky

SCANS = np.add.outer(np.arange(1.0, 7.6, 1.0), np.arange(6) / 360).ravel()


@pytest.fixture
def model(tmp_path):
    flux, east, north = POINTS.T
    lines = zip(flux, np.hypot(east, north) / 1e3, np.degrees(np.arctan2(east, north)), strict=True)
    path = tmp_path / "sky.mod"
    path.write_text(
        "! Flux Radius Theta\n" + "".join("{}v {} {}\n".format(*line) for line in lines)
    )
    return path


def fits_image(path, mirrored=False, **cards):
    """Oblong, with oblong pixels and its reference pixel far off the middle."""
    pixels, step = np.zeros((1, 1, 50, 31)), np.array([2.0 if mirrored else -2.0, 1.0])
    for flux, *place in POINTS:
        column, row = (place / step + [14, 5]).astype(int)
        pixels[0, 0, row, column] = flux
    header = {"CRPIX1": 15, "CRPIX2": 6, "CRVAL1": RA, "CRVAL2": DEC, "BUNIT": "Jy/pixel"}
    header |= {"CDELT1": step[0] / 3.6e9, "CDELT2": step[1] / 3.6e9, **cards}
    fits.PrimaryHDU(pixels, fits.Header(header)).writeto(path)
    return path


@pytest.mark.parametrize("kind", ["model", "image", "mirrored", "components"])
def test_anyones_model_gives_its_visibilities(tmp_path, model, kind):
    path, (u, v) = model, np.random.default_rng(0).normal(size=(2, 50)) * 4e9
    if kind != "model":
        path = fits_image(
            tmp_path / "sky.fits",
            kind == "mirrored",
            BUNIT="JY/BEAM" if kind == "components" else "JY/PIXEL",
        )
    if kind == "components":
        with pytest.raises(InputError, match="restored image is no model"):
            read_sky(path)
        flux, east, north = POINTS.T
        made = table(
            "CC", FLUX=("D", flux), DELTAX=("D", east / 3.6e9), DELTAY=("D", north / 3.6e9)
        )
        fits.append(path, made.data, made.header)
    np.testing.assert_allclose(read_sky(path).visibilities(u, v, 230e9), sky(u, v), atol=1e-7)


def test_a_smooth_image_of_ehtims_keeps_its_triangular_pixels(tmp_path, truth, obs):
    truth.save_fits(str(tmp_path / "sky.fits"))
    expected = truth.observe_same_nonoise(obs, ttype="direct").data
    found = read_sky(tmp_path / "sky.fits").visibilities(expected["u"], expected["v"], obs.rf)
    np.testing.assert_allclose(found, expected["vis"], atol=1e-6)


def test_a_gaussian_component_is_ehtims(tmp_path):
    (tmp_path / "one.mod").write_text("0.8 0.01 90 0.04 0.5 30 1\n")
    u, v = np.random.default_rng(0).normal(size=(2, 50)) * 4e9
    theirs = eh.model.Model().add_gauss(0.8, 40 * UAS, 20 * UAS, np.radians(30), 10 * UAS, 0)
    expected = eh.model.sample_1model_uv(u, v, theirs.models[0], theirs.params[0])
    np.testing.assert_allclose(
        read_sky(tmp_path / "one.mod").visibilities(u, v, 230e9), expected, atol=1e-9
    )


@pytest.mark.parametrize("stable", [True, False])
def test_the_whole_file_comes_back_calibrated(cli, tmp_path, model, stable):
    maker = Maker(offsets=((0, 40e9),), widths=((1e6, 1e6),), channels=3, hours=SCANS, sigma=0.005)
    rows, clean = maker.rows, maker.vis
    when = rows.scan if stable else rows.stamp
    gains = np.exp(
        0.2
        * maker.rng.normal(size=(7, 7, 2))[rows.scan[:, None], np.c_[rows.first, rows.second]].sum(
            axis=1
        )
    )
    maker.turn(maker.rng.uniform(-3, 3, (len(SCANS), 7, 2, 1, 1)), when)
    maker.vis, maker.weight = (
        maker.vis * gains[..., None, None],
        maker.weight / gains[..., None, None] ** 2,
    )
    maker.weight[::7] *= -1
    maker.tables.append(table("XY", ANYTHING=("J", [1, 2, 3])))
    source, output = tmp_path / "raw.uvfits.gz", tmp_path / "out.uvfits"
    source.write_bytes(gzip.compress(maker.write(tmp_path / "raw.uvfits").read_bytes()))

    status, out, _ = cli("calibrate", source, "--image", model, "-o", output, "--noise", 0)
    assert status == 0 and ("not stable" in out) != stable
    with fits.open(output) as new, fits.open(tmp_path / "raw.uvfits") as old:
        values, good = new[0].data.data[:, 0, 0], maker.weight > 0
        assert (
            np.median(
                np.abs(values[..., 0] + 1j * values[..., 1] - clean)[good if not stable else ...]
            )
            < 0.003
        )
        assert np.median(np.abs(values[..., 2] * 0.005**2 - np.sign(maker.weight))) < 0.01
        assert all(
            np.array_equal(new[0].data.par(name), old[0].data.par(name))
            for name in maker.parameters
        )
        assert [each.data.tobytes() for each in new[1:]] == [
            each.data.tobytes() for each in old[1:]
        ]
    assert pd.read_csv(tmp_path / "out.gains.csv")["band"].nunique() == 2
    with pytest.warns(ehtclosure.DataWarning, match="flag"):
        again = ehtclosure.calibrate(output, model, tmp_path / "again.uvfits", noise=0)
    assert again.chi2 < 1.15
    assert np.quantile(np.hypot(again.gains["amp"] - 1, again.gains["phase"]), 0.95) < 0.002


def test_an_image_about_another_centre_is_put_in_its_place(tmp_path):
    maker = Maker()
    maker.header["CRVAL7"] = DEC - 10 / 3.6e9
    maker.vis *= np.exp(2j * np.pi * 10 * UAS * maker.rows.v)[:, None, None, None]
    result = ehtclosure.calibrate(
        maker.write(tmp_path / "a.uvfits"), fits_image(tmp_path / "sky.fits"), tmp_path / "b.uvfits"
    )
    assert np.abs(result.gains["phase"]).max() < 0.1


def test_bad_input_leaves_nothing(cli, tmp_path, model):
    file = Maker().write(tmp_path / "raw.uvfits")
    for data, image, output, message in (
        (file, file, "new/out.uvfits", "holds visibilities"),
        (model, model, "new/out.uvfits", "only UVFITS"),
        (file, model, "raw.uvfits", "one of the inputs"),
        (file, tmp_path / "none", "new/out.uvfits", "cannot read"),
    ):
        status, _, (line,) = cli(
            "calibrate", data, "--image", image, "-o", tmp_path / output, "--overwrite"
        )
        assert status == 2 and message in line
    assert sorted(tmp_path.iterdir()) == [file, model]


def test_a_real_file_opens_in_ehtim_and_pyuvdata_and_needs_no_more_gains(real_file, tmp_path):
    file, model, output = (
        real_file("vlba/3C273DEC*"),
        real_file("vlba/3C273_BU*"),
        tmp_path / "out.uvfits",
    )
    first = ehtclosure.calibrate(file, model, output).gains
    again = ehtclosure.calibrate(output, model, tmp_path / "again.uvfits").gains
    assert np.abs(first["amp"] - 1).median() > 0.03
    assert np.quantile(np.hypot(again["amp"] - 1, again["phase"]), 0.95) < 0.005
    assert len(eh.obsdata.load_uvfits(str(output)).data) == len(
        eh.obsdata.load_uvfits(str(file)).data
    )
    reader = pytest.importorskip("pyuvdata").UVData.from_file
    assert reader(output, run_check=False).data_array.shape == (1913, 4, 4)
