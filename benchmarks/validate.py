"""Every headline figure, each against its target. A stopped run goes on where it was.

Finished measurements are kept in the output folder under a hash of the code, and the real files'
posteriors are written there. The exit status is 1 if any figure misses.
"""

import argparse
import hashlib
import itertools
import sys
from functools import partial
from math import inf
from pathlib import Path

import component_jets
import deep_jets
import extended_flux
import fluxes
import hard_skies
import inner_jets
import kinematics_real
import mojave
import movies
import moving_jets
import nulls
import pandas as pd
import pipeline
import polarised_real
import polarised_skies
import posterior_real
import posterior_truth
import ridges
import rings
import selfcal
import skies
import spectra
import terms
from common import M87_LOW, command, ehtim_seconds, m87, real_files, resumed, show

import ehtclosure

# Each part yields the name of a figure, its value, and the least and the most that it may be.
PARTS = {}


def part(function):
    PARTS[function.__name__] = function
    return function


def measured(folder, name, jobs, measure):
    jobs = list(jobs)
    # Whatever is timed comes as a single job.
    return resumed(folder / f"{name}.jsonl", jobs, measure, len(jobs) > 1)


def table(folder, name, jobs, measure):
    return pd.DataFrame(measured(folder, name, jobs, measure))


def compile_loops():
    """Only the first run of a new installation compiles them, so that run is not a timed one."""
    command("sample", *real_files(M87_LOW), "--chains", "2", "--budget", "1000")


def real_posterior(folder, name, method="marginal", effective=400, seed=0):
    resumed(folder / "compiled.jsonl", [()], compile_loops)
    (unit,) = resumed(folder / "ehtim.jsonl", [()], ehtim_seconds)
    options = argparse.Namespace(output=folder, method=method, effective=effective)
    measure = partial(posterior_real.measure, options=options, unit=unit)
    return table(folder, method, [(name, seed)], measure).iloc[0]


def cost(folder, name, seeds=3):
    """The worst of so many `seeds`, since the time to converge is partly luck."""
    rows = pd.DataFrame(real_posterior(folder, name, seed=seed) for seed in range(seeds))
    yield f"{name}: converged", rows["converged"].min(), 1, 1
    yield f"{name}: time in ehtim images", rows["ehtim images"].max(), 0, 1.5
    yield f"{name}: MB", rows["MB"].max(), 0, 1500


@part
def eht(folder):
    for name in ("M87, 11 April", "M87, 5 April", "M87, 2018"):
        yield from cost(folder, name)
        diameter = real_posterior(folder, name)["diameter"]
        yield f"{name}: diameter", diameter, 39, 45  # published: 42 ± 3
    sparse = "M87, 25 April 2018"
    yield f"{sparse}: converged", real_posterior(folder, sparse)["converged"], 1, 1
    yield "M87: correlation", real_posterior(folder, "M87, 11 April")["correlation"], 0.975, 1
    yield "3C 279: separation", real_posterior(folder, "3C 279")["separation"], 90, 110


@part
def vlba(folder):
    for name, seeds in (("3C 111, 5 GHz", 1), ("3C 111, 43 GHz", 3), ("3C 111, 87 GHz", 3)):
        yield from cost(folder, name, seeds)
        row = real_posterior(folder, name)
        yield f"{name}: overlap with CLEAN", row["overlap"], 0.99, 1
        yield f"{name}: time of a quick image", row["quick, in ehtim images"], 0, 0.5


@part
def speed(folder):
    """Ratios wander by 20 % or more, so these are the targets and not the usual figures."""
    observations, image = m87()
    ehtclosure.register()

    def speed_up(what, label):
        arguments = label, observations[label], image
        if what == "terms":
            return terms.against_ehtim(*arguments)
        return next(selfcal.compare(*arguments))

    least = {"terms": 40 if terms.VERSION < "1.4" else 10, "selfcal": 100}
    for what, label in itertools.product(least, observations):
        (value,) = table(folder, "speed", [(what, label)], speed_up)["speed-up"]
        yield f"{what}, {label}: speed-up", value, least[what], inf


@part
def plugin(folder):
    pairs = nulls.paired(folder / "nulls.jsonl", nulls.cases(range(10, 13)), [0])
    lead = pairs[nulls.OURS] - pairs[nulls.STOCK]
    yield "our terms over the stock ones: least lead", lead.min(), -nulls.ALLOWED, 1
    for pattern in extended_flux.COVERAGES:
        rows = pd.DataFrame(extended_flux.measure(pattern))
        yield f"{pattern}: gain errors by extended flux", rows["over that with none"].max(), 0, 1.2
        yield f"{pattern}: gains held", rows["68 % intervals hold"].mean(), 0.6, 0.76
    for pattern in pipeline.DAYS:
        row = table(folder, "pipeline", [(pattern,)], pipeline.measure).iloc[0]
        yield f"{pattern}: pipeline's speed-up", row["speed-up"], 4, inf
        yield f"{pattern}: pipeline's correlation", row["correlation"], 0.99, 1


@part
def many_rows(folder):
    one, ten = resumed(folder / "rows.jsonl", [(1,), (10,)], deep_jets.rows)
    yield "ten times the rows: time over that of one", ten["seconds"] / one["seconds"], 0, 10
    yield "ten times the rows: memory over that of one", ten["MB"] / one["MB"], 0, 10
    yield "3C 111's rows: MB", one["MB"], 0, 1000


@part
def depth(folder):
    for name, kind in itertools.product(("sample", "image"), ("jets", "cores")):
        jobs = [(name, kind, seed) for seed in range(20)]
        row = deep_jets.totals(measured(folder, "depth", jobs, deep_jets.simulated))
        yield f"{name}, {kind}: false knots", row["false over 5"], 0, 0
        if (name, kind) == ("sample", "jets"):
            yield "knots with the right flux", row["right"], row["knots"], inf
            yield "knots seen at over 3σ", row["over 3σ"], row["knots"], inf


@part
def dynamic_range(folder):
    rows = table(folder, "rings", [(name,) for name in deep_jets.REAL], deep_jets.real)
    for _, row in rows.dropna().iterrows():
        yield f"{row['file']}: dynamic range", row["dynamic range"], row["Difmap's"], inf


@part
def known_skies(folder):
    jobs = itertools.product(skies.SKIES, skies.ARRAYS, [0], [40])
    rows = table(folder, "known", jobs, posterior_truth.measure)
    yield "known skies: mean overlap", rows["overlap"].mean(), 0.99, 1
    yield "known skies: worst overlap", rows["overlap"].min(), 0.98, 1
    yield "known skies: bright pixels held", rows["pixels in 95"].mean(), 0.93, 1
    yield "known skies: the same at worst", rows["pixels in 95"].min(), 0.85, 1


@part
def lost_signal(folder):
    jobs = [(case, seed, 20) for seed in range(6) for case in range(len(hard_skies.CASES))]
    rows = table(folder, "hard", jobs, hard_skies.measure)
    yield "hard skies: bright pixels held", rows["pixels in 95"].mean(), 0.85, 1
    for name in ("flux", "diameter"):
        is_held = rows[f"{name} rank"].dropna().between(0.025, 0.975)
        yield f"hard skies: {name} held", is_held.mean(), 0.85, 1


@part
def ring_sizes(folder):
    rows = table(folder, "ring_sizes", [(seed, 20) for seed in range(4000, 4060)], rings.run)
    for name in rings.MEASURES:
        yield f"rings: {name} held", rows[f"{name} held"].mean(), 0.9, 1
    yield "rings: mean error of the flux", rows["flux error"].mean(), -0.03, 0.03


@part
def polarisation(folder):
    options = argparse.Namespace(output=folder, effective=400)
    measure = partial(polarised_real.measure, options=options)
    row = table(folder, "polarised_real", [("hops",)], measure).iloc[0]
    # The ranges are the published ones.
    yield "M87: mean polarised fraction", row["mean_fraction"], 0.057, 0.107
    yield "M87: amplitude of β₂", row["beta2_amplitude"], 0.04, 0.07
    yield "M87: angle of β₂", row["beta2_angle"], -163, -129
    yield "M87: D-terms from the EHT's, %", row["from the EHT's"], 0, 2
    row = table(folder, "polarised_real", [("3C111",)], measure).iloc[0]
    yield "3C 111: overlap of Q and U with CLEAN", row["overlap with CLEAN"], 0.95, 1
    jobs = [(name, 0, 30) for name in polarised_skies.CASES]
    rows = table(folder, "polarised", jobs, polarised_skies.measure)
    yield "polarised skies: worst overlap", rows["overlap"].min(), 0.99, 1
    yield "polarised skies: Q and U held", rows["Q and U in 95"].mean(), 0.85, 1
    yield "polarised skies: D-terms held", rows["D in 95"].mean(), 0.85, 1


@part
def variability(folder):
    row = real_posterior(folder, "Sgr A*", effective=150)
    yield "Sgr A*: diameter", row["median"], 47.2, 56.4  # published: 51.8 ± 2.3
    rows = table(folder, "movies", [(name, 0, 10) for name in movies.NAMES], movies.measure)
    is_ring = rows["movie"].isin(["ring", "spot", "static"])
    yield "movies: worst overlap", rows["overlap"].min(), 0.99, 1
    yield "movies: rightly called a ring or not", (rows["ring"] == is_ring).mean(), 1, 1
    yield "movies: bright pixels held", rows["pixels in 95"].mean(), 0.85, 1
    row = table(folder, "movies", [("gaussian", 0, 400)], movies.measure).iloc[0]
    yield "flickering Gaussian: converged", row["converged"], 1, 1


@part
def components(folder):
    jobs = itertools.product(("gaussians", "clumps"), range(1000, 1050))
    for kind, rows in table(folder, "components", jobs, component_jets.run).groupby("kind"):
        scores = pd.DataFrame(rows["fit"].sum())
        held = scores.groupby("quantity")["holds"].mean()
        yield f"{kind}: held, of the worst quantity", held.min(), 0.85, 1
        yield f"{kind}: right number", (rows["true"] == rows["found"]).mean(), 0.85, 1


@part
def inner_jet(folder):
    jets, ellipses = (
        inner_jets.totals(
            measured(folder, "inner_jets", [(kind, k) for k in range(2000, 2060)], inner_jets.run)
        )
        for kind in ("jets", "ellipses")
    )
    yield "inner jets: knots found", jets["found"], 0.8, 1
    yield "inner jets: close knots found", jets["close found"], 0.65, 1
    yield "inner jets: surplus components", jets["surplus"], -inf, 1
    held = min(jets[f"{name} held"] for name in component_jets.QUANTITIES)
    yield "inner jets: held, of the worst quantity", held, 0.85, 1
    yield "ellipses: right", ellipses["right"], 0.9, 1


@part
def large_and_weak(folder):
    jobs = itertools.product(("large", "weak"), ("image", "fit"), range(1000, 1030))
    for row in fluxes.summary(measured(folder, "fluxes", jobs, fluxes.run)):
        name = f"{row['kind']} sources, {row['command']}"
        if row["kind"] == "large":
            yield f"{name}: right flux", row["right"], row["cases"], inf
            continue
        yield f"{name}: mean flux over the true one", row["mean ratio"], 0.95, 1.05
        if row["command"] == "fit":
            yield f"{name}: held", row["intervals hold"], 0.9, 1


@part
def spectrum(folder):
    measure = partial(spectra.simulated, folder=folder)
    jets, cores = (
        measured(folder, "spectra", [(kind, seed) for seed in range(count)], measure)
        for kind, count in (("jets", 20), ("cores", 4))
    )
    row = next(spectra.totals(jets))
    yield "core shift: worst error in beams", row["worst error"], 0, 0.1
    yield "core shift: held", row["shifts held"], 0.85, 1
    yield "index: pixels held", row["pixels held"], 0.85, 1
    yield "index: mean false gradient over a beam", row["mean gradient"], -0.03, 0.03
    yield "bare cores: warned", next(spectra.totals(cores))["warned"], len(cores), inf
    for name in ("OJ 287", "3C 111"):
        row = table(folder, "spectra", [(name,)], partial(spectra.real, folder=folder)).iloc[0]
        yield f"{name}: time of a spectrum over the sampling's", row["over the sampling"], 0, 0.1
        yield f"{name}: MB of a spectrum", row["MB"], 0, 1000


@part
def kinematics(folder):
    jets = measured(folder, "moving_jets", [(k,) for k in range(3000, 3020)], moving_jets.run)
    row = moving_jets.totals(jets, "together")
    yield "moving knots: found", row["found"], 0.9, 1
    yield "moving knots: speeds within 5 %", row["within 5 %"], 0.8, 1
    yield "moving knots: speeds held", row["speed held"], 0.85, 1
    yield "moving knots: ejection dates held", row["ejection held"], 0.85, 1
    yield "jets with a false robust mover", row["false mover"], 0, 0.25
    row = mojave.totals(mojave.timed(folder / "mojave.jsonl", 1))
    yield "MOJAVE: features found", row["found"], 0.9, 1
    yield "MOJAVE: speeds", row["speed"], 0.78, 1
    yield "MOJAVE: most seconds for a jet", row["most seconds"], 0, 3
    (unit,) = resumed(folder / "ehtim.jsonl", [()], ehtim_seconds)
    few, many = resumed(folder / "epochs.jsonl", [(20,), (100,)], kinematics_real.timed)
    yield "20 epochs: time in ehtim images", few["seconds"] / unit, 0, 6
    yield "20 epochs: MB", few["MB"], 0, 2000
    yield "100 epochs: time over that of 20", many["seconds"] / few["seconds"], 0, 5
    yield "100 epochs: memory over that of 20", many["MB"] / few["MB"], 0, 5


@part
def ridge_lines(folder):
    jobs = [(seed,) for seed in range(2000, 2020)]
    rows = table(folder, "ridges", jobs, partial(ridges.run, folder=folder))
    yield "ridge: worst rms offset in beams", rows["ridge rms"].max(), 0, 0.1
    yield "ridge: places held", rows["places held"].mean(), 0.85, 1
    yield "ridge: widths held", rows["widths held"].mean(), 0.85, 1
    yield "ridge: opening angles held", rows["angle held"].fillna(0).mean(), 0.85, 1
    row = table(folder, "ridge_of_m87", [()], partial(ridges.m87, folder)).iloc[0]
    yield "M87: the width's power law", row["width_index"], 0.47, 0.58  # published


def judged(name, value, least, most):
    result = "met" if least <= value <= most else "MISSED"
    return {"figure": name, "value": float(value), "least": least, "most": most, "result": result}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/validate"))
    options = parser.parse_args()
    sources = (Path(each).parent.rglob("*.py") for each in (__file__, ehtclosure.__file__))
    code = b"".join(path.read_bytes() for path in sorted(itertools.chain(*sources)))
    folder = options.output / hashlib.sha256(code).hexdigest()[:12]
    rows = []
    for each in options.parts:
        found = list(itertools.starmap(judged, PARTS[each](folder)))
        show(found, each)
        rows += found
    show(rows, f"The headline figures of the code {folder.name}")
    sys.exit(any(row["result"] != "met" for row in rows))
