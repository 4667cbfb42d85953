"""Simulated observations that several test files share."""

from dataclasses import replace

import numpy as np

from ehtclosure import GainPrior
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.posterior.model import METHODS, Model
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.layout import Layout
from ehtclosure._core.sky.mesh import Mesh
from ehtclosure._core.sky.model import Scalars, StaticSky


def ten_second_band(seed=0, start=3.0, stable=True):
    """Two scans of 10 s samples with constant gains, or with random phases."""
    hours = start + np.r_[0:18, 60:78] / 360
    prior = GainPrior(0.1, 0 if stable else np.inf, amp_timescale="track")
    pixels, rng = simulate.source_image("disk", 16), np.random.default_rng(seed)
    return simulate.observe(simulate.eht_coverage(hours, 10.0), pixels, 128, prior, rng)


def small_model(method="marginal", phase_width=np.inf, bands=2, peaks=(), **sky):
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
    static = StaticSky(Layout(mesh, 25.0, (3.0, -2.0), peaks), *priors, total_flux=total, **sky)
    return Model(data, static, gains, noise, METHODS[method])
