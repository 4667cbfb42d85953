"""Skies that fool a search, seen with the errors of real data: does a wrong image pass as the one?

Each station's gain only ever loses signal, errors of 1.5 % do not close, and a tenth of the flux
lies in a halo between the scales that the array sees. Rows are kept in the output file as they
finish, so the same command resumes.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import skies
from common import real_files, resumed, show

from ehtclosure import GainPrior
from ehtclosure._core.data.sites import unresolving
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import sky_coordinates
from ehtclosure._workflows.data.observed import cut, load_averaged
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.sample.run import sample_observed

# The sky, its size against the usual, the array, and the median S/N. The VLBA's beam is long, and
# hardly resolves the smaller crescent.
CASES = (
    ("crescent", 1, "EHT", 8),
    ("crescent", 1, "21 April 2018", 12),
    ("crescent", 1, "VLBA", 8),
    ("ring", 1, "25 April 2018", 20),
    ("double", 1, "EHT", 25),
    ("triple", 1, "EHT", 25),
    ("crescent", 2, "VLBA", 8),
)


def coverage(array):
    if array in skies.ARRAYS:
        return simulate.eht_coverage() if array == "EHT" else simulate.vlba_coverage()
    pattern = "hard/*115_b3*" if array.startswith("25") else "*M87_2018_111_b3*"
    return load_averaged(real_files(pattern), SampleSettings())[0]


def observe(number, seed):
    name, size, array, snr = CASES[number]
    rng = np.random.default_rng([seed, number, 19])
    truth = skies.sky("double" if name == "triple" else name, size, rng)
    return observed(truth, array, snr, rng, has_third=name == "triple")


def observed(
    truth, array, snr, rng, only_lose=True, gain_width=0.15, extended=0.0, has_third=False
):
    band = coverage(array)
    data = band.data
    east, north = sky_coordinates(len(truth), len(truth) / skies.PIXELS_PER_RESOLUTION)

    def spot(flux, place, sigma):
        pixels = np.exp(-((east - place[0]) ** 2 + (north - place[1]) ** 2) / (2 * sigma**2))
        return flux * pixels / pixels.sum()

    truth = truth + spot(0.1, rng.normal(size=2), 1.8)
    if has_third:
        truth = truth + spot(0.3, rng.uniform(-3, 3, 2), 0.3)
    truth *= skies.FLUX / truth.sum()
    grid = Grid(len(truth) * data.resolution / skies.PIXELS_PER_RESOLUTION, len(truth))
    vis = grid.operator(data).forward(truth) + extended * unresolving(data, grid.fov)
    vis *= 1 + 0.015 * (rng.normal(size=len(data)) + 1j * rng.normal(size=len(data)))
    data = replace(data, vis=vis, sigma=data.sigma * np.median(np.abs(vis) / data.sigma) / snr)
    graph, gains = simulate.draw_gains(data, GainPrior(gain_width, amp_timescale=2.0), rng)
    logs = np.log(np.abs(gains))
    loss = np.exp(-np.abs(logs) if only_lose else logs)
    data, loss = simulate.corrupt(data, GainPrior(0), rng), loss[graph.first] * loss[graph.second]
    data = replace(data, vis=data.vis * loss, sigma=data.sigma * loss)
    return skies.Case(replace(band, data=data), truth, grid.fov, data.resolution)


def measure(number, seed, effective):
    case = observe(number, seed)
    posterior = sample_observed(cut([case.band], 0), SampleSettings(seed=seed, effective=effective))
    parts, summary = (posterior, *posterior.others), posterior.summary
    overlaps = [case.overlap_of(each) for each in parts]
    return {
        "case": "{} × {}, {}".format(*CASES[number]),
        "seed": seed,
        "overlap": overlaps[0],
        **case.ranks(posterior, CASES[number][0] in skies.RINGS),
        "best of the modes": max(overlaps),
        "faint": "faint" in summary,
        "modes": len(parts),
        "found by": "{found_by}/{starts}".format(**summary["modes"][0]),
        "converged": posterior.converged,
        "other warnings": sum("not converged" not in text for text in summary["warnings"]),
        "seconds": summary["seconds"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--effective", type=int, default=400)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/hard_skies.jsonl"))
    options = parser.parse_args()
    jobs = [
        (k, seed, options.effective) for seed in range(options.seeds) for k in range(len(CASES))
    ]
    rows = resumed(options.output, jobs, measure)
    show(skies.coverage(rows), "Coverage")
    show(rows, __doc__.splitlines()[0])
    alone = [row for row in rows if row["modes"] == 1 and not row["other warnings"]]
    print(f"wrong and alone: {sum(row['overlap'] < 0.95 for row in alone)} of {len(rows)}")
