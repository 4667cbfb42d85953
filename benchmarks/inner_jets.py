"""Does ``fit`` find the knots that lie close to the core, and a plain ellipse?

jets      Clumpy knots over a smooth cone, from a fifth of a beam outward.
ellipses  One elliptical Gaussian.

Both are seen on the rows of real VLBA files, long beams among them, with those files' noise, gain
errors and baseline-based errors. A knot is found if a component of its own lies within half its
FWHM, or a fifth of a resolution, and has its flux to a factor of 2.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import resumed, show
from component_jets import QUANTITIES, clump, coverage, observed
from scipy.optimize import linear_sum_assignment

import ehtclosure
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.sky.beam import Beam

FILES = (
    "0506+056.u.2010_07_12.uvf",
    "J1033_vis.fits",
    "0506+056.u.2019_08_04.uvf",
    "M87_mojave.uvfits",
    "OJ287_u1.uvf",
    "3C111_Q.uvf",
)
CLOSE = 0.95  # resolutions, which is 0.45 mas for the VLBA at 15 GHz


def jet(seed):
    """The band; and the core and the knots, as rows of flux, east, north and FWHM."""
    rng = np.random.default_rng([seed, 2])
    band = coverage(FILES[seed % len(FILES)])
    resolution = band.data.resolution
    direction = rng.uniform(0, 2 * np.pi)
    beam = Beam.fitted(band.data)
    across = direction - np.radians(beam.angle)
    along_jet = 1 / np.hypot(np.cos(across) / beam.major, np.sin(across) / beam.minor)

    count = rng.integers(3, 6)
    first = along_jet * rng.uniform(0.2, 0.5)
    distance = first * np.cumprod(np.r_[1, rng.uniform(1.6, 2.7, count - 1)])
    angle = direction + rng.normal(0, 0.1, count)
    core = [rng.uniform(0.4, 1.5), 0, 0, resolution * rng.uniform(0.06, 0.25)]
    flux = 0.25 * core[0] * (distance / first) ** -0.6 * rng.lognormal(0, 0.45, count)
    fwhm = 0.1 * resolution + distance * rng.uniform(0.12, 0.35, count)
    knots = np.c_[flux, distance * np.sin(angle), distance * np.cos(angle), fwhm]
    parts, moments = zip(*(clump(knot, rng) for knot in knots), strict=True)

    radius = np.geomspace(first / 2, 1.5 * distance[-1], 60)
    profile = radius ** -rng.uniform(0, 0.6)
    profile *= rng.uniform(0.05, 0.3) * flux.sum() / profile.sum()
    places = np.outer(radius, [np.sin(direction), np.cos(direction)])
    cone = np.c_[profile, places, rng.uniform(0.25, 0.45) * radius]
    gaussians = np.vstack([core, *parts, cone])
    return observed(band, gaussians, rng), np.vstack([core, moments])


def ellipse(seed):
    """The band; and the FWHM, the axial ratio and the angle in degrees."""
    rng = np.random.default_rng([seed, 3])
    band = coverage(FILES[seed % len(FILES)])
    fwhm = band.data.resolution * rng.uniform(0.6, 2.5)
    ratio = rng.uniform(0.2, 0.7)
    angle = rng.uniform(0, np.pi)
    # Round Gaussians along a line, with Gauss–Hermite weights, make an exact ellipse.
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    offsets = nodes * fwhm * np.sqrt((1 - ratio**2) / (8 * np.log(2)))
    places = np.outer(offsets, [np.sin(angle), np.cos(angle)])
    gaussians = np.c_[weights / weights.sum(), places, np.full(len(nodes), fwhm * ratio)]
    return observed(band, gaussians, rng), (fwhm, ratio, np.degrees(angle))


def scored(table, truth, resolution):
    """A row for the core and for each knot."""
    places = truth[:, 1:3]
    gaps = np.linalg.norm(places[:, None] - table[["east", "north"]].to_numpy(), axis=2)
    gaps /= np.maximum(truth[:, 3:] / 2, resolution / 5)
    matches = (gaps < 1) & (np.abs(np.log2(table["flux"].to_numpy() / truth[:, :1])) < 1)
    partner = dict(zip(*linear_sum_assignment(np.where(matches, gaps, 100)), strict=True))
    nearest = np.sort(np.linalg.norm(places[:, None] - places, axis=2))[:, 1]
    rows = []
    for number, true in enumerate(truth):
        found = number in partner and bool(matches[number, partner[number]])
        row = {"core": not number, "found": found, "close": nearest[number] < CLOSE * resolution}
        if found or not number:
            own = table.iloc[partner[number] if number else 0]
            # A knot's true size is its mean over the directions.
            scale = np.array([1, 1, 1, np.sqrt((1 + own["ratio"] ** 2) / 2)])
            for name, value in zip(QUANTITIES, true / scale, strict=True):
                row[name] = bool(own[f"{name}_low"] <= value <= own[f"{name}_high"])
        rows.append(row)
    return rows


def run(kind, seed):
    band, truth = {"jets": jet, "ellipses": ellipse}[kind](seed)
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = ehtclosure.fit(obsdata_of(band))
    table = result.components
    row = {"seconds": time.perf_counter() - began, "warned": bool(result.summary["warnings"])}
    if kind == "jets":
        rows = scored(table, truth, band.data.resolution)
        return row | {"rows": rows, "surplus": len(table) - len(truth)}
    error = np.abs(table.loc[0, ["fwhm", "ratio"]].to_numpy() / truth[:2] - 1).max()
    turn = abs((table.loc[0, "angle"] - truth[2] + 90) % 180 - 90)
    return row | {"right": bool(len(table) == 1 and error < 0.05 and turn < 5)}


def totals(results):
    epochs = pd.DataFrame(results)
    row = {"cases": len(epochs), "warned": epochs["warned"].sum()}
    row["median seconds"] = epochs["seconds"].median()
    if "right" in epochs:
        return row | {"right": epochs["right"].mean()}
    rows = pd.DataFrame(epochs["rows"].sum())
    knots = rows[~rows["core"]]
    held = knots.loc[knots["found"], list(QUANTITIES)].astype(float).mean()
    of_core = rows.loc[rows["core"], ["flux", "fwhm"]].astype(float).mean()
    return row | {
        "found": knots["found"].mean(),
        "close found": knots.loc[knots["close"], "found"].mean(),
        "surplus": epochs["surplus"].mean(),
        "unmatched": epochs["surplus"].mean() + np.sum(~rows["found"]) / len(epochs),
        **held.add_suffix(" held"),
        **of_core.add_prefix("core's ").add_suffix(" held"),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["jets", "ellipses"])
    parser.add_argument("--seeds", nargs=2, type=int, default=[2000, 2060], metavar=("FROM", "TO"))
    parser.add_argument("-o", "--output", type=Path, default=Path("build/inner_jets.jsonl"))
    options = parser.parse_args()
    for part in options.parts:
        jobs = [(part, seed) for seed in range(*options.seeds)]
        show([totals(resumed(options.output, jobs, run, one_to_a_core=True))], part)
