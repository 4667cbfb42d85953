"""Do a jet's ridge line, widths and opening angle lie in their intervals?

Jets are straight cones, bent cones or parabolas, with a Gaussian section, a brightness that falls
and knots along them. They have the rows and the noise of real VLBA files, with gain errors and
baseline-based errors. The posteriors are short runs.

The ridge is held to the jet's axis. Intervals are held to the same measurement on the true image,
since any beam cuts a bend's corner, and mixes in the narrower jet upstream. The ratio of our widths
to the section's is given too.
"""

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import real_files, resumed, show
from component_jets import FILES, coverage, observed
from deep_jets import SHORT

import ehtclosure
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.components.maps import image_of
from ehtclosure._core.components.shapes import Gaussian
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.placement import conventional_centre
from ehtclosure._core.sky.ridge import RidgeFinder

SHAPES = "straight", "bent", "parabolic"


def jet(seed):
    """The band, and the sky as rows of flux, east, north and FWHM with the core first."""
    rng = np.random.default_rng([seed, 43])
    band = coverage(FILES[seed % len(FILES)])
    beam = Beam.fitted(band.data).round.major
    shape = SHAPES[seed % len(SHAPES)]
    length = rng.uniform(7, 12)
    radius = np.geomspace(0.2, length, 150)
    bend = rng.choice([-1, 1]) * rng.uniform(0.3, 0.7) * (shape == "bent")
    angle = rng.uniform(0, 2 * np.pi) + bend * radius / length
    fwhm = 4 * rng.uniform(0.2, 0.4) * (radius / 4) ** (0.55 if shape == "parabolic" else 1)
    knots = rng.uniform(1, length, (3, 1))
    flux = radius ** -rng.uniform(0.1, 0.7) * (1 - (radius / length) ** 4)
    flux *= 1 + rng.uniform(0, 1.5, 3) @ np.exp(-0.5 * (np.log(radius / knots) / 0.1) ** 2)
    core = rng.uniform(0.7, 2)
    flux *= core * rng.uniform(0.4, 1) / flux.sum()
    rows = np.c_[flux, radius * np.sin(angle), radius * np.cos(angle), fwhm]
    rows = np.vstack([[core, 0, 0, rng.uniform(0.05, 0.2)], rows]) * [1, beam, beam, beam]
    return observed(band, rows, rng, (0.001, 0.003)), rows


def true_ridge(rows, found, resolution):
    """The same measurement's places and widths at the same distances; and its origin."""
    grid = Grid(2.6 * np.hypot(*rows[-1, 1:3]), 601)
    gaussians = [Gaussian.of(flux, (north, east), fwhm) for flux, east, north, fwhm in rows]
    pixels = image_of(gaussians, grid)
    origin = conventional_centre(pixels, grid.fov, resolution)
    finder = RidgeFinder(grid.moved(-origin), found.beam)
    true = finder.measured([pixels], finder.cuts(pixels, 1e-6))
    # The pixels' own blur and pulse are no part of the sky.
    width = np.sqrt(np.maximum(true.width[0] ** 2 - (2.5**2 + 0.92) * grid.step**2, 0))
    at_our_cuts = partial(np.interp, found.table["distance"], true.distance)
    return at_our_cuts(true.place[0]), at_our_cuts(width), origin


def scored(posterior, rows):
    found = ehtclosure.ridge(posterior)
    table = found.table
    resolution = posterior.summary["chosen"]["resolution"]
    true_place, width, origin = true_ridge(rows, found, resolution)
    place = (table["distance"] * np.exp(1j * np.radians(table["angle"]))).to_numpy()
    true_angle = table["angle"] + np.angle(true_place / place, deg=True)
    place = place + origin @ [1, 1j]
    axis = rows[1:, 2] + 1j * rows[1:, 1]
    on_axis = np.interp(np.abs(place), np.abs(axis), axis / np.abs(axis))
    offset = np.abs(place * np.angle(place / on_axis)) / found.beam
    section = np.interp(np.abs(place), np.abs(axis), rows[1:, 3])
    resolved = table["resolved"].to_numpy()
    row = {
        "cuts": len(table),
        "ridge rms": float(np.sqrt(np.mean(offset**2))),
        "cuts within a tenth": float(np.mean(offset < 0.1)),
        "places held": true_angle.between(table["angle_low"], table["angle_high"]).mean(),
        "widths held": float(table.eval("width_low <= @width <= width_high").mean()),
        "width error": float(np.median(table["width"] / width - 1)),
        "over the section's": float(np.median(table["width"] / section)),
    }
    angles = np.degrees(2 * np.arctan(width / 2 / table["distance"]))
    if estimate := found.opening_angle:
        truth = np.median(angles[resolved])
        low, high = estimate.interval()
        row["angle held"] = float(low <= truth <= high)
        row["angle error"] = estimate.median / truth - 1
        row["angle std"] = estimate.std / truth
    if found.width_index:
        row["index"] = found.width_index.median
    return row


def posterior_of(seed, folder):
    band, rows = jet(seed)
    folder = folder / f"ridge-{seed}"
    with warnings.catch_warnings(action="ignore"):
        if not (folder / "summary.json").exists():
            ehtclosure.sample(obsdata_of(band), folder, overwrite=True, workers=1, **SHORT)
        return ehtclosure.load(folder), rows


def run(seed, folder):
    return {"shape": SHAPES[seed % len(SHAPES)]} | scored(*posterior_of(seed, folder))


def m87(folder):
    posterior = ehtclosure.sample(real_files("vlba/M87_mojave.uvfits"), **SHORT)
    posterior.save(folder / "m87", overwrite=True)
    found = ehtclosure.ridge(posterior)
    row = {"from, mas": found.table["distance"].min() / 1e3}
    row["to, mas"] = found.table["distance"].max() / 1e3
    for name in ("width_index", "opening_angle"):
        estimate = getattr(found, name)
        row |= {name: estimate.median, f"{name}_std": estimate.std}
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", nargs=2, type=int, default=[2000, 2020], metavar=("FROM", "TO"))
    parser.add_argument("-o", "--output", type=Path, default=Path("build/ridges"))
    options = parser.parse_args()
    jobs = [(seed,) for seed in range(*options.seeds)]
    measure = partial(run, folder=options.output)
    table = pd.DataFrame(resumed(options.output / "jets.jsonl", jobs, measure, True))
    show([table.drop(columns="shape").mean()], f"Means of {len(table)} jets")
    show(table.groupby("shape", as_index=False).mean(), "By shape")
    show(resumed(options.output / "m87.jsonl", [()], partial(m87, options.output)), "M87 by MOJAVE")
