"""Simulated observations that several test files share."""

import warnings
import zlib
from dataclasses import replace
from unittest import mock

import numpy as np
from dense import Case, gain_covariance

from ehtclosure import DataWarning, GainPrior
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._adapters.sky import image_of
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.posterior.methods import METHODS
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.stations import StationErrors
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import sky_coordinates
from ehtclosure._core.sky.layout import Layout
from ehtclosure._core.sky.mesh import Mesh
from ehtclosure._core.sky.model import Scalars, StaticSky
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._workflows.data.observed import cut
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.sample.parts.choose import parts_for


def said(function, *arguments, **keywords):
    """Its result, and the text of each warning about the data."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = function(*arguments, **keywords)
    return result, [str(each.message) for each in caught if each.category is DataWarning]


def ten_second_band(seed=0, start=3.0, stable=True):
    """Two scans of 10 s samples with constant gains, or with random phases."""
    hours = start + np.r_[0:18, 60:78] / 360
    prior = GainPrior(0.1, 0 if stable else np.inf, amp_timescale="track")
    pixels, rng = simulate.source_image("disk", 16), np.random.default_rng(seed)
    return simulate.observe(simulate.eht_coverage(hours, 10.0), pixels, 128, prior, rng)


def small_model(method="marginal", phase_width=np.inf, bands=2, peaks=(), ring=None, **sky):
    """A posterior with few nodes and rows, whose bands' time stamps differ a little."""
    coverage = simulate.eht_coverage(np.array([1.0, 3.0, 3.2, 5.0, 6.5]), integration=1200)
    pixels, rng = simulate.source_image("crescent", 16), np.random.default_rng(0)
    observed = [
        simulate.observe(coverage, pixels, 128, GainPrior(0.1), rng).data for _ in range(bands)
    ]
    data = Visibilities.join_bands(
        [replace(each, time=each.time + 0.002 * k) for k, each in enumerate(observed)]
    )
    count = len(data.stations)
    widths = rng.uniform(0.5, 2, (3, count)) * [[0.1], [0.1], [0.03]]
    gains = GainModel(widths, np.full(count, phase_width), 2.0, shared=True)
    noise = StationNoise(rng.uniform(0.01, 0.04, count), 0.002)
    mesh = Mesh.on(
        Grid(128.0, 24), [1, 5, 8, 10, 11, 13, 16, 22], [0, 6, 9, 12, 13, 15, 18, 20, 23]
    )
    priors = Scalars(0.6, 0.2, 1.5, 10.0), Scalars(0.3, 0.5, 0.3, 0.3)
    total = 0.7 if method == "closure" else None
    static = StaticSky(
        Layout(mesh, 25.0, (3.0, -2.0), peaks, ring), *priors, total_flux=total, **sky
    )
    return Model(data, static, StationErrors(gains, noise), METHODS[method])


def priors_of(band, **given):
    settings = SampleSettings.parse(given)
    return parts_for(settings).priors(cut([band], 0), settings)


NASMYTH = {"AP": (1, 0), "AZ": (1, 0), "LM": (-1, 0), "PV": (-1, 0), "SM": (-1, 45)}


def _steady_hash(text):
    return zlib.crc32(text.encode())


def polarised_ring(fraction=0.2, leakage=0.05, **errors):
    """Through ehtim's own Jones matrices: the observation, the image, and each D_R and D_L."""
    rng = np.random.default_rng(0)
    obs = obsdata_of(simulate.eht_coverage(np.arange(1.0, 7.6, 0.5), 600))
    pixels, (east, north) = simulate.source_image("crescent", 32), sky_coordinates(32, 128)
    spiral = pixels * fraction * np.exp(1j * (2 * np.arctan2(east, north) - 2.5))
    image = image_of(pixels, 4 * MICROARCSECOND, simulate.TARGET, None, (spiral.real, spiral.imag))
    image.add_v(0 * pixels)
    terms = {}
    for row in obs.tarr:
        row["sefdr"] = row["sefdl"] = simulate.EHT_2017[row["site"]][1]
        row["fr_par"], (row["fr_elev"], row["fr_off"]) = 1, NASMYTH.get(row["site"], (0, 0))
        row["dr"], row["dl"] = terms[row["site"]] = leakage * rng.normal(size=(2, 2)) @ [1, 1j]
    spoilt = dict.fromkeys(("ampcal", "phasecal", "dcal", "rlgaincal"), False)
    constant = {"rlratio_std": 0.05, "rlphase_std": 0.0, "rlgsigmat": -1, "rlpsigmat": -1}
    options = spoilt | constant | {"gain_offset": 0.05, "gainp": 0.03} | errors
    # ehtim seeds its errors from Python's hash of a string, which differs from run to run.
    with mock.patch("ehtim.observing.obs_helpers.hash", _steady_hash, create=True):
        obs = image.observe_same(obs, "direct", jones=True, dterm_offset=0, seed=1, **options)
    obs.tarr["dr"] = obs.tarr["dl"] = 0
    return obs.switch_polrep("circ"), image, terms


def leakage_errors(table, terms):
    true = [terms[row.station]["RL".index(row.hand)] for row in table.itertuples()]
    return (table["real"] + 1j * table["imag"] - true).to_numpy()


def large_array(count=30, hours=(3.0, 4.0, 5.0, 6.0)):
    """A crescent seen by stations strewn over half the Earth, and its pixels over 128 µas."""
    rng = np.random.default_rng(0)
    latitude, longitude = np.radians(rng.uniform([[-35], [-125]], [[55], [-15]], (2, count)))
    across = np.cos(latitude) * np.exp(1j * longitude)
    places = 6.37e6 * np.c_[across.real, across.imag, np.sin(latitude)]
    sites = {f"S{k:02}": (tuple(at), rng.uniform(2e3, 2e4)) for k, at in enumerate(places)}
    coverage = simulate.coverage_of(sites, simulate.TARGET, np.array(hours), 240.0)
    pixels = simulate.source_image("crescent", 32)
    return simulate.observe(coverage, pixels, 128, GainPrior(0.1), rng), pixels


# Rows of flux in Jy, and east, north and FWHM in µas. The resolution is about 170 µas.
JET = np.array([[1.0, 0, 0, 0], [0.3, 380, 190, 90], [0.1, 940, 380, 190]])


def gaussian_visibilities(data, gaussians):
    u, v = MICROARCSECOND * data.u, MICROARCSECOND * data.v
    return sum(
        flux
        * np.exp(2j * np.pi * (u * east + v * north))
        * np.exp(-((np.pi * fwhm) ** 2) * (u**2 + v**2) / np.log(16))
        for flux, east, north, fwhm in gaussians
    )


def jet_band(gaussians=JET, seed=0, hours=(3.0, 5.0, 7.0, 9.0)):
    """Round Gaussians seen by the VLBA at 43 GHz, with 10 % gain errors and random phases."""
    coverage = simulate.vlba_coverage(np.array(hours))
    model = replace(coverage.data, vis=gaussian_visibilities(coverage.data, gaussians))
    data = simulate.corrupt(model, GainPrior(0.1), np.random.default_rng(seed))
    return replace(coverage, data=data)


def model_of(obs, image):
    return image.sample_uv(np.c_[obs.data["u"], obs.data["v"]], ttype="direct")[0]


def case_of(obs, image):
    columns = (obs.data[name] for name in ("time", "t1", "t2", "vis", "sigma"))
    return Case(*columns, model_of(obs, image))


def with_known_gains(truth, widths, seed=0, stamps=14, integration=1200, timescale=None):
    """An observation and the gain of each (time, station), drawn from dense matrices."""
    rng = np.random.default_rng(seed)
    obs = obsdata_of(simulate.eht_coverage(np.linspace(1, 7.5, stamps), integration))
    case = case_of(obs, truth)
    covariance = gain_covariance(case, widths, timescale)
    log_amplitude = np.linalg.cholesky(covariance) @ rng.normal(size=len(covariance))
    phase = rng.uniform(-np.pi, np.pi, len(covariance))
    seen = replace(case, vis=case.model).with_gains(log_amplitude, phase)
    obs.data["vis"] = replace(seen, sigma=case.sigma).with_noise(rng).vis
    return obs, dict(zip(case.nodes, np.exp(log_amplitude + 1j * phase), strict=True))
