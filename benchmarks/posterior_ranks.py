"""Simulation-based calibration: the rank of a sky drawn from the prior among its posterior's draws.

If the density and the sampler are right, every quantity's rank is uniform. Gains are drawn from
their prior too. `marginal` is tried at a median S/N near 25, and `vis_marg` near 2.
"""

import argparse
import multiprocessing
from dataclasses import replace

import numpy as np
from common import show
from scipy import stats
from threadpoolctl import threadpool_limits

from ehtclosure._core.gains.errors import StationErrors
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.posterior.chain import advance, settle, tune
from ehtclosure._core.posterior.density import Density, Problem
from ehtclosure._core.posterior.search import Find
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.mesh import Mesh
from ehtclosure._core.sky.model import SCALARS, SkyPrior

SIGMA = {"marginal": 0.008, "vis_marg": 0.1}


def simulated(method, rng):
    data = simulate.eht_coverage(np.arange(1.0, 7.6, 1.3)).data
    data = replace(data, sigma=np.full(len(data), SIGMA[method]))
    nodes = np.array([0, 3, 5, 6, 7, 8, 9, 10, 12, 15])
    scalars = (0.6, 0.3), (0.2, 0.5), (1.5, 0.3), (10.0, 0.3)
    prior = SkyPrior(25.0, *scalars, outline=(-1.0, 1.0, 0, 0, 0, 0))
    errors = StationErrors(np.outer([0.08, 0.08, 0.03, 0.0], np.ones(len(data.stations))))
    unknown = np.full(len(data.stations), np.inf)
    problem = Problem(
        data, Mesh.on(Grid(64.0, 16), nodes, nodes), prior, errors, unknown, method, 1.0
    )
    density = Density(problem)
    while True:  # the pin is a part of the prior
        truth = rng.standard_normal(density.size)
        sky = density.sky(truth)
        pinned = density.complete(truth, sky, 0.0, 0 * data.vis)[0] - truth @ truth / 2
        if pinned < rng.exponential():
            break
    gains = LinearGains(density.amplitudes, np.zeros(len(data)))
    phases = density.phases.design @ rng.uniform(-np.pi, np.pi, density.phases.size)
    factor = np.exp(gains.design @ gains.scatter(1, rng)[0][:, 0] + 1j * phases)
    noise = data.sigma * (rng.normal(size=len(data)) + 1j * rng.normal(size=len(data)))
    return (
        replace(problem, data=replace(data, vis=factor * density.model(truth) + noise)),
        truth,
        sky,
    )


def quantities(fluxes, scalars):
    share = fluxes / fluxes.sum()
    pixels = {
        "central node": fluxes[4, 4],
        "outer node": fluxes[1, 7],
        "sharpness": np.sum(share**2),
    }
    return dict(zip(SCALARS, scalars, strict=True)) | pixels


def ranks(job):
    method, seed = job
    rng = np.random.default_rng(seed)
    with threadpool_limits(1):
        problem, truth, sky = simulated(method, rng)
        places = settle(
            problem, Find(truth[None], sky.share, 0.0, problem.errors.widths, 0.0), 600, rng
        ).places
        drawn = advance(problem, tune(problem, places[-1], places, 500, rng), 2500, rng)
    rows = [quantities(*each) for each in zip(drawn.fluxes, drawn.scalars, strict=True)]
    return {
        name: (sum(row[name] < value for row in rows) + rng.random()) / (len(rows) + 1)
        for name, value in quantities(sky.fluxes, sky.scalars).items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skies", type=int, default=100)
    options = parser.parse_args()
    with multiprocessing.Pool() as pool:
        for method in SIGMA:
            found = pool.map(ranks, [(method, seed) for seed in range(options.skies)])
            columns = {name: np.array([each[name] for each in found]) for name in found[0]}
            table = [
                {
                    "quantity": name,
                    "mean rank": values.mean(),
                    "in the central 80 %": np.mean(np.abs(values - 0.5) < 0.4),
                    "Kolmogorov p": stats.kstest(values, "uniform").pvalue,
                }
                for name, values in columns.items()
            ]
            show(table, method)
