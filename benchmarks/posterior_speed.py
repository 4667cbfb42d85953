"""The M87 posterior beside one image by ehtim, NumPyro and Sgr A*; then memory and scaling.

NumPyro is left out unless it is installed.
"""

import argparse
import importlib.util
import multiprocessing
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import explicit_gains
import numpy as np
from arviz_stats.base import array_stats
from common import M87_BANDS, SGR_A, SGR_A_BANDS, ehtim_seconds, real_files, seconds, show
from threadpoolctl import threadpool_limits

import ehtclosure
from ehtclosure._core.posterior.alignment import AlignedDraws, bright_traces


def timed_posterior(pattern, folder, **settings):
    marks = [("start", time.perf_counter())]
    posterior = ehtclosure.sample(
        real_files(pattern),
        folder,
        overwrite=True,
        workers=2,
        progress=lambda text: marks.append((text, time.perf_counter())),
        **settings,
    )
    when = dict(marks)
    return posterior, time.perf_counter() - when["start"], when["writing"] - when["sampling"]


def rates(name, model, fluxes, elapsed):
    """Effective draws a second on two cores, from fluxes as (chain, draw, …)."""
    mesh, resolution = model.sky.layout.mesh, model.data.resolution
    draws = AlignedDraws.of(mesh, np.concatenate(fluxes), resolution, True)
    pixels = bright_traces(draws, resolution)[1]
    effective = array_stats.ess(pixels.T.reshape(-1, *fluxes.shape[:2]), method="bulk")
    found = {
        "flux": array_stats.ess(fluxes.sum(axis=(2, 3)), method="bulk"),
        "median pixel": np.median(effective),
        "slow pixel": np.quantile(effective, 0.05),
    }
    return {"sampler": name, "seconds": elapsed} | {k: float(v) / elapsed for k, v in found.items()}


def scaling(model, position, lengths):
    """With the track repeated on further days."""
    data = model.data
    for copies in lengths:
        longer = data.select(np.tile(np.arange(len(data)), copies))
        hours = longer.time + 24 * np.repeat(np.arange(copies), len(data))
        sky = model.sky
        if "variability" in sky.blocks:
            times = np.add.outer(24 * np.arange(copies), sky.flicker.times).ravel()
            sky = replace(sky, flicker=replace(sky.flicker, times=times))
        start = np.pad(position, (0, sky.blocks.size - len(position)))
        density = replace(model, data=replace(longer, time=hours), sky=sky).density(start)
        taken = seconds(partial(density, start))
        yield {"visibilities": len(longer), "ms": 1e3 * taken, "µs each": 1e6 * taken / len(longer)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nuts-draws", type=int, default=300, help="and as many to warm up")
    parser.add_argument("-o", "--output", type=Path, default=Path("build"), help="for the folders")
    options = parser.parse_args()
    stock = ehtim_seconds()
    posterior, whole, sampling = timed_posterior(M87_BANDS, options.output / "m87", measure="ring")
    row = {"ehtim s": stock, "posterior s": whole, "ratio": whole / stock}
    show([row | {"converged": posterior.converged}], "The whole job")
    varying, taken, _ = timed_posterior(SGR_A_BANDS, options.output / "sgra", **SGR_A)
    show([{"seconds": taken, "over M87": taken / whole, "converged": varying.converged}], "Sgr A*")
    mode = posterior._mode
    model, ends = mode.model, [chain[-1].position for chain in mode.chains.values()]
    if importlib.util.find_spec("numpyro"):
        jobs = [(model, ends[k], options.nuts_draws, options.nuts_draws, k) for k in range(2)]
        with multiprocessing.get_context("spawn").Pool(2) as pool:
            fluxes, elapsed = zip(*pool.map(explicit_gains.sample, jobs), strict=True)
        ours = rates("ehtclosure", model, mode.column("fluxes"), sampling)
        theirs = rates("NumPyro", model, np.array(fluxes), max(elapsed))
        ratio = {"sampler": "ratio"} | {name: ours[name] / theirs[name] for name in list(ours)[2:]}
        show([ours, theirs, ratio], "Effective draws a second, after warm-up")
    with threadpool_limits(1):
        show(list(scaling(model, ends[0], (1, 4, 16, 64))), "One gradient")
        end = next(iter(varying._mode.chains.values()))[-1].position
        show(list(scaling(varying._mode.model, end, (1, 2, 4, 8))), "The same with the flicker")
    script = (
        "import sys, resource, ehtclosure\n"
        "ehtclosure.sample(sys.argv[2:], sys.argv[1], npix=256, budget=8000, workers=2)\n"
        # Its own ru_maxrss would start from that of this process.
        "own = open('/proc/self/status').read().split('VmHWM:')[1].split()[0]\n"
        "print(int(own) // 1024, resource.getrusage(-1).ru_maxrss // 1024)"
    )
    with tempfile.TemporaryDirectory() as folder:
        line = [sys.executable, "-W", "ignore", "-c", script, folder, *real_files(M87_BANDS)]
        main, worker = subprocess.run(line, check=True, capture_output=True).stdout.split()
    show(
        [{"main process": int(main), "a worker": int(worker)}], "Peak memory at 256² pixels, in MB"
    )
