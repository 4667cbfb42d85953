"""Image fidelity with known truth: our three methods beside three of ehtim's.

All methods get the same data, start, regularisers and schedule, and the true gain width if they
take one. Each tries the same four data weights on four cases of its own, and keeps the best.
"closure in Imager" runs our terms under ehtim's optimiser, to tell the two effects apart.
"""

import argparse
import itertools
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import resumed, show
from threadpoolctl import threadpool_limits

from ehtclosure import GainPrior, InputError, register
from ehtclosure._adapters.stock import StockImager, stock_gains
from ehtclosure._core.sky import images, simulate
from ehtclosure._workflows.image.methods import Methods
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.image.scene import build_scene
from ehtclosure._workflows.image.schedule import follow_schedule
from ehtclosure._workflows.image.stock_rounds import stock_minimiser

IN_STOCK_IMAGER = {
    "closure in Imager": ("cphase_cov", "logcamp_cov"),
    "ehtim": ("cphase", "logcamp"),
    "ehtim diag": ("cphase_diag", "logcamp_diag"),
}
METHODS = ("closure", "marginal", "selfcal", *IN_STOCK_IMAGER, "ehtim selfcal")
WEIGHTS = (50, 200, 800, 3200)
NPIX, FOV, FLUX = 32, 128, 0.6
TUNING_SEED = 1000


def observation(source, gain_error, flagged, seed):
    """The truth is finer than the images, so no method can match it pixel for pixel."""
    rng = np.random.default_rng([seed, simulate.SOURCES.index(source), round(100 * gain_error)])
    truth = simulate.source_image(source, 3 * NPIX, FOV, FLUX)
    band = simulate.observe(simulate.eht_coverage(), truth, FOV, GainPrior(gain_error), rng)
    binned = truth.reshape(NPIX, 3, NPIX, 3).sum(axis=(1, 3))
    return band.select(rng.random(len(band.data)) >= flagged), binned


def amplitudes_and_selfcal(methods, gain_error):
    """amp + cphase with the gain error as systematic noise, then two rounds of selfcal and vis."""
    scene, settings = methods.scene, methods.scene.settings
    first = stock_minimiser(methods.scene, ("amp", "cphase"), systematic_noise=gain_error)
    pixels = follow_schedule(methods.scene, methods.closures, "ehtim", first).pixels
    (band,) = scene.observed.bands
    data = band.data
    for _ in range(2):
        gain = stock_gains(band, pixels, scene.grid.pixel, methods.instrument.prior).set_index(
            ["time", "station"]
        )
        one, other = (
            gain["gain"].loc[list(zip(data.time, end, strict=True))].to_numpy()
            for end in (data.station1, data.station2)
        )
        factor = one * other.conj()
        calibrated = replace(data, vis=data.vis / factor, sigma=data.sigma / abs(factor))
        bands = [replace(band, data=calibrated)]
        imager = StockImager(bands, scene.grid.pixel, scene.regularisers, ["vis"])
        pixels = imager.minimise(pixels, 2 * settings.data_weight, settings.maxit)
    return pixels


def methods_for(weight, source, gain_error, flagged, seed):
    """The ways to image one case, and its truth."""
    band, truth = observation(source, gain_error, flagged, seed)
    given = {"fov": FOV, "npix": NPIX, "flux": FLUX, "gain_amp": gain_error, "data_weight": weight}
    return Methods(build_scene([band], Settings.parse(given | {"start": "gaussian"}))), truth


def run(*job):
    method, weight, source, gain_error, flagged, seed = job
    record = dict(zip(("method", "weight", "source", "gain", "flagged", "seed"), job, strict=True))
    began = time.perf_counter()
    with threadpool_limits(1):
        methods, truth = methods_for(weight, source, gain_error, flagged, seed)
        try:
            if method == "ehtim selfcal":
                pixels = amplitudes_and_selfcal(methods, gain_error)
            elif method in IN_STOCK_IMAGER:
                register()
                minimise = stock_minimiser(methods.scene, IN_STOCK_IMAGER[method])
                pixels = follow_schedule(methods.scene, methods.closures, "ehtim", minimise).pixels
            else:
                pixels = methods.image(method).pixels
        except InputError as error:
            print(f"{job} failed: {error}", flush=True)
            return record
    return record | {
        "seconds": time.perf_counter() - began,
        "correlation": images.correlation(pixels, truth),
        "error": np.linalg.norm(images.align(pixels, truth) - truth) / np.linalg.norm(truth),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/fidelity.jsonl"))
    options = parser.parse_args()

    def measured(jobs):
        return pd.DataFrame(resumed(options.output, list(jobs), run, one_to_a_core=True))

    trials = itertools.product(METHODS, WEIGHTS, simulate.SOURCES, [0.2], [0.0], [TUNING_SEED])
    tuning = measured(trials).pivot_table("error", "method", "weight")
    show(tuning.reset_index(), "Mean error in tuning, by data weight")
    cases = itertools.product(simulate.SOURCES, (0.05, 0.2, 1.0), (0.0, 0.3), range(options.seeds))
    table = measured((m, int(tuning.loc[m].idxmin()), *case) for case in cases for m in METHODS)
    overall = table.groupby("method", sort=False).agg(
        runs=("error", "count"),
        correlation=("correlation", "mean"),
        worst=("correlation", "min"),
        error=("error", "mean"),
        standard_error=("error", "sem"),
        seconds=("seconds", "median"),
    )
    show(overall.reset_index(), "All cases")
    for split in ("gain", "flagged", "source"):
        means = table.pivot_table("correlation", "method", split, sort=False)
        show(means.reset_index(), f"Mean correlation by {split}")


if __name__ == "__main__":
    main()
