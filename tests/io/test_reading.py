import gzip
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from simulated import ten_second_band

from ehtclosure import InputError
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.data.averaging import average
from ehtclosure._io.load import load_bands


def assert_same(one, other, tolerance=1e-5):
    assert one.station1.tolist() == other.station1.tolist()
    assert one.station2.tolist() == other.station2.tolist()
    for column in ("time", "vis", "sigma"):
        np.testing.assert_allclose(getattr(one, column), getattr(other, column), rtol=tolerance)
    np.testing.assert_allclose(one.u + 1j * one.v, other.u + 1j * other.v, rtol=tolerance)


def load(source):
    (band,) = load_bands(source)
    return band


@pytest.fixture
def text(obs, tmp_path):
    obs.save_txt(str(tmp_path / "clean.txt"))
    return (tmp_path / "clean.txt").read_text()


@pytest.mark.parametrize("pattern", ["*M87_2017_101_lo*", "*M87_2018*b3*", "3C279APR13*", "*SGRA*"])
def test_real_files_read_as_in_ehtim(real_file, real_obs, pattern):
    ours, theirs = load(real_file(pattern)), load(real_obs(pattern))
    assert_same(ours.data, theirs.data, 1e-6)
    assert ours.target == theirs.target


def test_uvfits_under_any_name_zipped_or_not(band, uvfits, write):
    content = uvfits.read_bytes()
    for path in (write(content, "A.UVF"), write(gzip.compress(content), "é b.uvfits.GZ")):
        assert_same(load(path).data, band.data)


def test_stokes_circular_and_a_missing_hand(band, obs, tmp_path):
    obs.save_uvfits(str(tmp_path / "stokes"), polrep_out="stokes")
    assert_same(load(tmp_path / "stokes").data, band.data)

    circular = obs.switch_polrep("circ")
    one_hand = (circular.data["t1"] == "JC") | (circular.data["t2"] == "JC")
    circular.data["rrvis"][one_hand] = circular.data["rrsigma"][one_hand] = np.nan
    circular.save_uvfits(str(tmp_path / "circular"))
    circular.save_txt(str(tmp_path / "text"))
    noisier = np.where((band.data.station1 == "JC") | (band.data.station2 == "JC"), np.sqrt(2), 1)
    for source in (circular, tmp_path / "circular", tmp_path / "text"):
        assert_same(load(source).data, replace(band.data, sigma=band.data.sigma * noisier), 1e-4)


def test_flagged_and_bad_rows_are_counted(uvfits):
    with fits.open(uvfits, mode="update") as hdus:
        cube = hdus[0].data.data
        cube[:3, ..., 2], cube[3, ..., :2], cube[4, ..., 0] = -1, 0, np.nan
    counts = {"a flag in the file": 3, "zero amplitude": 1, "NaN or infinite value": 1}
    assert load(uvfits).left_out == counts


@pytest.mark.parametrize("aligned", [True, False])
def test_ifs_are_averaged_only_if_their_phases_agree(band, uvfits, tmp_path, aligned):
    with fits.open(uvfits) as hdus:
        groups, header = hdus[0].data, hdus[0].header
        cube = np.repeat(groups.data, 2, axis=3)
        cube[:, :, :, 1, ..., :2] *= 1 if aligned else -1
        values = [np.array(groups.field(k)) for k in range(len(groups.parnames))]
        doubled = fits.GroupsHDU(
            fits.GroupData(cube, parnames=groups.parnames, pardata=values, bitpix=-64)
        )
        for key in header:
            if key.startswith(("CTYPE", "CRVAL", "CDELT", "CRPIX", "OBJECT")):
                doubled.header[key] = header[key]
        fits.HDUList([doubled, hdus["AIPS AN"]]).writeto(tmp_path / "ifs")
    bands = load_bands(tmp_path / "ifs")
    assert len(bands) == (1 if aligned else 2)
    assert_same(
        bands[0].data, replace(band.data, sigma=band.data.sigma / (np.sqrt(2) if aligned else 1))
    )


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("simulation", "étoile").encode("cp1252"),
        lambda text: text.replace("\n", " \n\n").replace("  ", "\t").encode(),
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace(" LM ", " lm ").replace("# lm ", "# LM ").encode(),
    ],
)
def test_text_as_people_save_it(band, text, write, resave):
    assert_same(load(write(resave(text))).data, band.data, 1e-4)


def test_shuffled_and_repeated_rows(band, text, write):
    header = [line for line in text.splitlines() if line.startswith("#")]
    rows = text.splitlines()[len(header) :]
    loaded = load(write("\n".join([*header, *rows[::-1], *rows[:4]])))
    assert_same(loaded.data, band.data, 1e-4)
    assert loaded.left_out == {"an exact duplicate": 4}
    fields = rows[0].split()
    fields[8] = "9.0"
    with pytest.raises(InputError, match="two different values"):
        load(write("\n".join([*header, *rows, " ".join(fields)])))


def test_text_files_joined_end_to_end_are_bands(text, write):
    bands = load_bands(write(text + text.replace("RF: 230", "RF: 232")))
    assert [band.target.frequency for band in bands] == [230e9, 232e9]


def test_bands_joined_by_a_small_time_shift_are_kept_apart(tmp_path):
    low, high = (obsdata_of(ten_second_band(seed)) for seed in (0, 1))
    low.data = low.data[low.data["time"] > 3.01]
    high.data["time"] += 1e-5
    joined = low.copy()
    joined.data = np.concatenate([high.data, low.data])
    joined.save_uvfits(str(tmp_path / "joined"))
    for source in (joined, tmp_path / "joined"):
        for found, expected in zip(load_bands(source), (low, high), strict=True):
            assert_same(found.data, load(expected).data)


def test_a_scan_across_midnight_stays_one_scan():
    band = ten_second_band(start=3.0)
    band = replace(band, data=replace(band.data, time=band.data.time + 20.98))
    obs = obsdata_of(band)
    expected = average(load_bands(obs)[0], None)[0].data
    obs.data["time"] %= 24
    assert len(np.unique(expected.time)) == 2
    assert_same(average(load_bands(obs)[0], None)[0].data, expected)


def test_unusable_files_are_refused_by_name(uvfits, text, write, tmp_path):
    content = uvfits.read_bytes()
    fits.writeto(tmp_path / "image.fits", np.ones((4, 4)))
    cases = [
        (b"", "empty"),
        (content[:1000], "truncated"),
        (content[: len(content) // 2], "truncated"),
        (content[:-4000], "truncated"),
        (gzip.compress(content)[:-50], "truncated"),
        (text[:-60], "truncated"),
        (text.replace("# RA:", "#"), "RA"),
        (text[: text.rindex("\n#")], "no ehtim text"),
        (b"a,b\n1,2\n", "neither UVFITS nor"),
        (bytes(range(256)) * 20, "neither UVFITS nor"),
        ((tmp_path / "image.fits").read_bytes(), "no visibilities"),
    ]
    for broken, message in cases:
        with pytest.raises(InputError, match=f"du ciel.dat: .*{message}"):
            load(write(broken))
    for path in (tmp_path / "absent", tmp_path):
        with pytest.raises(InputError, match="cannot read"):
            load(path)


def test_different_sources_repeats_and_too_many_stations_are_refused(obs):
    other = obs.copy()
    with pytest.raises(InputError, match="count twice"):
        load_bands([obs, other])
    other.dec += 1
    with pytest.raises(InputError, match="different sources"):
        load_bands([obs, other])
    other.data["t1"] = np.arange(len(other.data))
    with pytest.raises(InputError, match="past the limit of 128"):
        load_bands(other)
