"""Posteriors of known skies, from random starts: their fidelity, and whether their intervals hold.

Rows are kept in the output folder as they finish, so the same command resumes.
"""

import argparse
from functools import partial
from pathlib import Path

import skies
from common import resumed, show

from ehtclosure._workflows.data.observed import cut
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.sample.ring import estimates, ring_warnings
from ehtclosure._workflows.sample.run import sample_observed


def measure(name, array, seed, effective, output=None):
    case, settings = (
        skies.observe(name, array, seed),
        SampleSettings(seed=seed, effective=effective),
    )
    folder = output and output / f"{name}-{array}-{seed}"
    posterior = sample_observed(cut([case.band], 0), settings, folder, overwrite=True)
    mode, summary = posterior._contents.values["modes"][0], posterior.summary
    return {
        "sky": name,
        "array": array,
        "overlap": case.overlap_of(posterior),
        "baseline": case.gaussian_overlap(),
        **case.ranks(posterior, name in skies.RINGS),
        "ring": not ring_warnings(estimates(mode.ring)),
        "floors": mode.model.instrument.noise.floor / mode.sampled.instrument.noise.floor,
        "faint": "faint" in summary,
        "converged": posterior.converged,
        "other warnings": sum("not converged" not in text for text in summary["warnings"]),
        "seconds": summary["seconds"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--effective", type=int, default=400)
    parser.add_argument("--skies", nargs="+", default=skies.SKIES)
    parser.add_argument("--arrays", nargs="+", default=skies.ARRAYS)
    parser.add_argument("--keep", action="store_true", help="write each posterior too")
    parser.add_argument("-o", "--output", type=Path, default=Path("build"))
    options = parser.parse_args()
    jobs = [
        (name, array, seed, options.effective)
        for seed in options.seeds
        for array in options.arrays
        for name in options.skies
    ]
    one = partial(measure, output=options.output if options.keep else None)
    show(rows := resumed(options.output / "posterior_truth.jsonl", jobs, one), "Known skies")
    show(skies.coverage(rows), "Coverage")
