"""Sources that reach far from their core, and sources that lie off the phase centre."""

import warnings
from dataclasses import replace

import ehtim as eh
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import wcs_to_celestial_frame
from matplotlib.figure import Figure
from scipy.optimize import minimize_scalar
from simulated import leakage_errors, polarised_ring, said
from uvfits_maker import DEC, RA, UAS, sky, vlba, write_points

import ehtclosure
from ehtclosure import plots
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.data.sites import likely_total_flux, shortest_amplitude
from ehtclosure._core.sky.images import blur, sky_coordinates
from ehtclosure._core.sky.placement import Placement
from ehtclosure._core.tuning import search
from ehtclosure._io.load import load_bands
from ehtclosure._workflows.data.observed import cut, load_averaged
from ehtclosure._workflows.options.data import DataOptions

RESOLUTION = 480.0  # µas, at 15 GHz


@pytest.fixture(autouse=True)
def without_halos(monkeypatch):
    """These sources are points, and the runs with halos would take half of the time."""
    monkeypatch.setattr(search, "HALOS", ())


def assert_fluxes(result, points, tolerance, radius=2 * RESOLUTION):
    """Beside the first, as the flux scale is only as good as the gains. It is the brightest."""
    points, fov = np.array(points), result.settings["fov"]
    east, north = sky_coordinates(len(result.pixels), fov)
    peak = blur(result.pixels, radius / 2 * len(east) / fov).argmax()
    found = np.array(
        [
            result.pixels[
                np.hypot(east - east.flat[peak] - x, north - north.flat[peak] - y) < radius
            ].sum()
            for _, x, y in points
        ]
    )
    assert found[0] == pytest.approx(points[0, 0], rel=0.12)
    np.testing.assert_allclose(found / found[0], points[:, 0] / points[0, 0], rtol=tolerance)


def averaged_for(file, radius, **options):
    settings = DataOptions.parse(options)
    return cut(load_averaged(file, settings), 0).for_field(radius, settings)


def kept_beside_a_core(data, place):
    """The flux that a fit of the amplitudes gives to a knot of 0.1 Jy there, over that."""
    wave = sky(data.u, data.v, np.array([[0.1, *place]]))
    return minimize_scalar(
        lambda kept: np.sum((np.abs(data.vis) - np.abs(1 + kept * wave)) ** 2), (0.5, 1)
    ).x


@pytest.mark.parametrize("resolutions", [15, 40, 80])
@pytest.mark.parametrize("angle", [0.3, 1.4, 2.5])
def test_a_point_at_the_edge_loses_under_two_per_cent(tmp_path, resolutions, angle):
    place = resolutions * RESOLUTION * np.array([np.sin(angle), np.cos(angle)])
    maker = vlba([(1, 0, 0), (0.1, *place)], ifs=8, width=64e6, rows_in_a_scan=12, sigma=1e-3)
    observed = averaged_for(maker.write(tmp_path / "point.uvfits"), np.hypot(*place))
    data = observed.data
    assert kept_beside_a_core(data, place) > 0.98
    assert data.is_split and len(data) <= maker.weight[..., 0].size * (resolutions / 60) ** 2
    assert "split each average" in " ".join(observed.notes) and not observed.averaging_warnings


def test_the_flux_is_expected_from_the_fringes_tops_but_not_from_one_high_station():
    knots = np.array([(0.5, 1500 * k**2, 900 * k**2) for k in range(4)])
    data = vlba(knots, rows_in_a_scan=4).rows
    wide = replace(data, vis=sky(data.u, data.v, knots))
    assert shortest_amplitude(wide, 4e4) < 1.3
    assert likely_total_flux(wide, 4e4) == pytest.approx(2, rel=0.12)
    high = np.where((data.station1 == "MK") | (data.station2 == "MK"), 2.0, 1.0)
    assert likely_total_flux(replace(data, vis=high + 0j), 4e4) == 1


def test_a_small_field_keeps_whole_scans_and_bands(tmp_path):
    file = vlba([(1, 0, 0)], ifs=4, rows_in_a_scan=4).write(tmp_path / "point.uvfits")
    observed = averaged_for(file, 5 * RESOLUTION)
    assert not observed.data.is_split and observed.data.stamp.max() == 9


def test_a_users_average_and_a_files_own_are_named_with_their_loss(tmp_path):
    far = 80 * RESOLUTION
    losses = []
    for angle in np.linspace(0, np.pi, 4, endpoint=False):
        place = far * np.sin(angle), far * np.cos(angle)
        maker = vlba([(1, 0, 0), (0.1, *place)], rows_in_a_scan=12, sigma=1e-3)
        observed = averaged_for(maker.write(tmp_path / "point.uvfits"), far, average="scan")
        losses.append(1 - kept_beside_a_core(observed.data, place))
    (warning,) = observed.averaging_warnings
    assert warning.startswith("--average smears")
    assert int(warning.split("loses ")[1].split("%")[0]) == pytest.approx(100 * max(losses), abs=5)
    (warning,) = averaged_for(tmp_path / "point.uvfits", 10 * far).averaging_warnings
    assert "only data that were averaged less" in warning


def test_a_long_stated_integration_does_not_join_scans(tmp_path):
    maker = vlba([(1, 0, 0)], rows_in_a_scan=4)
    maker.parameters["INTTIM"][:] = 4000
    assert load_bands(maker.write(tmp_path / "point.uvfits"))[0].data.scan.max() == 9


def test_the_field_holds_both_parts_of_a_wide_double(tmp_path):
    points = [(1.0, 0, 0), (0.5, -7000, 9000)]
    file = vlba(points).with_gains().write(tmp_path / "double.uvfits")
    result, warned = said(ehtclosure.make_image, file)
    assert_fluxes(result, points, 0.03)
    assert not warned and max(result.chi2.values()) < 1.2


@pytest.mark.slow
def test_scans_are_split_for_a_given_field(tmp_path):
    points = [(1.0, 0, 0), (0.6, 16000, -8000)]
    file = vlba(points, rows_in_a_scan=5).with_gains().write(tmp_path / "double.uvfits")
    result, warned = said(ehtclosure.make_image, file, fov="40mas", npix=400, maxit=40)
    assert_fluxes(result, points, 0.03)
    assert not warned and max(result.chi2.values()) < 1.2


def test_wide_ifs_keep_their_own_baselines(tmp_path):
    points = [(1.2, 0, 0), (0.3, 9000, 12000), (0.3, 20000, 28000)]
    maker = vlba(points, frequency=5e9, ifs=4, width=64e6).with_gains()
    result, warned = said(ehtclosure.make_image, maker.write(tmp_path / "jet.uvfits"), maxit=40)
    assert_fluxes(result, points, 0.03, radius=6 * RESOLUTION)
    assert not warned


def test_faint_knots_are_found_beside_a_bright_core(tmp_path):
    points = [
        (1.5, 0, 0),
        (0.04, 0, -2500),
        (0.012, 1000, -5000),
        (0.004, 3000, -8000),
        (0.0015, 6000, -11000),
    ]
    file = vlba(points, sigma=0.002).with_gains().write(tmp_path / "jet.uvfits")
    result, warned = said(ehtclosure.make_image, file)
    assert_fluxes(result, points, 0.3)
    assert not warned
    assert "mJy lie outside the field" in str(
        said(ehtclosure.make_image, file, fov="8mas", maxit=20)[1]
    )


def test_clean_components_in_pixels_are_points(tmp_path):
    points = [(1.0, 0, 0), (0.5, 1200, -400)]
    file = vlba(points, sigma=1e-3).write(tmp_path / "jet.uvfits")
    model = write_points(tmp_path / "model.fits", {(x, y): (flux,) for flux, x, y in points}, 200)
    through_ehtim = tmp_path / "ehtim.fits"
    pixels = fits.getdata(model)[0, 0, ::-1].astype(float)
    eh.image.Image(pixels, 200 * UAS, RA / 15, DEC, rf=15e9).save_fits(str(through_ehtim))
    for each in (model, through_ehtim):
        gains = ehtclosure.calibrate(file, each, tmp_path / "out.uvfits", overwrite=True).gains
        np.testing.assert_allclose(gains["amp"], 1, atol=0.003)


EAST, NORTH = -5000.0, 3000.0


@pytest.fixture(scope="module")
def off_centre(tmp_path_factory):
    """A file with good phases, its image, and that image's file."""
    folder = tmp_path_factory.mktemp("off_centre")
    points = [(1.0, EAST, NORTH), (0.3, EAST + 400, NORTH + 300)]
    file = vlba(points).write(folder / "jet.uvfits")
    result = ehtclosure.make_image(file, maxit=40)
    result.save(folder / "image.fits", restored=True)
    assert result.settings["fov"] < 5000  # so the phase centre lies far outside
    return file, result, folder / "image.fits"


@pytest.mark.xdist_group("off_centre")
@pytest.mark.parametrize("route", ["Image", "FITS through ehtim", "FITS"])
def test_every_route_keeps_the_source_where_the_phases_put_it(off_centre, tmp_path, route):
    file, result, image_file = off_centre
    (band,) = load_bands(file)
    if route == "FITS":
        ehtclosure.calibrate(file, image_file, tmp_path / "out.uvfits")
        after = load_bands(tmp_path / "out.uvfits")[0].data.vis
    else:
        image = result.image if route == "Image" else eh.image.load_fits(str(image_file))
        after = ehtclosure.selfcal(obsdata_of(band), image).obs.data["vis"]
    assert np.abs(np.angle(after / band.data.vis)).max() < 0.1


@pytest.mark.xdist_group("off_centre")
@pytest.mark.parametrize("plot", [plots.image, plots.contours])
def test_plots_show_the_source_where_it_is(off_centre, plot):
    picture = plot(off_centre[1], Figure().subplots()).images[0]
    pixels, (left, right, bottom, top) = picture.get_array(), picture.get_extent()
    down, across = (np.array(np.unravel_index(pixels.argmax(), pixels.shape)) + 0.5) / len(pixels)
    place = np.array([left + across * (right - left), top + down * (bottom - top)])
    unit = 1e3 if "mas" in picture.axes.get_xlabel() else 1
    np.testing.assert_allclose(unit * place, [EAST, NORTH], atol=RESOLUTION / 4)


@pytest.mark.xdist_group("off_centre")
@pytest.mark.parametrize(
    ("name", "per"), [("image.fits", "pixel"), ("image.restored.fits", "beam")]
)
def test_astropy_reads_the_unit_and_the_icrf_position(off_centre, name, per):
    pixels, header = fits.getdata(off_centre[2].with_name(name), header=True)
    assert units.Unit(header["BUNIT"], format="fits") == units.Jy / units.Unit(per)
    with warnings.catch_warnings(action="ignore"):  # astropy says which cards it has filled in
        wcs = WCS(header)
    assert wcs_to_celestial_frame(wcs).name == "icrs"
    peak = wcs.array_index_to_world(*np.unravel_index(pixels.argmax(), pixels.shape))
    offsets = SkyCoord(RA, DEC, unit="deg").spherical_offsets_to(peak.icrs)
    np.testing.assert_allclose([each.to_value("uas") for each in offsets], [EAST, NORTH], atol=150)


def test_calibrate_leakage_keeps_a_source_that_lies_beyond_its_field():
    obs, image, terms = polarised_ring(phasecal=True, rlgaincal=True)
    shift = np.array([400.0, -300.0])
    ramp = np.exp(2j * np.pi * UAS * (shift[0] * obs.data["v"] + shift[1] * obs.data["u"]))
    for name in ("rrvis", "llvis", "rlvis", "lrvis"):
        obs.data[name] *= ramp
    image.ra, image.dec = Placement(True, tuple(shift)).label((obs.ra, obs.dec), 4.0)
    result, warned = said(ehtclosure.calibrate_leakage, obs, image)
    assert "too far" not in str(warned)
    assert np.median(np.abs(np.angle(result.obs.data["rrvis"] / obs.data["rrvis"]))) < 0.1
    assert np.median(np.abs(leakage_errors(result.leakage, terms))) < 0.005


@pytest.mark.slow
@pytest.mark.usefixtures("blank_pages")
def test_compare_and_the_report_take_split_averages(tmp_path):
    points = [(1.0, 0, 0), (0.5, 3000, 4000)]
    maker = vlba(points, ifs=2, width=600e6)
    file = maker.with_gains().write(tmp_path / "double.uvfits")
    settings = {"fov": "16mas", "npix": 64, "start": "gaussian", "maxit": 3, "gain_amp": 0.1}
    comparison, _ = said(ehtclosure.compare, file, workers=1, **settings)
    result = comparison.images["marginal"]
    assert result._scene.data.is_split
    assert not comparison.gains.duplicated(["time", "station"]).any()
    assert np.isfinite(comparison.gains[["amp", "ehtim_amp"]]).all(axis=None)
    assert np.isfinite(comparison.chi2).all(axis=None)
    comparison.save(tmp_path / "comparison")
    result.save(tmp_path / "image.fits", report=True)
