"""Each way in which a file can say where, when and at what frequency its data were taken."""

import gzip
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from uvfits_maker import DEC, NAMES, POINTS, RA, Maker, antenna_table, flag_table, sky, table

import ehtclosure
from ehtclosure import DataWarning, InputError
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.data.band import joint_target
from ehtclosure._core.likelihoods.terms import build_term
from ehtclosure._io.content import unpacked
from ehtclosure._io.load import load_bands
from ehtclosure._workflows.data.observed import load_averaged
from ehtclosure._workflows.image.options import Settings

SCANS = np.add.outer(np.arange(1.0, 7.6, 1.0), np.arange(12) / 360).ravel()


@pytest.fixture
def read(tmp_path):
    return lambda maker, **keywords: load_bands(maker.write(tmp_path / "made.uvfits"), **keywords)


def chi2(bands):
    misfits = [(b.data.vis - sky(b.data.u, b.data.v)) / b.data.sigma for b in bands]
    return np.mean(np.abs(np.concatenate(misfits)) ** 2) / 2


def assert_right(bands, maker, rows=slice(None)):
    (band,) = bands
    assert chi2(bands) == pytest.approx(1, abs=0.2)
    assert band.data.station1.tolist() == maker.rows.station1[rows].tolist()
    assert band.data.station2.tolist() == maker.rows.station2[rows].tolist()


def assert_right_but_for_phase_gains(bands):
    (band,) = bands
    data, model = band.data, sky(band.data.u, band.data.v)
    assert np.sum(np.abs(data.vis) * np.abs(model)) / np.sum(np.abs(model) ** 2) == pytest.approx(
        1, abs=0.03
    )
    term = build_term("cphase_cov", data, None)
    assert term.chi2(model) / term.dof < 1.4


@pytest.mark.parametrize(
    ("layout", "gigahertz"),
    [
        ({"offsets": ((11.5e9,),)}, [241.5]),
        ({"offsets": ((0,), (46e9,)), "widths": ((1e6,), (1e6,))}, [230, 276]),
        ({"offsets": ((0, 40e9),), "widths": ((25e7, -25e7),), "channels": 8}, [230.875, 269.125]),
        ({"widths": ((5e8,),), "channels": 4, "reference_pixel": 9}, [226.75]),
        ({"widths": ((2e10,),), "channels": 4}, [230, 250, 270, 290]),
        ({"first_product": -5}, [230]),
    ],
)
def test_frequencies_and_products(read, layout, gigahertz):
    bands = read(Maker(**layout))
    assert [band.target.frequency / 1e9 for band in bands] == pytest.approx(gigahertz)
    assert joint_target(bands).frequency / 1e9 == pytest.approx(np.mean(gigahertz))
    assert chi2(bands) == pytest.approx(1, abs=0.2)


def test_u_and_v_are_at_the_frequency_of_the_data_that_count_in_each_row(read):
    maker = Maker(offsets=((0, 9e9),), widths=((1e6, 1e6),), sigma=0.02)
    maker.weight[::2, 0], maker.weight[1::2, 1] = -1, 0
    maker.vis[maker.weight <= 0] = 99
    assert_right(read(maker), maker)


def test_channels_are_averaged_by_their_weights(read):
    maker = Maker(channels=4)
    maker.vis[:, :, 0] += 0.3 * maker.rng.normal(size=maker.vis[:, :, 0].shape)
    maker.weight[:, :, 0] = 0.3**-2
    bands = read(maker)
    assert_right(bands, maker)
    np.testing.assert_allclose(bands[0].data.sigma, 0.01 / 6**0.5, rtol=1e-3)


@pytest.mark.parametrize("kind", ["channels", "IFs", "hands"])
@pytest.mark.parametrize("each_scan", [False, True])
def test_station_phases_between_parts_cost_no_signal_even_in_weak_samples(read, kind, each_scan):
    sigma = 0.1 if kind == "hands" else 0.3
    layout = {"offsets": (np.arange(4) * 4e6,), "widths": ((1e6,) * 4,), "channels": 4}
    maker = Maker(**layout, sigma=sigma, hours=SCANS)
    shape = {"IFs": (4, 1, 1), "channels": (1, 4, 1), "hands": (1, 1, 2)}[kind]
    maker.turn(maker.rng.uniform(-3, 3, (7, 7, *shape)), maker.rows.scan * each_scan)
    bands = read(maker)
    assert_right_but_for_phase_gains(bands)
    assert next(note.split()[2] for note in bands[0].notes if "aligned" in note) == kind


@pytest.mark.parametrize("sigma", [0.01, 3.0])
def test_parts_that_agree_are_not_turned_onto_their_noise(read, sigma):
    maker = Maker(offsets=((0, 8e6),), widths=((1e6, 1e6),), channels=8, sigma=sigma)
    (band,) = read(maker)
    np.testing.assert_allclose(band.data.vis, maker.vis.mean(axis=(1, 2, 3)))


def test_parts_that_differ_by_more_than_station_phases_are_kept_apart(read):
    maker = Maker(offsets=((0, 8e6),), widths=((1e6, 1e6),))
    maker.vis[:, 1] *= np.exp(2j * np.pi * maker.rng.random(len(maker.vis)))[:, None, None]
    first, second = read(maker)
    assert_right([first], maker)
    assert "more than station phases" in second.notes[-1]


@pytest.mark.parametrize("gaps", [False, True])
def test_unstable_phases_average_without_loss_and_still_close(tmp_path, gaps):
    maker = Maker(hours=SCANS, sigma=0.03)
    rows = maker.rows
    maker.turn(np.cumsum(0.5 * maker.rng.normal(size=(len(SCANS), 7, 1, 1, 1)), axis=0), rows.stamp)
    if gaps:  # some baselines see only the start of a scan, and others only its end
        maker.weight[(rows.stamp % 12 < 5) & ((rows.first + rows.second) % 3 == 0)] = 0
        maker.weight[(rows.stamp % 12 > 6) & ((rows.first + rows.second) % 3 == 1)] = 0
    with pytest.warns(DataWarning, match="flag") if gaps else np.errstate():
        bands = load_averaged(maker.write(tmp_path / "unstable.uvfits"), Settings())
    assert_right_but_for_phase_gains(bands)
    assert bands[0].data.stamp.max() + 1 == (21 if gaps else 7)


def test_the_newest_flag_table_applies_by_antenna_time_if_and_hand(read):
    maker = Maker(offsets=((0, 8e6),), widths=((1e6, 1e6),))
    rows, every = maker.rows, [1, 1, 1, 1]
    gone = ((rows.first == 4) | (rows.second == 4)) & (rows.time >= 3) & (rows.time <= 4)
    pair = (rows.first == 0) & (rows.second == 2)
    maker.vis[gone], maker.vis[pair, 1, :, 0] = 50, 50
    maker.tables += [
        flag_table([[5, 0], [3, 1]], 2, [[3, 4], [0, 0]], [[1, 2], [2, 2]], [every, [1, 0, 0, 0]]),
        flag_table([[0, 0]], 1, [[0, 99]], [[1, 2]], [every]),
    ]
    bands = read(maker)
    assert_right(bands, maker, ~gone)
    assert bands[0].left_out == {"a flag in the file": gone.sum()}


@pytest.mark.parametrize("coding", ["subarrays", "wide", "separate"])
def test_every_way_of_numbering_stations(read, coding):
    maker = Maker()
    first, second, late = maker.rows.first, maker.rows.second, maker.rows.time > 4
    if coding == "subarrays":
        maker.tables.append(antenna_table(NAMES[::-1], version=2))
        maker.parameters["BASELINE"][late] = (256 * (7 - first) + 7 - second + 0.01)[late]
    else:
        numbers = np.array([300, 2, 700, 9, 256, 1000, 5])
        maker.tables[0] = antenna_table(numbers=numbers)
        maker.parameters["BASELINE"] = 65536.0 + 2048 * numbers[first] + numbers[second]
        if coding == "separate":
            del maker.parameters["BASELINE"]
            maker.parameters |= {
                "ANTENNA1": 1.0 * numbers[first],
                "ANTENNA2": 1.0 * numbers[second],
            }
    assert_right(read(maker), maker)


def test_unreadable_rows_are_counted_and_names_end_at_a_nul(tmp_path):
    maker = Maker()
    maker.parameters["BASELINE"][[3, 4]], maker.parameters["DATE"][5] = (
        [np.nan, 256 * 40 + 1],
        np.nan,
    )
    path = maker.write(tmp_path / "odd.uvfits")
    path.write_bytes(path.read_bytes().replace(b"LM\0\0\0\0\0\0", b"LM\0\xe9x7\0\0"))
    bands = load_bands(path)
    assert_right(bands, maker, np.delete(np.arange(len(maker.rows)), [3, 4, 5]))
    assert list(bands[0].left_out.values()) == [3]


def test_sources_and_phase_centres(read, cli, tmp_path):
    maker = Maker()
    maker.header |= {"OBSRA": RA + 0.003, "OBSDEC": DEC}
    assert read(maker)[0].target.ra * 15 == pytest.approx(RA, abs=1e-9)
    wanted = maker.rows.stamp % 2 == 0
    maker.vis[~wanted] = 5
    maker.header |= {"OBJECT": "MULTI", "CRVAL6": 0.0, "CRVAL7": 0.0}
    maker.parameters["SOURCE"] = np.where(wanted, 7.0, 3.0)
    columns = {
        "SOURCE": ("16A", ["3C279", "M87"]),
        "RAEPO": ("D", [194.0, RA]),
        "DECEPO": ("D", [-5.8, DEC]),
    }
    maker.tables.append(table("SU", **{"ID._NO.": ("J", [3, 7])}, **columns))
    bands = read(maker, source="m87")
    assert_right(bands, maker, wanted)
    assert (bands[0].target.source, bands[0].target.ra * 15, bands[0].target.dec) == (
        "M87",
        pytest.approx(RA),
        DEC,
    )
    for source, message in ((None, r"--source: 3C279 \(\d+ rows\), M87"), ("x", "no source 'x'")):
        with pytest.raises(InputError, match=message):
            read(maker, source=source)
    assert "3C279 at 230" in cli("inspect", tmp_path / "made.uvfits", "--source", "3C279")[1]


def test_dates_are_believed_unless_impossible(read):
    maker = Maker()
    hours = np.where(maker.rows.time < 3, maker.rows.time - 0.9, maker.rows.time + 16.3)
    maker.parameters["DATE"] = 2457854.5 + hours / 24
    np.testing.assert_allclose(read(maker)[0].data.time, hours, atol=1e-6)
    maker.parameters["DATE"] -= 2400000
    with pytest.warns(DataWarning, match="dates of made.uvfits are impossible"):
        read(maker)


@pytest.mark.parametrize("factor", [0.01, 4, 100])
@pytest.mark.parametrize("hands", [1, 2])
def test_wrong_weights_are_corrected_unless_they_are_asked_for(tmp_path, factor, hands):
    maker = Maker(hours=SCANS)
    maker.weight[..., hands:] = 0
    maker.weight *= factor
    path = maker.write(tmp_path / "weights.uvfits")
    with pytest.warns(DataWarning, match="weights of weights.uvfits are not"):
        load_averaged(path, Settings(average="none", weights="file"))
    for weights in ("auto", "rescale"):
        (band,) = load_averaged(path, Settings(average="none", weights=weights))
        assert (
            chi2([band]) == pytest.approx(1, abs=0.3) and "multiplied the sigmas" in band.notes[0]
        )


def test_unequal_gains_of_the_hands_are_not_taken_for_noise(tmp_path):
    maker = Maker()
    maker.vis[..., 1] *= 1 + 0.2 * (maker.rows.first % 2)[:, None, None]
    (band,) = load_averaged(maker.write(tmp_path / "hands.uvfits"), Settings())
    assert band.sigma_ratio == pytest.approx(1, abs=0.15) and not band.notes


def test_weights_that_cannot_be_checked_are_named(band):
    assert "weights cannot be checked" in load_averaged(obsdata_of(band), Settings())[0].notes[0]


def test_without_weights_the_noise_is_measured_or_the_file_refused(read):
    maker = Maker()
    maker.weight = None
    assert_right(read(maker), maker)
    maker.vis = maker.vis[..., :1]
    with pytest.raises(InputError, match="no weights"):
        read(maker)


def test_the_same_data_in_another_format_are_refused(tmp_path):
    path = Maker().write(tmp_path / "one.uvfits")
    (band,) = load_bands(path)
    obsdata_of(band.select(np.arange(40, 300))).save_txt(str(tmp_path / "copy.txt"))
    with pytest.raises(InputError, match="same data"):
        load_bands([path, tmp_path / "copy.txt"])
    noise = band.data.sigma * np.random.default_rng(1).normal(size=len(band.data))
    assert (
        len(
            load_bands(
                [
                    path,
                    obsdata_of(replace(band, data=replace(band.data, vis=band.data.vis + noise))),
                ]
            )
        )
        == 2
    )


def test_a_gzip_bomb_is_refused_without_being_held(tmp_path):
    path = tmp_path / "bomb.gz"
    path.write_bytes(gzip.compress(bytes(2**20)) * 80)
    tracemalloc.start()
    with pytest.raises(InputError, match="limit of 64 MiB"), unpacked(path, 2**26):
        pass
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


@pytest.mark.parametrize(
    ("name", "advice"),
    [("UV_DATA", "FITS-IDI.*FITTP"), ("OI_VIS2", "OIFITS.*load_oifits"), (None, "exportuvfits")],
)
def test_other_kinds_of_file_are_told_how_to_convert(tmp_path, name, advice):
    if name:
        fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(name=name)]).writeto(tmp_path / "other")
    else:
        (tmp_path / "other").mkdir()
        (tmp_path / "other/table.dat").touch()
    with pytest.raises(InputError, match=advice):
        load_bands(tmp_path / "other")


def test_the_written_image_has_the_sky_where_astropy_says(tmp_path):
    """Phases are calibrated here, so the position on the sky is absolute."""
    path = Maker(offsets=((0, 2e9),), widths=((1e6, 1e6),)).write(tmp_path / "made.uvfits")
    settings = {"method": "marginal", "gain_amp": 0.01, "gain_phase": 0.01, "fov": 128, "npix": 48}
    ehtclosure.make_image(path, **settings).save(tmp_path / "image.fits", restored=True)
    pixels, header = fits.getdata(tmp_path / "image.fits", header=True)
    ra, dec = WCS(header).pixel_to_world_values(*np.indices(pixels.shape)[::-1])
    east, north = (ra - RA) * np.cos(np.radians(DEC)) * 3.6e9, (dec - DEC) * 3.6e9
    for flux, *place in POINTS:
        near = np.hypot(east - place[0], north - place[1]) < 8
        assert pixels[near].sum() == pytest.approx(flux, abs=0.03)
        # Half a pixel is 1.3 µas. The faintest point follows its start, by up to 0.8.
        assert np.average([east[near], north[near]], 1, pixels[near]) == pytest.approx(
            place, abs=0.4 if flux > 0.2 else 1.2
        )
    assert (header["FREQ"], header["DATE-OBS"][:10], header["RADESYS"], header["EQUINOX"]) == (
        231e9,
        "2017-04-11",
        "ICRS",
        2000,
    )
    restored, header = fits.getdata(tmp_path / "image.restored.fits", header=True)
    area = np.pi / (4 * np.log(2)) * header["BMAJ"] * header["BMIN"] / header["CDELT2"] ** 2
    assert header["BUNIT"] == "Jy/beam" and restored.sum() / area == pytest.approx(
        pixels.sum(), rel=0.01
    )


@pytest.mark.parametrize("pattern", ["vlba/M87_mojave.uvfits", "vlba/3C273DEC*"])
def test_real_files_read_as_in_pyuvdata(real_file, pattern):
    pyuvdata = pytest.importorskip("pyuvdata")
    path = real_file(pattern)
    (band,), theirs = (
        load_bands(path),
        pyuvdata.UVData.from_file(path, run_check=False, file_type="uvfits"),
    )
    assert band.target.frequency == pytest.approx(theirs.freq_array.mean(), rel=1e-9)
    weight = (theirs.nsample_array * ~theirs.flag_array)[..., :2]
    whole = np.flatnonzero((weight > 0).all(axis=(1, 2)))[::97]
    mean = np.average(theirs.data_array[whole, :, :2], 1, weight[whole]).mean(axis=1)
    length = np.hypot(*theirs.uvw_array[whole, :2].T) * band.target.frequency / 299792458
    hours = (theirs.time_array[whole] - 2400000.5 - band.target.mjd) * 24
    gap = np.abs(band.data.uv_distance / length[:, None] - 1) + np.abs(
        band.data.time - hours[:, None]
    )
    assert np.median(gap.min(axis=1)) < 1e-3
    assert np.median(np.abs(np.abs(band.data.vis[gap.argmin(axis=1)] / mean) - 1)) < 1e-5


def test_real_files_from_other_writers(real_file):
    time = load_bands(real_file("vlba/3C345*"))[0].data.time
    assert (time.min(), time.max()) == pytest.approx((17.50, 40.85), abs=0.01)
    assert all(len(name) == 2 for name in load_bands(real_file("vlba/0235*"))[0].data.stations)
    target = joint_target(load_bands(real_file("vlba/J0000*")))
    assert (15 * target.ra, target.dec, target.frequency) == pytest.approx(
        (0.0803432, 2.8040804, 4.344e9)
    )
