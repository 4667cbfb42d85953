"""Do ``image`` and ``fit`` give the right flux of large sources, and of weak ones?

The skies are seen on the rows of real VLBA files, with gains of 10 % and lasting baseline errors.

A large source is a Gaussian, or a halo of two Gaussians, 1 to 15 beams wide, with or without a
core. It has the file's noise. Half lose a station of the shortest baseline, as real tracks do.

A weak source has 3 to 10 mJy, in a core and any knot that stands 7σ above the map's noise. Half
have random phases and a median S/N of 1 to 4. The others have stable phases, as after phase
referencing, and an S/N from 0.4.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import resumed, show
from component_jets import FILES, coverage, observed, visibilities

import ehtclosure
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.arrays import label_rows, mean_per_label
from ehtclosure._core.data.averaging import average
from ehtclosure._core.sky.beam import Beam

SEEN = 0.2  # of the flux; the shortest baseline must see so much for a case to count
TOLERANCE = 0.15


def shortest_baseline(data):
    baseline = label_rows(data.first, data.second)
    return baseline == mean_per_label(baseline, data.uv_distance).argmin()


def large(seed):
    """A band, and rows of flux, east, north and FWHM."""
    rng = np.random.default_rng([seed, 0])
    band = coverage(FILES[seed % len(FILES)])
    if rng.random() < 0.5:
        lost = band.data.first[shortest_baseline(band.data)][0]
        band = band.select((band.data.first != lost) & (band.data.second != lost))
    beam = Beam.fitted(band.data)
    size = np.exp(rng.uniform(0, np.log(15))) * np.sqrt(beam.major * beam.minor)
    flux = rng.uniform(0.5, 2.5)
    place = rng.normal(0, 0.3 * size, 2)
    sky = [[flux, *place, size]]
    if rng.random() < 0.4:
        sky = [[0.35 * flux, *place, 0.55 * size], [0.65 * flux, *place, 1.3 * size]]
    if seed % 2:
        sky.append([flux * np.exp(rng.uniform(np.log(0.03), 0)), 0, 0, 0.2 * beam.minor])
    sky = np.array(sky)
    return observed(band, sky, rng), sky, size / np.sqrt(beam.major * beam.minor)


def weak(seed):
    rng = np.random.default_rng([seed, 1])
    band = average(coverage(FILES[seed % len(FILES)]), None)[0]
    data = band.data
    flux = rng.uniform(0.003, 0.01)
    is_stable = seed % 2
    snr = np.exp(rng.uniform(np.log(0.4 if is_stable else 1), np.log(4)))
    share = rng.uniform(0, 0.3)
    share *= share * snr * np.sqrt(len(data)) > 7
    knot = rng.uniform(2, 6) * data.resolution * np.exp(2j * np.pi * rng.random())
    sky = np.array(
        [
            [flux * (1 - share), 0, 0, rng.uniform(0, 0.3) * data.resolution],
            [flux * share, knot.real, knot.imag, rng.uniform(0.3, 1) * data.resolution],
        ]
    )
    sigma = data.sigma * flux / snr / np.median(data.sigma)
    band = replace(band, data=replace(data, sigma=sigma), integration=0 * band.integration)
    return observed(band, sky, rng, phases=0.3 if is_stable else None), sky, snr


def run(kind, command, seed):
    band, sky, scale = {"large": large, "weak": weak}[kind](seed)
    truth = sky[:, 0].sum()
    seen = np.abs(visibilities(band.data, sky))[shortest_baseline(band.data)].mean() / truth
    row = {"kind": kind, "command": command, "seed": seed, "scale": scale, "seen": seen}
    began = time.perf_counter()
    with warnings.catch_warnings(record=True, action="always") as said:
        try:
            flux = measured(command, obsdata_of(band))
        except ehtclosure.InputError as error:
            flux = np.full(3, np.nan)
            said.append(warnings.WarningMessage(error, UserWarning, "", 0))
    ratios = dict(zip(("ratio", "low", "high"), np.divide(flux, truth), strict=True))
    texts = [str(each.message) for each in said if issubclass(each.category, UserWarning)]
    return row | ratios | {"seconds": time.perf_counter() - began, "warnings": texts}


def measured(command, obs):
    """The flux, and the ends of its 95 % interval if it has one."""
    if command == "image":
        return ehtclosure.make_image(obs).pixels.sum(), np.nan, np.nan
    flux = getattr(ehtclosure, command)(obs).summary["flux"]
    return flux["median"], flux["low"], flux["high"]


def summary(results):
    table = pd.DataFrame(results)
    table["holds"] = (table["low"] <= 1) & (table["high"] >= 1)
    table["right"] = table["holds"] | ((table["ratio"] - 1).abs() <= TOLERANCE)
    counted = table[(table["kind"] == "weak") | (table["seen"] >= SEEN)]
    return [
        {
            "kind": kind,
            "command": command,
            "cases": len(own),
            "right": int(own["right"].sum()),
            "intervals hold": own["holds"].mean() if own["low"].notna().any() else np.nan,
            "mean ratio": own["ratio"].mean(),
            "rms error": np.sqrt(np.mean((own["ratio"] - 1) ** 2)),
            "wrong, no warning": int((~own["right"] & ~own["warnings"].map(bool)).sum()),
        }
        for (kind, command), own in counted.groupby(["kind", "command"])
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=["large", "weak"])
    parser.add_argument("--commands", nargs="+", default=["image", "fit"])
    parser.add_argument("--seeds", nargs=2, type=int, default=[1000, 1030], metavar=("FROM", "TO"))
    parser.add_argument("-o", "--output", type=Path, default=Path("build/fluxes.jsonl"))
    options = parser.parse_args()
    jobs = [
        (kind, command, seed)
        for kind in options.kinds
        for command in options.commands
        for seed in range(*options.seeds)
    ]
    results = resumed(options.output, jobs, run, one_to_a_core=True)
    show([each | {"warnings": " | ".join(each["warnings"])[:90]} for each in results], "Each sky")
    show(summary(results), f"Right means within {TOLERANCE:.0%}, or within the 95 % interval")
