"""Posteriors of the real files, with no options but those for Sgr A*, beside the peers' images."""

import argparse
from pathlib import Path

import numpy as np
from common import (
    M87_BANDS,
    SGR_A_BANDS,
    WITH_CLEAN,
    against_clean,
    against_reference,
    command,
    ehtim_seconds,
    real_files,
    show,
    watched,
)
from scipy import ndimage

import ehtclosure
from ehtclosure._core.sky.images import blur, sky_coordinates
from ehtclosure._core.sky.ring import Ring
from ehtclosure._workflows.data.observed import cut, load_averaged
from ehtclosure._workflows.sample.options import SampleSettings

FILES = {
    "M87, 11 April": M87_BANDS,
    "M87, 5 April": "SR1_M87_2017_095*",
    "M87, 2018": "*M87_2018*",
    "M87, 25 April 2018": "hard/*M87*",
    "3C 279": "SR1_3C279*",
    "Sgr A*": SGR_A_BANDS,
    **{name: files[0] for name, files in WITH_CLEAN.items()},
}


def blurred_mean(contents, resolutions):
    return blur(contents.stokes["I"].mean, resolutions * contents.resolution / contents.grid.step)


def brightest_outside(contents):
    """The greatest brightness over two radii from the ring's centre, over the ring's peak."""
    mean = blurred_mean(contents, 1 / 3)
    ring = Ring.locate(mean)
    distance = np.hypot(*(np.indices(mean.shape) - np.reshape(ring.centre, (2, 1, 1))))
    return mean[distance > 2 * ring.radius].max() / mean.max()


def two_components(contents):
    """Their separation, and the angle from the northern one's long axis to the line between."""
    mean = blurred_mean(contents, 1 / 2)
    labels, count = ndimage.label(mean > 0.2 * mean.max())
    east, north = sky_coordinates(len(mean), contents.grid.fov)
    parts = sorted((labels == k + 1 for k in range(count)), key=lambda part: -mean[part].sum())
    upper, lower = sorted(parts[:2], key=lambda part: -north[part].mean())
    places = [np.array([east[part], north[part]]) for part in (upper, lower)]
    line = np.average(places[0], 1, mean[upper]) - np.average(places[1], 1, mean[lower])
    long_axis = np.linalg.eigh(np.cov(places[0], aweights=mean[upper]))[1][:, 1]
    length = np.linalg.norm(line)
    return {"separation": length, "angle": np.degrees(np.arccos(abs(long_axis @ line) / length))}


def measure(name, seed, options, unit):
    folder = options.output / f"{name}, {options.method}, {seed}"
    files = real_files(FILES[name])
    flags = ["--seed", seed, "--method", options.method, "--effective", options.effective]
    if name == "Sgr A*":
        flags += ["--variable", "--scattering", "sgra"]
    if name.startswith(("M87", "Sgr A*")):
        flags += ["--measure", "ring"]
    cost = watched("sample", *files, *flags, "-o", folder, "--overwrite")
    posterior = ehtclosure.load(folder)
    contents, summary = posterior._contents, posterior.summary
    mean, fov = contents.stokes["I"].mean, contents.grid.fov
    row = {"data": name, "seed": seed, "converged": posterior.converged}
    row |= {"images": len(summary["modes"]), "R-hat": summary["diagnostics"]["pixel_rhat"]}
    row |= cost | {"ehtim images": cost["seconds"] / unit}
    row |= {
        "loss": summary["chosen"]["gain_loss"],
        "flux": summary["flux"]["median"],
        **summary["chi2"],
    }
    if name in WITH_CLEAN:
        observed = cut(load_averaged(files, SampleSettings()), 0)
        row |= against_clean(mean, fov, observed, WITH_CLEAN[name][1])
        if not seed:  # a quick image takes the same time at any
            row["quick, in ehtim images"] = command("image", *files) / unit
    elif name.startswith("M87"):
        diameter = summary["ring"]["diameter"]
        row |= {"correlation": against_reference(mean, fov), "outside": brightest_outside(contents)}
        row |= {"diameter": diameter["median"], "±": diameter["std"]}
    elif name == "Sgr A*":
        row |= summary["ring"]["diameter"] | {"flicker": summary["flicker_amplitude"]["median"]}
    elif name == "3C 279":
        row |= two_components(contents)
    print(row, *summary["warnings"], sep="\n  ", flush=True)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=FILES)
    parser.add_argument("--method", default="marginal")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--effective", type=int, default=400)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/real"))
    options = parser.parse_args()
    unit = ehtim_seconds()
    jobs = [(name, seed) for name in options.names for seed in options.seeds]
    show([measure(*job, options, unit) for job in jobs], __doc__)
