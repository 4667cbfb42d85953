"""Known movies on the coverage of Sgr A*, scattered and seen through gain errors.

The flicker is a squared-exponential field in space, which is not the model's, scaled to 2 % of the
flux at 4 Gλ. It lasts half an hour, and the total flux follows it. The spot holds a tenth of the
flux and goes round in 40 minutes. Only --variable and --scattering are given.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import skies
from common import SGR_A_BANDS, real_files, resumed, show
from scipy import ndimage

from ehtclosure import GainPrior
from ehtclosure._core.data.scattering import SCREENS, kernel
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.model import shared_epochs
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import sky_coordinates
from ehtclosure._workflows.data.observed import cut, load_averaged, prepared
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.sample.ring import estimates, ring_warnings
from ehtclosure._workflows.sample.run import sample_observed

NAMES = ("ring", "gaussian", "disk", "double", "spot", "static")
FLUX, FLICKER, LENGTH, HOURS, NPIX = 2.3, 0.02, 9.0, 0.5, 129


def frames(name, times, fov, rng):
    """The movie, and the rms of its visibilities at 4 Gλ over the flux."""
    east, north = sky_coordinates(NPIX, fov)
    radius = np.hypot(east, north)

    def blob(x, y, sigma):
        pixels = np.exp(-((east - x) ** 2 + (north - y) ** 2) / (2 * sigma**2))
        return pixels / pixels.sum()

    ring = np.exp(-0.5 * ((radius - 26) / 7) ** 2) * (1 + 0.3 * east / (radius + 1e-9))
    mean = {
        "gaussian": blob(0, 0, 22),
        "disk": ndimage.gaussian_filter(1.0 * (radius < 38), 3 * NPIX / fov),
        "double": 0.6 * blob(15, 8, 12) + 0.4 * blob(-22, -12, 12),
    }.get(name, ring)
    mean = FLUX * mean / mean.sum()
    movie = simulate.flicker(mean, times, LENGTH * NPIX / fov, HOURS, rng)
    turns = np.linspace(0, np.pi, 12, endpoint=False)
    ends = np.zeros(12), np.ones(12)
    circle = Visibilities.from_arrays(
        turns, *ends, *ends, u=4e9 * np.sin(turns), v=4e9 * np.cos(turns)
    )

    def size(movie):
        vis = np.array([*map(Grid(fov, NPIX).operator(circle).forward, movie)])
        return np.sqrt(vis.var(axis=0).mean()) / FLUX

    movie = mean + movie * FLICKER / size(movie) * (name not in ("spot", "static"))
    if name == "spot":
        angles = 2 * np.pi * times * 1.5
        movie = 0.9 * movie + [0.1 * FLUX * blob(26 * np.sin(a), 26 * np.cos(a), 8) for a in angles]
    return movie, size(movie)


def observe(name, seed):
    rng = np.random.default_rng([seed, NAMES.index(name), 21])
    observed = cut(load_averaged(real_files(SGR_A_BANDS), SampleSettings()), 0)
    data, epoch = observed.data, shared_epochs(observed.data)[0]
    times = np.bincount(epoch, data.time) / np.bincount(epoch)
    grid = Grid(NPIX * data.resolution / skies.PIXELS_PER_RESOLUTION, NPIX)
    movie, flicker = frames(name, times, grid.fov, rng)
    vis = simulate.movie_visibilities(data, movie, grid.fov, epoch)
    vis *= kernel(SCREENS["sgra"], data.u, data.v, data.frequency)
    # One sky and one dish serve both bands, so they share the gains' amplitudes.
    joint = replace(data, band=0 * data.band, time=times[epoch])
    graph, gains = simulate.draw_gains(
        joint, GainPrior(0.06, amp_offset=0.08, amp_timescale=2.0), rng
    )
    data, factor = (
        simulate.corrupt(replace(data, vis=vis), GainPrior(0.01), rng),
        np.abs(gains[graph.first] * gains[graph.second]),
    )
    bands = observed.with_data(
        replace(data, vis=data.vis * factor, sigma=data.sigma * factor)
    ).bands
    return (
        bands,
        skies.Case(None, movie.mean(axis=0), grid.fov, data.resolution),
        flicker,
        movie.sum(axis=(1, 2)),
    )


def measure(name, seed, effective):
    bands, case, flicker, curve = observe(name, seed)
    settings = SampleSettings(seed=seed, effective=effective, variable=True, scattering="sgra")
    posterior = sample_observed(
        cut(prepared(bands, replace(settings, average="none")), 0), settings
    )
    mode, summary, found = (
        posterior._contents.values["modes"][0],
        posterior.summary,
        posterior.light_curve,
    )
    pulls = (found["relative"] - curve / curve.mean()) / found["relative_error"]
    return {
        "movie": name,
        "overlap": case.overlap(mode.moments[0], mode.grid.fov, 1 / 2),
        "ring": not ring_warnings(estimates(mode.ring)),
        **case.ranks(posterior, name in ("ring", "spot", "static")),
        "flicker": float(np.median(posterior._contents.values["movie"].amplitude(4e9))),
        "true flicker": flicker,
        "hours": summary["flicker_timescale"]["median"],
        "light curve in 95": float(np.mean(np.abs(pulls) < 1.96)),
        "converged": posterior.converged,
        "modes": len(summary["modes"]),
        "other warnings": [text for text in summary["warnings"] if "not converged" not in text],
        "seconds": summary["seconds"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--effective", type=int, default=400)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/movies.jsonl"))
    options = parser.parse_args()
    jobs = [(name, seed, options.effective) for seed in options.seeds for name in options.names]
    show(resumed(options.output, jobs, measure), "Known movies")
