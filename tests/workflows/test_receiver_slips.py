"""The ordinary slips of polarimetry, on files whose feed angles come from astropy."""

import functools
import warnings

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from simulated import leakage_errors, said
from uvfits_maker import DEC, RA, flag_table, sky, vlba, write_points

import ehtclosure
from ehtclosure._core.data.feeds import Mount, celestial_axes, feed_angle
from ehtclosure._core.sky import simulate
from ehtclosure._io.load import load_bands
from ehtclosure._workflows.data.checks import weight_complaint
from ehtclosure._workflows.data.observed import load_averaged
from ehtclosure._workflows.sample.options import SampleSettings

# I, Q and U in Jy, at µas east and north.
JET = {(0, 0): (1.0, 0.02, 0.03), (700, 300): (0.4, -0.03, 0.04), (1500, 900): (0.2, 0.01, 0.03)}
MJD = 57854
PRODUCTS = [0, 1, 0, 1], [0, 1, 1, 0]  # RR, LL, RL and LR, in a matrix


def parallactic_angles(place, hours, ra=RA, dec=DEC, mjd=MJD):
    where = EarthLocation.from_geocentric(*place, unit="m")
    frame = AltAz(obstime=Time(mjd + np.array(hours) / 24, format="mjd"), location=where)
    upwards = np.full(len(hours), 90) * units.deg
    zenith = SkyCoord(az=0 * upwards, alt=upwards, frame=frame).icrs
    return SkyCoord(ra, dec, unit="deg").position_angle(zenith).radian


@functools.cache
def angles_at(name, hours):
    return parallactic_angles(simulate.VLBA[name][0], hours)


class Observation:
    """`turns` holds the R − L phase of each station in each IF. `terms` are the true D."""

    def __init__(self, ifs=1, turns=0.0, equatorial=(), derotated=True, drift=None):
        self.maker = maker = vlba([(1, 0, 0)], ifs=ifs, sigma=0.002)
        rows, rng = maker.rows, np.random.default_rng(1)
        self.names = names = list(rows.stations)
        leakage = 0.02 * rng.normal(size=(len(names), 2, 2)) @ [1, 1j]
        self.terms = dict(zip(names, leakage, strict=True))
        angles = [angles_at(name, tuple(maker.hours)) * (name not in equatorial) for name in names]
        rotation = np.exp(np.multiply.outer(angles, [-1j, 1j]))  # (station, time, hand)

        jones = np.ones((len(names), len(maker.hours), ifs, 2, 2), complex)
        jones[..., 0, 1], jones[..., 1, 0] = leakage.T[..., None, None]
        if drift:
            jones[names.index(drift), ..., 0, 1] += 0.04 * rng.normal(size=(len(maker.hours), 1))
        jones *= rotation[:, :, None, None, :]
        if derotated:
            jones *= rotation.conj()[:, :, None, :, None]
        jones[..., 0, :] *= np.exp(1j * np.broadcast_to(turns, (len(names), ifs)))[:, None, :, None]

        scale = maker.frequency[..., 0] / maker.reference
        i, q, u = (
            sky(rows.u[:, None] * scale, rows.v[:, None] * scale, np.c_[fluxes, list(JET)])
            for fluxes in np.transpose(list(JET.values()))
        )
        coherency = np.moveaxis([[i, q + 1j * u], [q - 1j * u, i]], (0, 1), (-2, -1))
        when = np.searchsorted(maker.hours, rows.time)
        seen = jones[rows.first, when] @ coherency @ jones[rows.second, when].conj().swapaxes(2, 3)
        vis = seen[:, :, None, *PRODUCTS]
        maker.vis = vis + maker.sigma * rng.normal(size=(*vis.shape, 2)) @ [1, 1j]
        maker.weight = np.full(vis.shape, maker.sigma**-2)
        maker.with_gains()

    def ends_at(self, name):
        return self.maker.rows.station1 == name, self.maker.rows.station2 == name

    def calibrated(self, folder):
        """The result and its warnings. The file's products are then in `products`."""
        model = write_points(folder / "jet.fits", JET, 100)
        file = self.maker.write(folder / "jet.uvfits")
        result, warned = said(ehtclosure.calibrate, file, model, folder / "out.uvfits")
        stored = fits.getdata(folder / "out.uvfits").data[:, 0, 0, :, 0]
        self.products = stored[..., 0] + 1j * stored[..., 1]
        return result, warned

    def assert_mended(self, result):
        errors = leakage_errors(result.leakage, self.terms)
        assert np.abs(errors).max() < 0.003
        stated = np.hypot(result.leakage["real_error"], result.leakage["imag_error"])
        assert np.sqrt(np.mean(np.abs(errors / stated) ** 2)) < 2
        rows = self.maker.rows
        polarised = np.array([[q + 1j * u, *place] for place, (_, q, u) in JET.items()])
        left = self.products[..., 2] - sky(rows.u, rows.v, polarised)[:, None]
        assert np.sqrt(np.mean(np.abs(left) ** 2)) < 2.2 * self.maker.sigma


@pytest.mark.parametrize("derotated", [True, False])
def test_sound_data_draw_no_warning(tmp_path, derotated):
    observation = Observation(derotated=derotated)
    result, warned = observation.calibrated(tmp_path)
    observation.assert_mended(result)
    assert not warned


def test_one_stations_phase_is_fitted_in_each_if(tmp_path):
    turns = np.zeros((8, 4))
    turns[4] = np.radians(40) * (np.arange(4) - 1.5)
    observation = Observation(4, turns)
    observation.assert_mended(observation.calibrated(tmp_path)[0])


def test_a_phase_that_all_stations_share_is_fitted_and_named(tmp_path):
    observation = Observation(turns=np.radians(-65))
    result, warned = observation.calibrated(tmp_path)
    observation.assert_mended(result)
    assert "phase of all stations in jet.uvfits is -65° off" in str(warned)


def test_a_delay_between_the_hands_does_not_depolarise_the_average(tmp_path):
    settings = SampleSettings.parse({"polarisation": True})
    sizes = []
    for step in (0, np.radians(75)):
        file = Observation(4, step * (np.arange(4) - 1.5)).maker.write(tmp_path / "jet.uvfits")
        (band,), warned = said(load_averaged, file, settings, settings)
        assert ("turns by 22" in str(warned)) == bool(step)
        sizes.append(np.abs(band.correlations.vis[:, 0, 1]).mean())
    assert sizes[1] == pytest.approx(sizes[0], rel=0.02)


@pytest.mark.parametrize("derotated", [True, False])
@pytest.mark.parametrize("name", ["OV", "HN"])
def test_a_wrong_mount_is_named_and_put_right(tmp_path, name, derotated):
    observation = Observation(equatorial=[name], derotated=derotated)
    result, warned = observation.calibrated(tmp_path)
    observation.assert_mended(result)
    assert (
        f"mount of {name} is given as alt-az" in str(warned) and str(warned).count("mount of") == 1
    )


def test_leakage_that_changes_is_not_called_removed(tmp_path):
    observation = Observation(drift="FD")
    result, warned = observation.calibrated(tmp_path)
    assert "FD" in str(warned) and "only as far as it fits" in " ".join(result.notes)
    own = result.leakage.query("station == 'FD'")
    assert np.all(np.abs(leakage_errors(own, observation.terms)) < 4 * own["real_error"])


def test_swapped_hands_are_named_and_exchanged_back(tmp_path):
    observation = Observation()
    maker = observation.maker
    sound = load_bands(maker.write(tmp_path / "sound.uvfits"))[0].data.vis
    for rows, order in zip(observation.ends_at("LA"), ([3, 2, 1, 0], [2, 3, 0, 1]), strict=True):
        maker.vis[rows] = maker.vis[rows][..., order]
    result, warned = observation.calibrated(tmp_path)
    observation.assert_mended(result)
    assert "swapped at LA" in str(warned)
    (band,), warned = said(load_bands, tmp_path / "jet.uvfits")
    assert "swapped at LA" in str(warned)
    np.testing.assert_allclose(band.data.vis, sound, rtol=1e-5)


@pytest.mark.parametrize("lost", [([0, 2], [0, 3]), ([1, 3], [1, 2])], ids=["R", "L"])
def test_a_station_of_one_hand_leaves_the_weights_sound(tmp_path, lost):
    observation = Observation()
    for rows, products in zip(observation.ends_at("HN"), lost, strict=True):
        observation.maker.weight[np.ix_(rows, [0], [0], products)] = 0
    (band,) = load_bands(observation.maker.write(tmp_path / "jet.uvfits"))
    ratio, complaint = weight_complaint(band)
    assert complaint is None and ratio < 1.5


def test_positions_may_count_from_an_array_centre(tmp_path):
    observation = Observation()
    antennas = observation.maker.tables[0]
    centre = np.array([-1601185.0, -5041977.0, 3554876.0])
    antennas.data["STABXYZ"] -= centre
    antennas.header.update(dict(zip(("ARRAYX", "ARRAYY", "ARRAYZ"), centre, strict=True)))
    result, warned = observation.calibrated(tmp_path)
    observation.assert_mended(result)
    assert not warned


def test_feed_angles_allow_for_precession_even_near_the_zenith():
    place, hours = np.array(simulate.VLBA["PT"][0]), np.linspace(0, 24, 500)
    ra, dec, mjd = 170.0, 33.0, 60000
    ours = feed_angle("PT", Mount("alt-az"), place, celestial_axes(hours, mjd, ra / 15, dec, 2000))
    with warnings.catch_warnings(action="ignore"):  # astropy's tables may end before that date
        theirs = parallactic_angles(place, hours, ra, dec, mjd)
    assert np.degrees(np.abs(np.angle(np.exp(1j * (ours - theirs))))).max() < 0.3


def test_a_cross_hand_that_the_flag_table_flags_takes_no_part(tmp_path):
    products = []
    for value in (0.1, 600.0):
        observation = Observation()
        maker = observation.maker
        rows = (maker.rows.first == 0) & (maker.rows.second == 1)
        maker.vis[rows, ..., 2] = value
        maker.tables.append(flag_table(ants=[[1, 2]], hands=[[0, 0, 1, 0]]))
        (folder := tmp_path / str(value)).mkdir()
        observation.calibrated(folder)
        products.append(observation.products[..., [0, 1, 3]])
    np.testing.assert_allclose(*products, atol=1e-9)
