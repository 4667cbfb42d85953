"""Do a ring's diameter, width and flux lie in their intervals?

Rings are dim or bright, thin or thick, and from nearly even to a crescent. Every third one has
knots, which our envelope lacks. They are seen by the EHT of 2017 or 2018, through gains that
scatter or that only lose, with errors of 1.5 % that do not close. A tenth of the flux lies in a
halo, and half the rings have extended flux too. The true values are those of the same measurement
on the true image.
"""

import argparse
import itertools
from pathlib import Path

import hard_skies
import numpy as np
import pandas as pd
import skies
from common import resumed, show

from ehtclosure._core.sky.images import blur
from ehtclosure._workflows.data.observed import cut
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.sample.run import sample_observed

# The median S/N; the ring's σ in resolutions; whether the gains only lose; and the array.
KINDS = list(itertools.product((8, 30), (0.1, 0.22), (False, True), ("EHT", "21 April 2018")))
MEASURES = "diameter", "width", "flux"


def kind_of(seed):
    return KINDS[5 * seed % len(KINDS)]  # so that a few seeds in a row already differ


def has_knots(seed):
    return seed % 3 == 0


def observe(seed):
    snr, sigma, only_lose, array = kind_of(seed)
    rng = np.random.default_rng([seed, 41])
    shape = rng.uniform(0.75, 1.0), sigma, rng.uniform(0.2, 0.9)
    ring = skies.sky("ring", 1, rng, shape)
    if has_knots(seed):
        knots = blur(rng.normal(size=ring.shape), 0.8 * skies.PIXELS_PER_RESOLUTION)
        ring *= np.exp(0.4 * knots / knots.std())
        ring /= ring.sum()
    gain_width = rng.uniform(0.08, 0.18)
    extended = rng.choice([0, rng.uniform(0.1, 0.6)])
    return hard_skies.observed(ring, array, snr, rng, only_lose, gain_width, extended)


def scored(case, posterior):
    contents = posterior._contents
    truth = case.ring() | {"flux": case.truth.sum()}
    draws = {name: each.values for name, each in posterior.measure("ring").items()}
    draws["flux"] = contents.draws["I"].some(400).render().sum(axis=(1, 2))
    row = {"overlap": case.overlap_of(posterior)}
    row["ring envelope"] = posterior.summary["chosen"]["envelope"] == "ring"
    row["warned"] = bool({*posterior.summary["warning_kinds"]} - {"convergence"})
    for name in MEASURES:
        low, median, high = np.quantile(draws[name] / truth[name], [0.025, 0.5, 0.975])
        row[f"{name} held"] = bool(low <= 1 <= high)
        row[f"{name} error"] = median - 1
        row[f"{name} interval"] = high - low
    return row


def run(seed, effective):
    case = observe(seed)
    settings = SampleSettings(seed=seed, effective=effective, chains=2, budget=6000)
    posterior = sample_observed(cut([case.band], 0), settings, workers=1)
    kind = dict(zip(("snr", "sigma", "only lose"), kind_of(seed), strict=False))
    return kind | {"knots": has_knots(seed)} | scored(case, posterior)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[4000, 4060], metavar=("FROM", "TO"))
    parser.add_argument("--effective", type=int, default=20)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/rings.jsonl"))
    options = parser.parse_args()
    jobs = [(seed, options.effective) for seed in range(*options.seeds)]
    table = pd.DataFrame(resumed(options.output, jobs, run, one_to_a_core=True))
    kinds = ["snr", "sigma", "only lose", "knots"]
    show([table.drop(columns=kinds).mean()], f"Means of {len(table)} rings")
    for kind in kinds:
        others = [each for each in kinds if each != kind]
        show(table.drop(columns=others).groupby(kind, as_index=False).mean(), f"By {kind}")
