"""Files mean what AIPS Memo 117, the FITS standard, Difmap and ehtim say that they mean."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS
from simulated import said
from uvfits_maker import POINTS, REFERENCE, Maker, antenna_table, flag_table, table

import ehtclosure
from ehtclosure import InputError
from ehtclosure._io.difmap_model import parse_difmap_model
from ehtclosure._io.ehtim_model import parse_ehtim_model
from ehtclosure._io.load import load_bands

STORED_FIT = Path(__file__).parents[1] / "released/8f99d61/fit"
QUICK = {"start": "gaussian", "fov": 128, "npix": 16, "maxit": 2}


@pytest.fixture
def read(tmp_path):
    return lambda maker: said(load_bands, maker.write(tmp_path / "made.uvfits"))


def test_a_first_antenna_of_zero_flags_all_baselines(read):
    maker = Maker()
    maker.tables.append(flag_table([[0, 3]], hours=[[2.9, 4.1]]))
    (band,), _ = read(maker)
    assert len(band.data) == np.sum((maker.rows.time < 2.9) | (maker.rows.time > 4.1))


@pytest.mark.parametrize("text", ["4", "4.00000000000E+00 / CMPLX WTS", "0.4D+01"])
def test_weights_are_multiplied_by_wtscal(read, text):
    maker = Maker()
    (plain,), _ = read(maker)
    maker.weight /= 4
    maker.header["HISTORY"] = f"AIPS WTSCAL = {text}"
    np.testing.assert_allclose(read(maker)[0][0].data.sigma, plain.data.sigma)


def test_each_subarray_has_the_frequency_of_its_antenna_table(read):
    maker = Maker()
    is_late = maker.rows.time > 4
    maker.parameters["BASELINE"] += 0.01 * is_late
    maker.tables.append(antenna_table(list(maker.rows.stations), version=2))
    maker.tables[-1].header["FREQ"] = 1.02 * REFERENCE
    (early, late), warned = read(maker)
    assert not warned and early.target.frequency == REFERENCE
    assert late.target.frequency == pytest.approx(1.02 * REFERENCE)
    np.testing.assert_allclose(late.data.u, 1.02 * maker.rows.u[is_late])


@pytest.mark.parametrize(("stated", "used"), [(1.02, 1.02), (1 + 2e-6, 1), (1e-9, 1), (0, 1)])
def test_one_antenna_table_overrules_the_header_only_with_another_band(read, stated, used):
    maker = Maker()
    maker.tables[0].header["FREQ"] = stated * REFERENCE
    (band,), warned = read(maker)
    assert band.target.frequency == pytest.approx(used * REFERENCE, rel=1e-9)
    assert bool(warned) == (used != 1)


def test_the_source_tables_epoch_is_that_of_its_position(read):
    maker = Maker()
    columns = {"RAEPO": ("D", [187.07]), "DECEPO": ("D", [12.67]), "EPOCH": ("D", [1950.0])}
    maker.tables.append(table("SU", SOURCE=("16A", ["M87"]), **{"ID._NO.": ("J", [1])}, **columns))
    assert read(maker)[0][0].target.equinox == 1950


def test_times_are_in_utc_and_flags_in_the_files_own_time(read):
    maker = Maker()
    maker.tables[0].header["DATUTC"] = 37.0
    maker.tables.append(flag_table([[0, 0]], hours=[[0.999, 1.001]]))
    (band,), _ = read(maker)
    assert band.data.time.min() == pytest.approx(1.25 - 37 / 3600, abs=1e-6)


def test_a_negative_count_of_groups_is_named(tmp_path):
    content = Maker().write(path := tmp_path / "a.uvfits").read_bytes()
    at = content.index(b"GCOUNT  =")
    path.write_bytes(content[:at] + b"GCOUNT  =" + b"-1".rjust(21) + content[at + 30 :])
    with pytest.raises(InputError, match="GCOUNT = -1"):
        load_bands(path)


@pytest.mark.parametrize("kind", ["CL", "SN", "BP"])
def test_tables_that_are_not_applied_are_named(read, kind):
    maker = Maker()
    maker.tables.append(table(kind, REAL_1=("E", [1.0]), IMAG_1=("E", [0.0])))
    assert not read(maker)[1]
    maker.tables[-1].data["REAL 1"] = 1.3
    (warning,) = read(maker)[1]
    assert f"AIPS {kind}" in warning and "SPLIT" in warning


def test_a_calibrated_copy_names_all_that_could_be_applied_twice(tmp_path):
    maker = Maker()
    antennas = maker.tables[0]
    leakages = fits.Column("POLCALA", "2E", array=np.full((len(antennas.data), 2), 0.02))
    maker.tables[0] = fits.BinTableHDU.from_columns(antennas.columns + leakages, antennas.header)
    maker.tables += [table("BP", REAL_1=("E", [0.8])), table("PD", REAL_1=("E", [0.01]))]
    lines = [f"{f} {np.hypot(x, y) / 1e3} {np.degrees(np.arctan2(x, y))}" for f, x, y in POINTS]
    (model := tmp_path / "a.mod").write_text("\n".join(lines))
    file = maker.write(tmp_path / "a.uvfits")
    notes = " ".join(said(ehtclosure.calibrate, file, model, tmp_path / "b.uvfits")[0].notes)
    assert all(word in notes for word in ("AIPS BP", "DOBAND", "AIPS PD", "antenna table", "DOPOL"))


def test_an_image_has_the_times_of_its_rows_and_announces_long_strings(tmp_path):
    maker = Maker()
    maker.header["DATE-OBS"] = "2017-04-09"  # only a reference day
    file = maker.write(tmp_path / "a.uvfits")
    said(ehtclosure.make_image, file, **QUICK)[0].save(tmp_path / "a.fits")
    header = fits.getheader(tmp_path / "a.fits")
    days = 57854 + maker.rows.time / 24
    assert (header["MJD-OBS"], header["MJD-AVG"]) == pytest.approx((days.min(), days.mean()), 1e-11)
    assert Time(header["DATE-AVG"]).mjd == pytest.approx(days.mean(), abs=1e-5)
    assert header["LONGSTRN"] == "OGIP 1.0" and WCS(header, fix=False).wcs.datfix() is not None
    assert ehtclosure.inspect(file)["mjd"] == pytest.approx(header["MJD-AVG"], abs=1e-9)


@pytest.mark.parametrize(
    ("shape", "free"),
    [
        ("0.8v 0.3 100", True),
        ("0.8 0.3v 100", True),
        ("0.8 0.3 100v", True),
        ("0.8 0.3 100", False),
    ],
)
def test_a_mark_on_an_ellipse_frees_its_whole_shape(shape, free):
    assert parse_difmap_model(f"1v 0 0 {shape} 1")[0].free[3:] == (free,) * 3


def test_a_circle_whose_size_is_marked_stays_round():
    assert parse_difmap_model("1v 0 0 0.8v 1 0 1")[0].free[3:] == (True, False, False)


def test_difmaps_short_and_continued_lines_are_read():
    short = parse_difmap_model("1v\n0.5 2v\n0v 1 \\ ! goes on\n 30 0.2v\n")
    assert short == parse_difmap_model("1v 0 0\n0.5 2v 0\n0v 1 30 0.2v\n")


def test_a_free_spectral_index_is_refused(tmp_path, obs):
    (start := tmp_path / "a.mod").write_text("1v 0 0 0.02v 1 0 1 230e9 0v\n")
    with pytest.raises(InputError, match="spectral index"):
        ehtclosure.fit(obs, start=start)


def test_ehtims_numbers_may_be_of_any_numpy_type():
    text = "circ_gauss\n{'F0': np.float32(0.5), 'x0': np.int32(0), 'y0': np.float16(0.0)}\n"
    assert parse_ehtim_model(text) == [("circ_gauss", {"F0": 0.5, "x0": 0, "y0": 0.0})]


@pytest.mark.parametrize("word", ["Total", "MEAN", "Grand total:"])
def test_a_row_that_sums_up_a_table_of_priors_is_named(tmp_path, word):
    (path := tmp_path / "prior.csv").write_text(f"station,amp\nLM,0.5\nAA,0.1\n{word},0.6\n")
    with pytest.raises(InputError, match=f"line 4, '{word}'"):
        ehtclosure.read_gain_prior(path)


@pytest.mark.parametrize("text", ["amp = " + "[" * 5000 + "]" * 5000, "[amp" + ".a" * 3000 + "]"])
def test_a_deeply_nested_file_is_refused(tmp_path, text):
    (path := tmp_path / "prior.toml").write_text(text)
    with pytest.raises(InputError, match="nested more than"):
        ehtclosure.read_gain_prior(path)


@pytest.mark.parametrize(("mark", "decimal"), [(";", ","), (";", "."), ("\t", "."), (",", ".")])
def test_our_gains_open_once_a_spreadsheet_has_saved_them(tmp_path, mark, decimal):
    folder = shutil.copytree(STORED_FIT, tmp_path / "fit")
    gains = ehtclosure.load(folder).gains
    retitled = gains.rename(columns=lambda title: f" {title.upper().replace('_', ' ')} ")
    retitled.to_csv(folder / "gains.csv", sep=mark, decimal=decimal, index=False)
    pd.testing.assert_frame_equal(ehtclosure.load(folder).gains, gains)


def test_a_position_of_version_1_has_north_first():
    stored = json.loads((STORED_FIT / "summary.json").read_text())["position"]["middle"]
    header = fits.getheader(STORED_FIT / "restored.fits")
    north = (header["NAXIS2"] / 2 + 0.5 - header["CRPIX2"]) * header["CDELT2"] * 3.6e9
    assert ehtclosure.load(STORED_FIT)._contents.placement.middle == tuple(stored)
    assert stored[0] == pytest.approx(north)
