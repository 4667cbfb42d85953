"""Simulated observations to learn on, each with its true image."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ehtclosure._adapters.observation import band_of, obsdata_of, with_measured
from ehtclosure._adapters.sky import image_of, model_correlations
from ehtclosure._core import units
from ehtclosure._core.data import feeds
from ehtclosure._core.data.scattering import SCREENS, kernel
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.polarisation.jones import leakage_matrices, leaked
from ehtclosure._core.sky import simulate as core
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import sky_coordinates
from ehtclosure._errors import InputError, require_known

_GRID = Grid(128.0, 64)
_JET_GRID = Grid(25600.0, 512)
_GAINS = GainPrior({"default": 0.05, "LM": 0.3}, amp_offset=0.05, amp_timescale=2.0)
_POLARISED_SHARE, _SPIRAL_DEGREES, _LEAKAGE = 0.2, -145.0, 0.04
_SGR_A = replace(core.TARGET, ra=17.7611, dec=-29.0078)
_FLICKER, _FLICKER_LENGTH, _FLICKER_HOURS = 0.07, 7.0, 0.5  # a share of the mean, µas and hours


def simulate(
    source: str = "ring", seed: int = 0, frequency: Any = None, years: Any = None
) -> tuple[Any, Any]:
    """An ``Obsdata`` with gain errors and random station phases, and the truth.

    Parameters
    ----------
    source
        ``"ring"`` is 42 µas across, holds 0.6 Jy and is brightest at 160° east of north.
        ``"polarised"`` is the same with a spiral of 20 % polarisation, and leakage whose true
        values are ``dr`` and ``dl`` in the array's table. ``"sgra"`` is a ring of 52 µas and 2.3 Jy
        that flickers by 7 % behind the interstellar blur; its ``Image`` is the mean frame. Those
        three are seen by the EHT of 2017. ``"jet"`` is a core with three knots, seen by the VLBA.
    seed
        Of the noise, the gains, the leakage and the flicker.
    frequency
        Of the jet, in Hz or with a unit: from 4 to 24 GHz, and 15 GHz by default.
    years
        After the jet's first epoch, up to 5. Its inner knots move by 300 and 400 µas a year.
    """
    sources = {"ring": _ring, "polarised": _polarised, "sgra": _flickering}
    require_known(source, [*sources, "jet"], "source")
    seed = units.whole(seed, "seed", 0)
    if source == "jet":
        hertz = units.number(15e9 if frequency is None else frequency, "frequency", "Hz")
        return _jet(seed, hertz, units.positive(years or 0, "years", or_zero=True))
    if frequency is not None or years is not None:
        raise InputError("only the jet takes a frequency or years")
    return sources[source](np.random.default_rng(seed))


def _jet(seed: int, frequency: float, years: float) -> tuple[Any, Any]:
    if not 4e9 <= frequency <= 24e9:  # beyond, the grid could not hold the core
        raise InputError(f"the frequency must be from 4 to 24 GHz, not {frequency:g} Hz")
    if years > 5:  # its knots would meet
        raise InputError(f"years must be from 0 to 5, not {years:g}")
    days = round(365.25 * years)
    rng = np.random.default_rng([seed, int(frequency), days])
    pixels = core.jet_image(_JET_GRID, frequency, days / 365.25)
    coverage = core.vlba_coverage(frequency=frequency)
    coverage = replace(coverage, target=replace(coverage.target, mjd=coverage.target.mjd + days))
    band = core.observe(coverage, pixels, _JET_GRID.fov, replace(_GAINS, amp=0.05), rng)
    return obsdata_of(band), image_of(pixels, _JET_GRID.pixel, band.target)


def _ring(rng: np.random.Generator) -> tuple[Any, Any]:
    pixels = core.source_image("ring", _GRID.npix, _GRID.fov)
    band = core.observe(core.eht_coverage(), pixels, _GRID.fov, _GAINS, rng)
    return obsdata_of(band), image_of(pixels, _GRID.pixel, band.target)


def _polarised(rng: np.random.Generator) -> tuple[Any, Any]:
    obs = obsdata_of(core.eht_coverage()).switch_polrep("circ")
    band = band_of(obs, "simulation")
    data, target = band.data, band.target
    pixels = core.source_image("ring", _GRID.npix, _GRID.fov)
    angle = 2 * np.arctan2(*sky_coordinates(_GRID.npix, _GRID.fov)) + np.radians(_SPIRAL_DEGREES)
    linear = [_POLARISED_SHARE * pixels * part(angle) for part in (np.cos, np.sin)]
    truth = image_of(pixels, _GRID.pixel, target, None, linear)

    axes, turns = target.axes(data.time), []
    for name in data.stations:
        mount = feeds.known_mount(name, position := np.array(band.positions[name]))
        assert mount
        turns.append(np.exp(2j * feeds.feed_angle(name, mount, position, axes)))
    ends = np.array([data.first, data.second])
    terms = _LEAKAGE * rng.normal(size=(len(data.stations), 2, 2)) @ [1, 1j]
    matrices = leakage_matrices(terms[ends], np.array(turns)[ends, np.arange(len(data))].T)
    # Each hand has twice the variance of Stokes I, their mean.
    hands, sigma = leaked(model_correlations(truth, data), matrices), 2**0.5 * data.sigma
    hands += sigma[:, None, None] * (rng.normal(size=(*hands.shape, 2)) @ [1, 1j])
    graph, gains = core.draw_gains(data, _GAINS, rng)
    factor = graph.factors(np.log(gains))
    measured = zip(("RR", "RL", "LR", "LL"), hands.reshape(-1, 4).T * factor, strict=True)
    obs = with_measured(obs, {name: (vis, sigma * np.abs(factor)) for name, vis in measured})
    obs.tarr["dr"], obs.tarr["dl"] = terms[np.searchsorted(data.stations, obs.tarr["site"])].T
    return obs, truth


def _flickering(rng: np.random.Generator) -> tuple[Any, Any]:
    hours, grid = np.arange(7.0, 15.1, 0.4), replace(_GRID, fov=_GRID.fov * 52 / 42)
    band = core.coverage_of(core.EHT_2017, _SGR_A, hours, 600.0)
    data, mean = band.data, core.source_image("ring", _GRID.npix, _GRID.fov, 2.3)
    changes = core.flicker(
        mean, np.unique(data.time), _FLICKER_LENGTH / grid.step, _FLICKER_HOURS, rng
    )
    movie = mean + changes * _FLICKER * np.sqrt(np.mean(mean**2) / np.mean(changes**2))
    vis = core.movie_visibilities(data, movie, grid.fov, data.stamp)
    vis *= kernel(SCREENS["sgra"], data.u, data.v, data.frequency)
    band = replace(band, data=core.corrupt(replace(data, vis=vis), _GAINS, rng))
    return obsdata_of(band), image_of(movie.mean(axis=0), grid.pixel, band.target)
