"""Posteriors of the real files, with no options but those for Sgr A*, beside the peers' images."""

import argparse
import time
from pathlib import Path

import numpy as np
from common import (
    M87_BANDS,
    SGR_A,
    SGR_A_BANDS,
    WITH_CLEAN,
    against_clean,
    against_reference,
    command,
    ehtim_seconds,
    real_files,
    show,
)
from scipy import ndimage

import ehtclosure
from ehtclosure._core.sky.images import blur, sky_coordinates
from ehtclosure._core.sky.ring import Ring

FILES = {
    "M87, 11 April": M87_BANDS,
    "M87, 5 April": "SR1_M87_2017_095*",
    "M87, 2018": "*M87_2018*",
    "M87, 25 April 2018": "hard/*M87*",
    "3C 279": "SR1_3C279*",
    "Sgr A*": SGR_A_BANDS,
    **{name: files[0] for name, files in WITH_CLEAN.items()},
}


def brightest_outside(mode):
    """The greatest brightness over two radii from the ring's centre, over the ring's peak."""
    mean = blur(mode.moments[0], mode.resolution_in_pixels / 3)
    ring = Ring.locate(mean)
    distance = np.hypot(*(np.indices(mean.shape) - np.reshape(ring.centre, (2, 1, 1))))
    return mean[distance > 2 * ring.radius].max() / mean.max()


def two_components(mode):
    """Their separation, and the angle from the northern one's long axis to the line between."""
    mean = blur(mode.moments[0], mode.resolution_in_pixels / 2)
    labels, count = ndimage.label(mean > 0.2 * mean.max())
    east, north = sky_coordinates(len(mean), mode.grid.fov)
    parts = sorted((labels == k + 1 for k in range(count)), key=lambda part: -mean[part].sum())
    upper, lower = sorted(parts[:2], key=lambda part: -north[part].mean())
    places = [np.array([east[part], north[part]]) for part in (upper, lower)]
    line = np.average(places[0], 1, mean[upper]) - np.average(places[1], 1, mean[lower])
    long_axis = np.linalg.eigh(np.cov(places[0], aweights=mean[upper]))[1][:, 1]
    length = np.linalg.norm(line)
    return {"separation": length, "angle": np.degrees(np.arccos(abs(long_axis @ line) / length))}


def measure(name, seed, options, unit):
    folder = options.output and options.output / f"{name}, {options.method}, {seed}"
    settings = {"seed": seed, "method": options.method, "effective": options.effective}
    if name == "Sgr A*":
        settings |= SGR_A
    if name.startswith("M87"):
        settings["measure"] = "ring"
    began = time.perf_counter()
    posterior = ehtclosure.sample(real_files(FILES[name]), folder, overwrite=True, **settings)
    seconds = time.perf_counter() - began
    mode, summary = posterior._contents.values["modes"][0], posterior.summary
    mean, fov = posterior._contents.stokes["I"].mean, posterior._contents.grid.fov
    row = {"data": name, "seed": seed, "converged": posterior.converged}
    row |= {"images": len(summary["modes"]), "R-hat": summary["diagnostics"]["pixel_rhat"]}
    row |= {"seconds": seconds, "ehtim images": seconds / unit}
    row |= {
        "loss": summary["chosen"]["gain_loss"],
        "flux": summary["flux"]["median"],
        **summary["chi2"],
    }
    if name in WITH_CLEAN:
        row |= against_clean(mean, fov, mode.observed, WITH_CLEAN[name][1])
        row["quick, in ehtim images"] = command("image", *real_files(FILES[name])) / unit
    elif name.startswith("M87"):
        diameter = posterior.measure("ring")["diameter"]
        row |= {"correlation": against_reference(mean, fov), "outside": brightest_outside(mode)}
        row |= {"diameter": diameter.median, "±": diameter.std}
    elif name == "Sgr A*":
        row |= summary["ring"]["diameter"] | {"flicker": summary["flicker_amplitude"]["median"]}
    elif name == "3C 279":
        row |= two_components(mode)
    print(row, *summary["warnings"], sep="\n  ", flush=True)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=FILES)
    parser.add_argument("--method", default="marginal")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--effective", type=int, default=400)
    parser.add_argument("-o", "--output", type=Path, help="keep each posterior in this folder")
    options = parser.parse_args()
    unit = ehtim_seconds()
    jobs = [(name, seed) for name in options.names for seed in options.seeds]
    show([measure(*job, options, unit) for job in jobs], __doc__)
