"""Our closure terms beside ehtim's stock terms, under ehtim's optimiser and from the same start.

The cases are those of ``fidelity.py``, with up to half of the rows flagged. Flagging leaves strong
baselines in a triangle but in no loop of amplitudes, and an optimiser can drive those to a null.
Whether it does depends on rounding, so the hardest cases are run again from slightly other starts.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import pandas as pd
from common import resumed, show
from fidelity import IN_STOCK_IMAGER, methods_for

from ehtclosure import register
from ehtclosure._core.sky import images, simulate
from ehtclosure._workflows.image.schedule import follow_schedule
from ehtclosure._workflows.image.stock_rounds import stock_minimiser

OURS, STOCK = "closure in Imager", "ehtim"
WEIGHTS = {OURS: 200, STOCK: 200}  # the best of each in fidelity.py
CASE = ["source", "gain", "flagged", "seed"]
PERTURBATION = 1e-3
ALLOWED = 0.02


def run(method, source, gain_error, flagged, seed, start):
    """Start 0 is the Gaussian itself."""
    register()
    methods, truth = methods_for(WEIGHTS[method], source, gain_error, flagged, seed)
    minimise = stock_minimiser(methods.scene, IN_STOCK_IMAGER[method])
    noise = np.random.default_rng(start).normal(size=truth.shape)
    factors = itertools.chain([1 + PERTURBATION * noise * bool(start)], itertools.repeat(1))

    def perturbed(pixels, weight):
        return minimise(pixels * next(factors), weight)

    pixels = follow_schedule(methods.scene, methods.closures, "ehtim", perturbed).pixels
    row = dict(zip(CASE, (source, gain_error, flagged, seed), strict=True))
    return row | {"method": method, "start": start, "found": images.correlation(pixels, truth)}


def cases(seeds):
    return list(itertools.product(simulate.SOURCES, (0.05, 0.2, 1.0), (0.0, 0.3, 0.5), seeds))


def paired(path, cases, starts):
    jobs = [(method, *case, start) for case in cases for start in starts for method in WEIGHTS]
    rows = pd.DataFrame(resumed(path, jobs, run, one_to_a_core=True))
    return rows.pivot_table("found", [*CASE, "start"], "method").reset_index()


def summary(pairs, by):
    pairs = pairs.assign(lead=pairs[OURS] - pairs[STOCK])
    return pairs.groupby(by, as_index=False).agg(
        runs=("lead", "size"),
        ours=(OURS, "mean"),
        stock=(STOCK, "mean"),
        our_worst=(OURS, "min"),
        stock_worst=(STOCK, "min"),
        least_lead=("lead", "min"),
        lost=("lead", lambda lead: np.sum(lead < -ALLOWED)),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[10, 13], metavar=("FROM", "TO"))
    parser.add_argument("--starts", type=int, default=20)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/nulls.jsonl"))
    options = parser.parse_args()
    pairs = paired(options.output, cases(range(*options.seeds)), [0])
    show(summary(pairs, "flagged"), f"Correlation with the truth; a lead under -{ALLOWED} is lost")
    hardest = pairs.nsmallest(10, OURS)[CASE].itertuples(index=False, name=None)
    again = paired(options.output, hardest, range(1, options.starts + 1))
    show(summary(again, CASE), "The ten cases with our worst images, from other starts")
