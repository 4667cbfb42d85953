"""Synthetic sources and observations, for the demo, the examples and the benchmarks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.constants import speed_of_light

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Band, Target
from ehtclosure._core.data.visibilities import Visibilities, find_scans
from ehtclosure._core.fourier.nufft import FourierOperator
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import FWHM_PER_SIGMA, blur, sky_coordinates
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._errors import require_known

Sites = Mapping[str, tuple[tuple[float, float, float], float]]

# Geocentric position in metres, and a typical SEFD in Jy.
EHT_2017 = {
    "AA": ((2225061.0, -5440060.0, -2481681.0), 100.0),
    "AP": ((2225040.0, -5441198.0, -2479303.0), 4500.0),
    "AZ": ((-1828796.0, -5054407.0, 3427865.0), 12000.0),
    "JC": ((-5464585.0, -2493001.0, 2150654.0), 10000.0),
    "LM": ((-768716.0, -5988507.0, 2063355.0), 4500.0),
    "PV": ((5088968.0, -301681.0, 3825012.0), 2000.0),
    "SM": ((-5464555.0, -2492928.0, 2150797.0), 6000.0),
}
VLBA = {
    "BR": ((-2112065.0, -3705357.0, 4726814.0), 1200.0),
    "FD": ((-1324009.0, -5332182.0, 3231962.0), 1200.0),
    "HN": ((1446375.0, -4447940.0, 4322306.0), 1800.0),
    "KP": ((-1995679.0, -5037318.0, 3357328.0), 1200.0),
    "LA": ((-1449753.0, -4975299.0, 3709124.0), 1200.0),
    "MK": ((-5464075.0, -2495248.0, 2148297.0), 1000.0),
    "NL": ((-130873.0, -4762317.0, 4226851.0), 1500.0),
    "OV": ((-2409150.0, -4478573.0, 3838617.0), 1200.0),
    "PT": ((-1640954.0, -5014816.0, 3575412.0), 1200.0),
    "SC": ((2607849.0, -5488069.0, 1932740.0), 2200.0),
}
TARGET = Target("simulation", ra=12.5137, dec=12.3911, frequency=230e9, bandwidth=2e9, mjd=57854)
SOURCES = ("ring", "crescent", "disk", "double")

_SIDEREAL_HOURS_AT_MIDNIGHT = 13.29  # at Greenwich on the target's date
_LOWEST_ELEVATION = np.radians(15)
_AS_GOOD_AS_UNKNOWN = 10.0  # a width of the log amplitude; wider draws would overflow
_JET_ANGLE = np.radians(70)
_JET_SPEEDS = np.array([300, 400, 0])  # of its knots, in µas a year


def source_image(kind: str, npix: int = 64, fov: float = 128.0, flux: float = 0.6) -> Array:
    """A test source about 45 µas across, in Jy per pixel; `fov` is in µas."""
    require_known(kind, SOURCES, "source")
    east, north = sky_coordinates(npix, fov)
    radius = np.hypot(east, north)
    ring = np.exp(-0.5 * ((radius - 21) / 3.5) ** 2)
    southward = np.cos(np.arctan2(east, north) - np.radians(160))
    pixels = {
        "ring": ring * (1 + 0.3 * southward),
        "crescent": ring * (1 + 0.9 * southward),
        "disk": 1.0 * (radius < 27),
        "double": np.exp(-((east - 12) ** 2 + (north - 5) ** 2) / 110)
        + 0.6 * np.exp(-((east + 18) ** 2 + (north + 9) ** 2) / 110),
    }[kind]
    pixels = blur(pixels, 5 * npix / fov)
    return pixels * flux / pixels.sum()


def jet_image(grid: Grid, frequency: float, years: float = 0.0) -> Array:
    """In Jy per pixel: an inverted core that shifts as 1/ν, and three optically thin knots.

    Those have moved on for so many `years`.
    """
    east, north = sky_coordinates(grid.npix, grid.fov)
    ratio = frequency / 15e9
    # Each has its flux in Jy, and its distance from the core at 15 GHz and its FWHM in µas.
    core = 1.2 * ratio**0.3, 250 * (1 / ratio - 1), 150 / ratio
    knots = np.array([(0.25, 1600, 400), (0.08, 4000, 700), (0.005, 10000, 600)])
    knots[:, 1] += years * _JET_SPEEDS
    pixels = np.zeros(east.shape)
    for flux, distance, fwhm in (core, *np.multiply(knots, [ratio**-0.8, 1, 1])):
        x, y = distance * np.sin(_JET_ANGLE), distance * np.cos(_JET_ANGLE)
        shape = np.exp(-((east - x) ** 2 + (north - y) ** 2) * (FWHM_PER_SIGMA / fwhm) ** 2 / 2)
        pixels += flux * shape / shape.sum()
    return pixels


def eht_coverage(hours: Array | None = None, integration: float = 240.0) -> Band:
    """The baselines and thermal noise of the 2017 EHT on M87, with unit visibilities."""
    hours = np.arange(0.5, 7.6, 1 / 3) if hours is None else hours
    return coverage_of(EHT_2017, TARGET, hours, integration)


def vlba_coverage(
    hours: Array | None = None, integration: float = 240.0, frequency: float = 43e9
) -> Band:
    """The same for the VLBA."""
    hours = np.arange(2.0, 11.1, 1.0) if hours is None else hours
    return coverage_of(
        VLBA, replace(TARGET, frequency=frequency, bandwidth=256e6), hours, integration
    )


def coverage_of(sites: Sites, target: Target, hours: Array, integration: float) -> Band:
    names = np.array(list(sites))
    position = np.array([site[0] for site in sites.values()])
    sefd = np.array([site[1] for site in sites.values()])
    angle = (_SIDEREAL_HOURS_AT_MIDNIGHT + 1.0027379 * hours - target.ra) * np.pi / 12
    dec = np.radians(target.dec)
    sine, cosine, one = np.sin(angle), np.cos(angle), np.ones_like(angle)
    towards = np.c_[np.cos(dec) * cosine, -np.cos(dec) * sine, np.sin(dec) * one]
    east = np.c_[sine, cosine, 0 * one]
    north = np.cross(towards, east)
    up = towards @ position.T > np.sin(_LOWEST_ELEVATION) * np.linalg.norm(position, axis=1)
    when, first, second = np.nonzero(np.triu(up[:, :, None] & up[:, None, :], 1))
    baseline = (position[first] - position[second]) * target.frequency / speed_of_light
    data = Visibilities.from_arrays(
        hours[when],
        names[first],
        names[second],
        np.ones(len(when)),
        np.sqrt(sefd[first] * sefd[second] / (2 * target.bandwidth * integration)) / 0.88,
        u=np.sum(baseline * east[when], axis=1),
        v=np.sum(baseline * north[when], axis=1),
        frequency=target.frequency,
        scan=find_scans(hours[when], np.full(len(when), integration / 3600)),
    )
    positions = {name: site[0] for name, site in sites.items()}
    return Band("simulation", target, data, np.full(len(when), integration), positions)


def observe(
    coverage: Band, pixels: Array, fov: float, prior: GainPrior, rng: np.random.Generator
) -> Band:
    """`pixels` seen through gains drawn from `prior`, with thermal noise."""
    data = coverage.data
    pixel = fov * MICROARCSECOND / len(pixels)
    model = FourierOperator(data.u, data.v, pixels.shape, pixel).forward(pixels)
    return replace(coverage, data=corrupt(replace(data, vis=model), prior, rng))


def demo_observation(npix: int, fov: float, flux: float) -> tuple[Array, Band]:
    """A ring, and how the 2017 EHT sees it through gain errors."""
    truth, gains = source_image("ring", npix, fov, flux), GainPrior({"default": 0.1, "LM": 0.5})
    return truth, observe(eht_coverage(), truth, fov, gains, np.random.default_rng(0))


def flicker(
    mean: Array, hours: Array, blur_sigma: float, lasting: float, rng: np.random.Generator
) -> Array:
    """Changes of `mean` at these hours, on no set scale. `blur_sigma` is in pixels."""
    field, frames = np.zeros(mean.shape), []
    for gap in np.diff(hours, prepend=-np.inf):
        fresh = ndimage.gaussian_filter(rng.normal(size=mean.shape), blur_sigma, mode="wrap")
        field = np.exp(-gap / lasting) * field + np.sqrt(-np.expm1(-2 * gap / lasting)) * fresh
        frames.append(mean * field)
    return np.array(frames)


def movie_visibilities(data: Visibilities, movie: Array, fov: float, frame: Array) -> Array:
    """Each row sees its own `frame` of the `movie`."""
    vis, grid = np.zeros(len(data), complex), Grid(fov, movie.shape[-1])
    for k, pixels in enumerate(movie):
        vis[frame == k] = grid.operator(data.select(frame == k)).forward(pixels)
    return vis


def corrupt(data: Visibilities, prior: GainPrior, rng: np.random.Generator) -> Visibilities:
    """Add thermal noise, then apply random gains to both the visibilities and their sigmas."""
    noise = data.sigma * (rng.normal(size=len(data)) + 1j * rng.normal(size=len(data)))
    graph, gains = draw_gains(data, prior, rng)
    factor = gains[graph.first] * gains[graph.second].conj()
    return replace(data, vis=(data.vis + noise) * factor, sigma=data.sigma * np.abs(factor))


def draw_gains(
    data: Visibilities, prior: GainPrior, rng: np.random.Generator
) -> tuple[GainGraph, Array]:
    """A complex gain for each station and time stamp. An unknown amplitude is left at 1."""
    model = GainModel.of(prior, data)
    widths = np.where(model.widths < _AS_GOOD_AS_UNKNOWN, model.widths, 0)
    space = replace(model, widths=widths).amplitudes(data)
    # M⁻¹ Rᵀ ε has covariance M⁻¹ when M = Rᵀ R is the prior precision.
    forcing = space.whitening.T @ rng.normal(size=space.size)
    unknowns = space.normal_matrix.factor([np.zeros(len(data))]).solve(forcing)
    graph = GainGraph(data)
    log_amplitude = space.nodes_of(graph).matrix(space.size) @ unknowns
    width = model.phase[graph.station]
    phase = np.where(
        np.isfinite(width),
        rng.normal(size=graph.size) * np.minimum(width, 1e6),
        rng.uniform(-np.pi, np.pi, graph.size),
    )
    return graph, np.exp(log_amplitude + 1j * phase)
