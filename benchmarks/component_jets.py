"""``fit`` on simulated jets, beside the usual practice: how often do the intervals hold the truth?

The jets are seen on the rows of real VLBA files, before averaging, with those files' noise. Their
knots are Gaussians, or clumps of twelve lumps whose true values are their moments. The usual
practice is given the true number of components and the true start. It fits them in turn with
self-calibration, and scales its formal errors to the χ².
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import real_files, resumed, show
from scipy.optimize import least_squares, linear_sum_assignment
from threadpoolctl import threadpool_limits

import ehtclosure
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.arrays import label_rows, mean_per_label
from ehtclosure._core.data.averaging import average
from ehtclosure._core.gains.table import self_calibrated
from ehtclosure._core.sky.images import FWHM_PER_SIGMA
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._io.load import load_bands

FILES = "3C111_C.uvf", "3C111_Q.uvf", "J1033_vis.fits", "M87_mojave.uvfits", "3C345MAR18.UVP"
QUANTITIES = "flux", "east", "north", "fwhm"


def coverage(name):
    return replace(load_bands(real_files(f"*/{name}"))[0], subbands=None)


def jet(resolution, rng):
    """Rows of flux, east, north and FWHM: a core, and two to five knots."""
    count = rng.integers(2, 6)
    distance = np.cumsum(rng.uniform(1.2, 3.5, count))
    angle = rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.12, count)
    flux = np.exp(rng.uniform(np.log(0.02), np.log(0.4), count))
    fwhm = rng.uniform(0.15, 0.5, count) + distance * rng.uniform(0.02, 0.1, count)
    knots = np.c_[flux, distance * np.sin(angle), distance * np.cos(angle), fwhm]
    core = [rng.uniform(0.7, 2), 0, 0, rng.uniform(0.05, 0.35)]
    return np.vstack([core, knots]) * [1, resolution, resolution, resolution]


def clump(knot, rng):
    """Twelve unequal lumps, and their flux, centroid and FWHM by second moments."""
    flux, east, north, fwhm = knot
    share = rng.uniform(0.5, 1.5, 12)
    share /= share.sum()
    own = rng.uniform(0.1, 0.6) * fwhm
    places = [east, north] + rng.normal(size=(12, 2)) * np.sqrt(fwhm**2 - own**2) / FWHM_PER_SIGMA
    centre = share @ places
    spread = FWHM_PER_SIGMA**2 * share @ np.sum((places - centre) ** 2, axis=1) / 2
    return np.c_[flux * share, places, np.full(12, own)], [flux, *centre, np.sqrt(own**2 + spread)]


def visibilities(data, gaussians):
    k = 2 * np.pi * MICROARCSECOND * np.array([data.u, data.v])
    decay = np.outer((gaussians[:, 3] / FWHM_PER_SIGMA) ** 2 / 2, np.sum(k**2, axis=0))
    return gaussians[:, 0] @ np.exp(1j * gaussians[:, 1:3] @ k - decay)


def observed(band, gaussians, rng, lasting_errors=(0, 0.003), only_lose=False, phases=None):
    """Gains last, drift and jump between scans. Baselines keep one of the `lasting_errors`.

    The gains' `phases` have that rms, or else are random.
    """
    data = band.data
    scan = label_rows(data.scan)
    hours = mean_per_label(scan, data.time)
    shape = len(hours), len(data.stations)
    root = np.linalg.cholesky(np.exp(-np.abs(hours[:, None] - hours) / 2))
    logs = 0.07 * rng.normal(size=shape[1]) + 0.06 * root @ rng.normal(size=shape)
    if only_lose:
        logs = -np.abs(logs)
    logs += 0.02 * rng.normal(size=shape)
    angles = 2 * np.pi * rng.random(shape) if phases is None else rng.normal(0, phases, shape)
    gains = np.exp(logs + 1j * angles)
    lasting = rng.choice(lasting_errors) * rng.normal(size=(shape[1], shape[1], 2)) @ [1, 1j]
    factor = gains[scan, data.first] * gains[scan, data.second].conj()
    factor *= np.exp(lasting[data.first, data.second])
    noise = data.sigma * (rng.normal(size=(len(data), 2)) @ [1, 1j])
    return replace(band, data=replace(data, vis=factor * visibilities(data, gaussians) + noise))


def case(kind, seed):
    rng = np.random.default_rng([seed, kind == "clumps"])
    band = coverage(FILES[seed % len(FILES)])
    truth = gaussians = jet(band.data.resolution, rng)
    if kind == "clumps":
        lumps, moments = zip(*(clump(knot, rng) for knot in truth), strict=True)
        gaussians, truth = np.vstack(lumps), np.array(moments)
        if seed % 2:  # the core is then a plain Gaussian
            gaussians = np.vstack([truth[0], *lumps[1:]])
    return observed(band, gaussians, rng), truth - [0, *truth[0, 1:3], 0]


def usual_practice(band, truth):
    data = average(band, None)[0].data
    free = np.ones(truth.shape, bool)
    free[0, 1:3] = False
    values = truth.copy()

    def residuals(vector, calibrated):
        values[free] = vector
        return ((calibrated.vis - visibilities(data, values)) / calibrated.sigma).view(float)

    # Self-calibration keeps the mean gain at 1, as Difmap's does.
    values[:, 0] *= np.exp(np.mean(np.log(np.abs(data.vis / visibilities(data, values)))))
    for _ in range(5):
        calibrated = self_calibrated(data, None, visibilities(data, values)[None]).data
        best = least_squares(residuals, values[free], x_scale="jac", args=[calibrated])
    std = np.zeros(truth.shape)
    std[free] = np.sqrt(np.diag(np.linalg.pinv(best.jac.T @ best.jac)) * np.mean(best.fun**2))
    values[:, 3] = np.abs(values[:, 3])
    columns = {"": values, "_std": std, "_low": values - 1.96 * std, "_high": values + 1.96 * std}
    return pd.DataFrame(
        {
            name + end: each[:, k]
            for end, each in columns.items()
            for k, name in enumerate(QUANTITIES)
        }
    )


def scored(table, truth):
    """Each true component goes with its nearest. One that has none counts as missed."""
    distance = np.linalg.norm(truth[:, None, 1:3] - table[["east", "north"]].to_numpy(), axis=2)
    partner = dict(zip(*linear_sum_assignment(distance), strict=True))
    scores = []
    for number, true in enumerate(truth):
        for name, value in zip(QUANTITIES, true, strict=True):
            if number == 0 and name in ("east", "north"):
                continue
            row = table.iloc[partner.get(number, 0)]
            holds = number in partner and row[f"{name}_low"] <= value <= row[f"{name}_high"]
            pull = (row[name] - value) / row[f"{name}_std"] if number in partner else np.nan
            scores.append({"quantity": name, "holds": bool(holds), "pull": float(pull)})
    return scores


def run(kind, seed):
    band, truth = case(kind, seed)
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = ehtclosure.fit(obsdata_of(band))
    summary = result.summary
    with threadpool_limits(1):
        usual = scored(usual_practice(band, truth), truth)
    return {
        "kind": kind,
        "seed": seed,
        "true": len(truth),
        "found": summary["components"],
        "ellipses": int((result.components["kind"] == "elliptical").sum()),
        "lumpiness": summary["chosen"]["lumpiness"],
        "errors": summary["errors"]["method"],
        "warnings": summary["warnings"],
        "seconds": time.perf_counter() - began,
        "fit": scored(result.components, truth),
        "usual": usual,
    }


def report(results):
    for kind, cases in pd.DataFrame(results).groupby("kind"):
        right = cases["true"] == cases["found"]
        warned = cases["warnings"].map(bool)
        print(
            f"\n{len(cases)} jets of {kind}: {right.mean():.0%} with the right number; warnings on "
            f"{(warned & right).sum()} of those, and on {(warned & ~right).sum()} of the others; "
            f"median {cases['seconds'].median():.1f} s"
        )
        for method in ("fit", "usual"):
            scores = pd.DataFrame([score for each in cases[method] for score in each])
            rows = [
                {
                    "quantity": name,
                    "held": own["holds"].mean(),
                    "rms pull": np.sqrt(
                        np.nanmean(own["pull"].replace([np.inf, -np.inf], np.nan) ** 2)
                    ),
                    "robust pull": 1.4826 * own["pull"].abs().median(),
                    "median pull": own["pull"].median(),
                }
                for name, own in (scores.groupby("quantity") if len(scores) else ())
            ]
            show(rows, method)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=["gaussians", "clumps"])
    parser.add_argument("--seeds", nargs=2, type=int, default=[1000, 1050], metavar=("FROM", "TO"))
    parser.add_argument("-o", "--output", type=Path, default=Path("build/component_jets.jsonl"))
    options = parser.parse_args()
    jobs = [(kind, seed) for seed in range(*options.seeds) for kind in options.kinds]
    report(resumed(options.output, jobs, run, one_to_a_core=True))
