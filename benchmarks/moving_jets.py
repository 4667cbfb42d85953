"""``kinematics`` on simulated jets of ten epochs, beside fitting alone, linking and regressing.

Each jet has a core that varies, a standing feature, a smooth cone, and lumpy knots that leave the
core, fade and grow. Its epochs have the rows and the noise of real VLBA files, with gain errors and
baseline-based errors. A knot is *seen* while it is a fifth of a beam from the core and over 5 mJy.

A knot is found if a feature of its own follows it, to half its FWHM or a third of a resolution,
in over half of the epochs that see it. A false mover is a robust feature that moves, and follows no
knot in over half of its own epochs.
"""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import resumed, show
from component_jets import clump, coverage, observed
from scipy.optimize import linear_sum_assignment

import ehtclosure
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.sky.beam import Beam
from ehtclosure._io.dates import year_of

DAYS = "2009_06_03", "2010_07_12", "2010_11_13", "2011_02_27", "2012_02_06", "2019_08_04"
FAINTEST, OFTEN = 0.005, 6


def jet(seed, count=10):
    """Each epoch's band; the knots, with a row for each epoch; and the resolution."""
    rng = np.random.default_rng([seed, 42])
    bands = [coverage(f"0506+056.u.{day}.uvf") for day in DAYS]
    resolution = bands[0].data.resolution
    beam = Beam.fitted(bands[0].data)
    mjds = 56000 + np.round(np.cumsum(rng.uniform(90, 250, count))).astype(int)
    years = year_of(mjds + 0.5)
    direction = rng.uniform(0, 2 * np.pi)
    across = direction - np.radians(beam.angle)
    along_jet = 1 / np.hypot(np.cos(across) / beam.major, np.sin(across) / beam.minor)

    usual = resolution * rng.uniform(0.5, 1.3)
    births = years[0] - rng.uniform(2, 4) + np.cumsum(np.r_[0, rng.uniform(1.3, 2.6, count)])
    knots = []
    for birth in births[births < years[-1]]:
        angle = direction + rng.normal(0, 0.1)
        heading = np.array([np.sin(angle), np.cos(angle)])
        lumps, moments = clump([1, 0, 0, 1], rng)
        lumps[:, 1:3] -= moments[1:3]
        speed = usual * rng.lognormal(0, 0.15)
        knots.append(
            (birth, speed, heading, 0.2 * rng.lognormal(0, 0.4), rng.uniform(0.12, 0.3), lumps)
        )

    axis = np.array([np.sin(direction), np.cos(direction)])
    standing = np.r_[rng.uniform(0.03, 0.1), axis * resolution * rng.uniform(1.2, 4), 0]
    standing[3] = 0.2 * np.hypot(*standing[1:3])
    radius = resolution * np.geomspace(0.15, 12, 60)
    profile = radius ** -rng.uniform(0, 0.6)
    profile *= rng.uniform(0.03, 0.12) / profile.sum()
    cone = np.c_[profile, np.outer(radius, axis), rng.uniform(0.25, 0.45) * radius]
    core = rng.uniform(0.4, 1.2) * rng.lognormal(0, 0.25, count)
    core_size = resolution * rng.uniform(0.08, 0.22)

    epochs = []
    rows = []
    for number, (mjd, year) in enumerate(zip(mjds, years, strict=True)):
        parts = [
            [core[number], 0, 0, core_size],
            standing * [rng.lognormal(0, 0.15), 1, 1, 1],
            cone,
        ]
        for label, (birth, speed, heading, flux, opening, lumps) in enumerate(knots):
            distance = speed * (year - birth)
            if not 0 < distance < 14 * resolution:
                continue
            flux = flux * (1 + distance / resolution) ** -1.2 * rng.lognormal(0, 0.1)
            fwhm = 0.1 * resolution + opening * distance
            place = distance * heading
            parts.append(lumps * [flux, fwhm, fwhm, fwhm] + [0, *place, 0])
            is_seen = distance > along_jet / 5 and flux > FAINTEST
            rows.append((label, number, *place, fwhm, speed, birth, is_seen))
        band = observed(bands[rng.integers(len(bands))], np.vstack(parts), rng)
        data = replace(band.data, time=band.data.time - band.data.time.mean() + 12)
        target = replace(bands[0].target, mjd=int(mjd), dates=None)
        epochs.append(replace(band, data=data, target=target))
    names = "knot", "day", "east", "north", "fwhm", "speed", "ejection", "seen"
    return epochs, pd.DataFrame(rows, columns=names), resolution


def scored(result, knots, resolution):
    features = result.features.iloc[1:].reset_index(drop=True)
    components = result.components.assign(day=lambda t: t["epoch"].rank(method="dense") - 1)
    pairs = components.dropna(subset="feature").merge(knots, on="day", suffixes=("", " true"))
    gaps = np.hypot(pairs["east"] - pairs["east true"], pairs["north"] - pairs["north true"])
    near = pairs[gaps < np.maximum(pairs["fwhm true"] / 2, resolution / 3)]

    def together(rows):
        counts = pd.crosstab(rows["knot"], rows["feature"].astype(int))
        return counts.reindex(
            index=knots["knot"].unique(), columns=features["feature"].astype(int)
        ).fillna(0)

    own = components["feature"].value_counts()[features["feature"]].to_numpy()
    follows = together(near).max().to_numpy() > own / 2
    is_false = features["robust"] & (features["motion"] != "standing") & ~follows
    seen = knots.groupby("knot")["seen"].sum()
    counts = together(near[near["seen"]]).loc[seen.index[seen >= OFTEN]]
    partners = dict(zip(*linear_sum_assignment(counts, maximize=True), strict=True))
    rows = []
    for place, knot in enumerate(counts.index):
        row = {
            "found": place in partners
            and bool(counts.iloc[place, partners[place]] > seen[knot] / 2)
        }
        if row["found"]:
            ours = features.iloc[partners[place]]
            true = knots[knots["knot"] == knot].iloc[0]
            error = ours["speed"] / true["speed"] - 1
            row["within 5 %"] = bool(abs(error) < 0.05)
            row["size of the error"] = abs(error)
            for name in ("speed", "ejection"):
                row[f"{name} held"] = bool(
                    ours[f"{name}_low"] <= true[name] <= ours[f"{name}_high"]
                )
        rows.append(row)
    return {"knots": rows, "false": bool(is_false.any())}


def alone(fits):
    """The usual way: each epoch's own fit, linked, and a line through each feature's places."""
    tables = [fit.components.assign(date=fit.summary["mjd"]) for fit in fits]
    return ehtclosure.kinematics(pd.concat(tables))


def run(seed):
    epochs, knots, resolution = jet(seed)
    with warnings.catch_warnings(action="ignore"):
        fits = [ehtclosure.fit(obsdata_of(band)) for band in epochs]
        began = time.perf_counter()
        result = ehtclosure.kinematics(fits)
        row = {"seconds": time.perf_counter() - began}
        return row | {
            "together": scored(result, knots, resolution),
            "alone": scored(alone(fits), knots, resolution),
        }


def totals(results, method):
    jets = pd.DataFrame([each[method] for each in results])
    knots = pd.DataFrame(jets["knots"].sum()).astype(float)
    return {
        "method": method,
        "jets": len(jets),
        "knots": len(knots),
        **knots.mean(),
        "false mover": jets["false"].mean(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", nargs=2, type=int, default=[3000, 3020], metavar=("FROM", "TO"))
    parser.add_argument("-o", "--output", type=Path, default=Path("build/moving_jets.jsonl"))
    options = parser.parse_args()
    results = resumed(options.output, [(seed,) for seed in range(*options.seeds)], run, True)
    show([totals(results, method) for method in ("together", "alone")], "Simulated jets")
