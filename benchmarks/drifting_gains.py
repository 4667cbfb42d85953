"""Gain and image errors under a drifting prior and under independent time stamps.

Log amplitudes follow an Ornstein–Uhlenbeck process of width 0.2 and time scale 2 h, and are sampled
every 5 minutes. Both priors know the width.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from common import show
from threadpoolctl import threadpool_limits

from ehtclosure import GainPrior
from ehtclosure._core.gains.solver import GainSolver
from ehtclosure._core.gains.table import tabulate
from ehtclosure._core.sky import images, simulate
from ehtclosure._workflows.imaging.methods import Methods
from ehtclosure._workflows.imaging.scene import build_scene
from ehtclosure._workflows.options.image import Settings

PRIORS = {"independent": GainPrior(0.2), "drifting": GainPrior(0.2, amp_timescale=2.0)}
HOURS, SEEDS = np.arange(0.5, 7.6, 1 / 12), 10


def trial(integration, seed):
    rng, truth = np.random.default_rng(seed), simulate.source_image("crescent", 32)
    coverage = simulate.eht_coverage(HOURS, integration)
    band = simulate.observe(coverage, truth, 128, GainPrior(0, 0), rng)
    graph, gains = simulate.draw_gains(band.data, PRIORS["drifting"], rng)
    factor = gains[graph.first] * gains[graph.second].conj()
    data = replace(band.data, vis=band.data.vis * factor, sigma=band.data.sigma * abs(factor))
    model = simulate.FourierOperator(
        data.u, data.v, truth.shape, 4 * simulate.MICROARCSECOND
    ).forward(truth)
    for name, prior in PRIORS.items():
        solver = GainSolver(data, prior)
        solved = tabulate(solver, solver.solve(model))[0]
        error = np.log(solved["amp"] / abs(gains))
        row = {
            "integration s": integration,
            "prior": name,
            "median S/N": np.median(data.snr),
            "rms gain error": np.sqrt(np.mean(error**2)),
        }
        for entropy in (100, 10):
            given = {
                "fov": 128,
                "npix": 32,
                "flux": 0.6,
                "noise": 0,
                "data_weight": 200,
                "start": "gaussian",
            }
            settings = Settings.parse(given | {"gain_prior": prior, "simple": entropy})
            image = Methods(build_scene([replace(band, data=data)], settings)).image("marginal")
            row[f"image error, simple {entropy}"] = images.relative_error(image.pixels, truth)
        yield row


if __name__ == "__main__":
    with threadpool_limits(1):
        table = pd.DataFrame(
            row for t in (10, 120) for seed in range(SEEDS) for row in trial(t, seed)
        )
    grouped = table.groupby(["integration s", "prior"], sort=False)
    show(grouped.mean().reset_index(), f"Means of {SEEDS} draws")
    show(grouped.sem().reset_index(), "Their standard errors")
