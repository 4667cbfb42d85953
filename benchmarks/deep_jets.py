"""Do ``sample`` and ``image`` see as deep as CLEAN?

jets   A bright core and an inner knot, with three knots of 10 to 60 times the thermal map noise.
cores  A bare core, beside which nothing should be found.
real   The flux in rings about the core beside CLEAN's, and the dynamic range.
rows   The time and the memory of one process, on 3C 111's track and on ten of them.

The simulations have the rows and the noise of real VLBA files, gain errors, and lasting baseline
errors of 0.1 or 0.3 %. The chains are short, since the depth does not come from their length.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import clean_model, in_own_process, real_files, resumed, show
from component_jets import FILES, coverage, observed

import ehtclosure
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.images import blur, sky_coordinates

SHORT = {"chains": 2, "budget": 4000, "effective": 20}
APERTURE = 2.5  # resolutions
RINGS = np.array([0, 2, 4, 8, 16, 32, 64])  # resolutions
# With the dynamic range that an unattended Difmap script reaches.
REAL = {
    "3C111_C.uvf": 10200,
    "3C111_Q.uvf": 1800,
    "3C111_W.uvf": None,
    "M87_mojave.uvfits": 2300,
    "J1033_vis.fits": 3500,
}


def case(kind, seed, days=1):
    """The band, its faint knots as rows of flux, east, north and FWHM, and its map noise."""
    rng = np.random.default_rng([seed, kind == "jets"])
    band = coverage(FILES[seed % len(FILES)])
    day = np.repeat(np.arange(days), len(band.data))
    band = band.select(np.tile(np.arange(len(band.data)), days))
    data = band.data
    later = {"time": data.time + 24 * day, "scan": data.scan + (data.scan.max() + 1) * day}
    band = replace(band, data=replace(data, **later))
    noise = band.data.map_noise
    core = rng.uniform(0.7, 2)
    distance = rng.uniform([1, 6, 13, 20], [2.5, 8, 15, 30])
    distance[-1] = 30 if seed % 2 else distance[-1]
    angle = rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.1, 4)
    flux = np.r_[core * rng.uniform(0.05, 0.2), noise * 10 * 6 ** rng.random(3)]
    knots = np.c_[flux, distance * np.sin(angle), distance * np.cos(angle), rng.uniform(0.2, 1, 4)]
    rows = np.vstack([[core, 0, 0, rng.uniform(0.05, 0.3)], knots][: 1 + (kind == "jets")])
    rows[:, 1:] *= band.data.resolution
    return observed(band, rows, rng, (0.001, 0.003)), rows[2:], noise


def from_core(pixels, fov, resolution):
    """Each pixel's offset east and north of the peak."""
    east, north = sky_coordinates(len(pixels), fov)
    peak = blur(pixels, resolution / 2 * len(pixels) / fov).argmax()
    return east - east.flat[peak], north - north.flat[peak]


def scored(pixels, draws, fov, band, knots, noise):
    """A quick image has no `draws`."""
    resolution = band.data.resolution
    east, north = from_core(pixels, fov, resolution)
    beam = Beam.fitted(band.data)
    is_empty = np.hypot(east, north) > 3 * resolution + 2 * beam.major
    rows = []
    for flux, x, y, _ in knots:
        distance = np.hypot(east - x, north - y)
        is_empty &= distance > APERTURE * resolution + 1.5 * beam.major
        inside = distance < APERTURE * resolution
        row = {"ratio": float(pixels[inside].sum() / flux), "times the noise": flux / noise}
        row["right"] = abs(row["ratio"] - 1) < 0.25
        if draws is not None:
            fluxes = draws[:, inside].sum(axis=1, dtype=float)
            low, high = np.quantile(fluxes, [0.025, 0.975])
            row["held"] = bool(low < flux < high)
            row["right"] |= row["held"]
            row["sigmas"] = fluxes.mean() / max(fluxes.std(), 1e-300)
        rows.append(row)
    false = beam.restore(pixels, fov / len(pixels))[is_empty].max(initial=0) / noise
    return {"knots": rows, "false": float(false)}


def simulated(command, kind, seed):
    band, knots, noise = case(kind, seed)
    if command == "image":
        result = ehtclosure.make_image(obsdata_of(band))
        return scored(result.pixels, None, result.settings["fov"], band, knots, noise)
    contents = ehtclosure.sample(obsdata_of(band), **SHORT)._contents
    mean, _, draws = contents.stokes["I"]
    return scored(mean, draws.some(100).render(), contents.grid.fov, band, knots, noise)


def against_clean(name, contents):
    mean, _, draws = contents.stokes["I"]
    resolution = contents.resolution
    edges = RINGS * resolution

    def in_rings(pixels, distance):
        return 1e3 * np.histogram(distance, edges, weights=pixels.astype(float))[0]

    distance = np.hypot(*from_core(mean, contents.grid.fov, resolution))
    ours = np.array([in_rings(each, distance) for each in draws.some(60).render()])
    (path,) = real_files(f"vlba/{Path(name).stem}.mod")
    model = clean_model(path, 2 * edges[-1], 1024)
    theirs = in_rings(model, np.hypot(*from_core(model, 2 * edges[-1], resolution)))
    cells = zip(RINGS[1:], ours.mean(axis=0), ours.std(axis=0), theirs, strict=True)
    return {
        "file": name,
        **{f"to {edge}": f"{a:.1f} ± {std:.1f} / {b:.1f}" for edge, a, std, b in cells},
        "dynamic range": contents.summary["residual"]["dynamic_range"],
        "Difmap's": REAL[name],
    }


def real(name):
    return against_clean(name, ehtclosure.sample(real_files(f"vlba/{name}"), **SHORT)._contents)


def sample_days(days):
    ehtclosure.sample(obsdata_of(case("jets", 0, days)[0]), workers=1, **SHORT)


def rows(days):
    return {"days": days, **in_own_process(sample_days, days)}


def totals(results):
    knots = pd.DataFrame([knot for each in results for knot in each["knots"]])
    false = np.array([each["false"] for each in results])
    row = {"cases": len(results), "false over 5": np.sum(false > 5), "highest false": false.max()}
    if len(knots):
        row |= {"knots": len(knots), "right": knots["right"].sum()}
        row["median ratio"] = knots["ratio"].median()
    if "held" in knots:
        row |= {"held": knots["held"].sum(), "over 3σ": np.sum(knots["sigmas"] > 3)}
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["jets", "cores", "real"])
    parser.add_argument("--commands", nargs="+", default=["sample", "image"])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/deep_jets.jsonl"))
    options = parser.parse_args()
    for part in options.parts:
        if part == "real":
            show(resumed(options.output, [(name,) for name in REAL], real), "mJy: ours / CLEAN's")
            continue
        if part == "rows":
            show(resumed(options.output, [(1,), (10,)], rows), "More rows")
            continue
        for command in options.commands:
            jobs = [(command, part, seed) for seed in range(options.seeds)]
            show([totals(resumed(options.output, jobs, simulated))], f"{command}, {part}")
