"""Simulation-based calibration: the rank of a sky drawn from the prior among its posterior's draws.

If the density and the sampler are right, every quantity's rank is uniform. Gains are drawn from
their prior too. `marginal` is tried at a median S/N near 25, and `vis_marg` near 2.

Each chain starts at the truth, with the true widths of the gains. So this tests the density and the
sampler, and not the search.
"""

import argparse
import multiprocessing
from dataclasses import replace

import numpy as np
from common import show
from scipy import stats
from threadpoolctl import threadpool_limits

from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.inference.chain import State, advance
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.posterior import chain
from ehtclosure._core.posterior.gaussian import Marginal
from ehtclosure._core.posterior.methods import METHODS
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.stations import StationErrors
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.layout import Layout
from ehtclosure._core.sky.mesh import Mesh
from ehtclosure._core.sky.model import Scalars, StaticSky

SIGMA = {"marginal": 0.008, "vis_marg": 0.1}


def simulated(method, rng):
    data = simulate.eht_coverage(np.arange(1.0, 7.6, 1.3)).data
    data = replace(data, sigma=np.full(len(data), SIGMA[method]))
    nodes = np.array([0, 3, 5, 6, 7, 8, 9, 10, 12, 15])
    layout = Layout(Mesh.on(Grid(64.0, 16), nodes, nodes), 25.0)
    priors = Scalars(0.6, 0.2, 1.5, 10.0), Scalars(0.3, 0.5, 0.3, 0.3)
    sky, ones = (
        StaticSky(layout, *priors),
        np.ones(len(data.stations)),
    )
    gains, seen = (
        GainModel(np.outer([0.08, 0.08, 0.03], ones), np.inf * ones, 2.0, True),
        sky.seen_by(data),
    )
    value = seen(truth := rng.standard_normal(sky.blocks.size))
    gaussian = Marginal(data, gains)
    amplitudes, phases = LinearGains(gaussian.amplitudes, np.zeros(len(data))), gaussian.phase_gains
    factor = np.exp(amplitudes.design @ amplitudes.scatter(1, rng)[0][:, 0])
    factor = factor * np.exp(1j * phases.design @ rng.uniform(-np.pi, np.pi, phases.size))
    noise = data.sigma * (rng.normal(size=len(data)) + 1j * rng.normal(size=len(data)))
    data = replace(data, vis=factor * value.visibilities + noise)
    return Model(data, sky, StationErrors(gains, StationNoise(0 * ones)), METHODS[method]), truth


def quantities(sky):
    fluxes = sky.scalars.flux * sky.share
    pixels = {"central node": fluxes[4, 4], "outer node": fluxes[1, 7]}
    return sky.scalars._asdict() | pixels | {"sharpness": np.sum(sky.share**2)}


def ranks(job):
    method, seed = job
    rng = np.random.default_rng(seed)
    with threadpool_limits(1):
        model, truth = simulated(method, rng)
        density, size = model.density(truth), len(truth)
        truth = density.position_of(truth)
        start, seen = (
            chain.Start(truth[:size], truth, 0.0, model.instrument.hyperparameters, truth),
            [truth[:size]],
        )
        for gradients in (600, 1000, 1000):
            preconditioner = chain.precondition(model, start.anchor, np.array(seen), rng)
            start = chain.warm_up(model, start, preconditioner, gradients, rng)
            seen += list(start.seen)
        drawn = advance(density, State(start.position, start.step, preconditioner), 5000, rng)[0]
    rows = [quantities(density.sky(draw)) for draw in drawn]
    return {
        name: (sum(row[name] < value for row in rows) + rng.random()) / (len(rows) + 1)
        for name, value in quantities(density.sky(truth)).items()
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
