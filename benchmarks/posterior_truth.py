"""Posteriors of known skies, with no options: their fidelity, and whether their intervals hold."""

import argparse
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import skies
from common import show

from ehtclosure._core.sky.images import align, blur, regrid
from ehtclosure._core.tuning.sampler import BRIGHT
from ehtclosure._workflows.observed import cut
from ehtclosure._workflows.options.sample import SampleSettings
from ehtclosure._workflows.sampling.run import sample_observed


def measure(name, array, options):
    case = skies.observe(name, array, options.seed)
    folder = options.output and options.output / f"{name}-{array}"
    posterior = sample_observed(
        cut([case.band], 0), SampleSettings(effective=options.effective), folder, overwrite=True
    )
    mode, summary = posterior._mode, posterior.summary
    grid, fwhm = mode.grid, mode.resolution_in_pixels / 2
    draws = mode.some(400).render(fwhm)
    truth = blur(case.truth, skies.PIXELS_PER_RESOLUTION / 2)
    truth = align(truth, case.on_grid(draws.mean(axis=0), grid.fov))
    truth = regrid(truth, case.fov, grid.npix, grid.fov)
    bright = truth >= BRIGHT * truth.max()
    low, high = np.quantile(draws[:, bright], [0.025, 0.975], axis=0)
    row = {
        "sky": name,
        "array": array,
        "overlap": case.overlap(mode.moments[0], grid.fov),
        "pixels held": np.mean((low <= truth[bright]) & (truth[bright] <= high)),
        "flux low": summary["flux"]["low"],
        "flux high": summary["flux"]["high"],
        "flux held": summary["flux"]["low"] <= skies.FLUX <= summary["flux"]["high"],
        "converged": posterior.converged,
        "warnings": len(summary["warnings"]),
        "seconds": summary["seconds"],
    }
    if name == "disk":
        mean = blur(mode.moments[0], mode.resolution_in_pixels / 3)
        row["dimmest inside"] = mean[truth > 0.9 * truth.max()].min() / mean.max()
    print(row, flush=True)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the skies and their errors")
    parser.add_argument("--effective", type=int, default=400)
    parser.add_argument("--skies", nargs="+", default=skies.SKIES)
    parser.add_argument("--arrays", nargs="+", default=skies.ARRAYS)
    parser.add_argument("-o", "--output", type=Path, help="keep each posterior in this folder")
    options = parser.parse_args()
    rows = [measure(*case, options) for case in itertools.product(options.skies, options.arrays)]
    show(rows, __doc__)
    print(pd.DataFrame(rows)[["overlap", "pixels held", "flux held"]].mean().to_string())
