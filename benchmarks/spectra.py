"""``spectrum`` on simulated jets, beside the usual ways to register; and on real sources.

jets   An inverted core that shifts as 1/ν, and a thin jet of lumpy knots on a faint cone.
cores  A bare core, whose shift cannot be known.
real   OJ 287 at three frequencies, and 3C 111 at 43 and 87 GHz.

The simulations have the rows and the noise of real VLBA files, gain errors, and lasting baseline
errors. In a third of them the gains only lose signal. The usual ways get our posteriors, cores and
flux-scale errors, but one shift with no error.

The posteriors are kept in the output folder, so the same command resumes.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import in_own_process, real_files, resumed, show
from component_jets import clump, coverage, observed
from deep_jets import SHORT

import ehtclosure
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.peaks import peak_place
from ehtclosure._core.sky.images import FWHM_PER_SIGMA, best_shift
from ehtclosure._core.spectrum.core_shift import CoreShift
from ehtclosure._core.spectrum.index import IndexMaps
from ehtclosure._core.spectrum.registration import grid_for, rough_shift
from ehtclosure._workflows.spectrum.inputs import frequencies_of

OJ_287 = "OJ287_c1.uvf", "OJ287_x1.uvf", "OJ287_u1.uvf"
C_111 = "3C111_Q.uvf", "3C111_W.uvf"
SETS = OJ_287, OJ_287[:2], OJ_287[1:], C_111, OJ_287[::2]


def sky(rng, has_jet):
    """Rows of flux, east, north, FWHM and index, at the lowest frequency and in its resolutions.

    The core is the first. The jet's apex is at the origin.
    """
    angle = rng.uniform(0, 2 * np.pi)
    bend = rng.normal(0, 0.015)

    def place(distance):
        return distance * np.sin(angle + bend * distance), distance * np.cos(
            angle + bend * distance
        )

    apex = rng.uniform(0.3, 1.0)
    rows = [[rng.uniform(0.7, 2), *place(apex), rng.uniform(0.1, 0.35), rng.uniform(0.1, 0.6)]]
    if not has_jet:
        return np.array(rows)
    for distance in apex + np.cumsum(rng.uniform(1.5, 3.5, rng.integers(2, 5))):
        flux = np.exp(rng.uniform(np.log(0.03), np.log(0.4)))
        lumps, _ = clump([flux, *place(distance), rng.uniform(0.2, 0.5) + 0.06 * distance], rng)
        rows += np.c_[lumps, rng.uniform(-1.1, -0.5) + rng.normal(0, 0.1, len(lumps))].tolist()
    # The cone steepens as it fades.
    distances = np.arange(apex + 0.3, distance + 2, 0.3)
    fluxes = distances**-1.5 * rng.uniform(0.05, 0.25) / np.sum(distances**-1.5)
    indices = -0.4 - 0.6 * distances / distances[-1]
    return np.vstack([rows, np.c_[fluxes, *place(distances), 0.2 + 0.15 * distances, indices]])


def case(kind, seed):
    """Each frequency's band, and its Gaussians about the core at the highest frequency."""
    rng = np.random.default_rng([seed, kind == "jets", 30])
    bands = [coverage(name) for name in SETS[seed % len(SETS)]]
    rows = sky(rng, kind == "jets")
    rows[:, 1:4] *= bands[0].data.resolution
    skies = []
    for band in bands:
        ratio = band.target.frequency / bands[0].target.frequency
        gaussians = rows[:, :4].copy()
        gaussians[:, 0] *= ratio ** rows[:, 4]
        gaussians[0, 1:] /= ratio
        skies.append(gaussians)
    skies = [each - [0, *skies[-1][0, 1:3], 0] for each in skies]
    errors = (0.001, 0.003), seed % 3 == 2
    bands = [observed(*pair, rng, *errors) for pair in zip(bands, skies, strict=True)]
    return bands, skies


def posteriors(folder, name, observations, settings):
    """Their folders. One that is there already is not sampled again."""
    folders = [folder / f"{name}-{number}" for number in range(len(observations))]
    for each, observation in zip(folders, observations, strict=True):
        if not (each / "summary.json").exists():
            ehtclosure.sample(observation, each, overwrite=True, **settings)
    return folders


def true_index(skies, hertz, beam, east, north):
    """In the beam, at these places."""
    sine, cosine = np.sin(np.radians(beam.angle)), np.cos(np.radians(beam.angle))
    logs = []
    for flux, x, y, fwhm in (each.T[..., None] for each in skies):
        along = sine * (east - x) + cosine * (north - y)
        across = cosine * (east - x) - sine * (north - y)
        major, minor = (np.hypot(each, fwhm) / FWHM_PER_SIGMA for each in (beam.major, beam.minor))
        shapes = np.exp(-((along / major) ** 2 + (across / minor) ** 2) / 2) / major / minor
        logs.append(np.log(np.sum(flux * shapes, axis=0) + 1e-300))
    return np.polyfit(np.log(hertz), logs, 1)[0]


def usual_shift(method, low, high, beam, core):
    """From the frame of `high` to that of `low`."""
    grid = grid_for(low, high)
    start = rough_shift(low, high)
    images = (
        low.restored(low.mean, beam, grid.moved(start)),
        high.restored(high.mean, beam, grid),
    )
    if method == "peaks":
        return start + grid.step * (peak_place(images[1]) - peak_place(images[0]))
    if method == "masked correlation":
        is_outside = np.linalg.norm(grid.places - core, axis=2) > beam.major
        images = [each * is_outside for each in images]
    return start + grid.step * best_shift(*images)


def scored(skies, hertz, beam, offsets, stds, index, std, east, north):
    """`offsets` and their `stds` are east and north, for all but the highest frequency."""
    errors = offsets - [each[0, 1:3] for each in skies[:-1]]
    is_measured = np.isfinite(index)
    east, north, std = east[is_measured], north[is_measured], std[is_measured]
    wrong = index[is_measured] - true_index(skies, hertz, beam, east, north)
    jet = np.average(skies[0][:, 1:3], 0, skies[0][:, 0])
    across = (east * jet[1] - north * jet[0]) / np.linalg.norm(jet)
    along = np.rint((east * jet[0] + north * jet[1]) / np.linalg.norm(jet) / beam.minor * 2)
    across = across - pd.Series(across).groupby(along).transform("mean").to_numpy()
    size = np.sqrt(beam.major * beam.minor)
    return {
        "errors": (np.linalg.norm(errors, axis=1) / size).tolist(),
        "pulls": (errors / stds).ravel().tolist(),
        "pixels held": np.mean(np.abs(wrong) < 1.96 * std),
        "index error": np.sqrt(np.mean(wrong**2)),
        "gradient": size * (across @ wrong) / (across @ across),
    }


def simulated(kind, seed, folder):
    bands, skies = case(kind, seed)
    folders = posteriors(folder, f"{kind}-{seed}", [*map(obsdata_of, bands)], SHORT)
    result = ehtclosure.spectrum(folders)
    table, beam = result.core_shift, result._contents.beam
    score = partial(scored, skies, table["frequency"].to_numpy(), beam)
    offsets, stds = (table[[f"east{end}", f"north{end}"]].to_numpy()[:-1] for end in ("", "_std"))
    row = {"spectrum": score(offsets, stds, result.index, result.index_std, *result.coordinates)}
    row["spectrum"]["warned"] = any("regist" in text for text in result.summary["warnings"])
    if "power_law" in result.summary:
        row["spectrum"]["k"] = result.summary["power_law"]["k"]

    rng = np.random.default_rng(0)
    contents = [ehtclosure.load(each)._contents for each in folders]
    frequencies = frequencies_of(contents, [None] * len(folders), rng)
    ours = CoreShift.of(frequencies, None, None, rng)
    for method in ("peaks", "correlation", "masked correlation"):
        shifts = np.zeros(ours.shifts.shape)
        for shift, low in zip(shifts, frequencies[:-1], strict=False):
            shift[:] = usual_shift(method, low, frequencies[-1], beam, ours.core)
        draws = (ours.offsets + ours.shifts - shifts)[:-1, :, ::-1]
        maps = IndexMaps.of(frequencies, shifts, beam, rng)
        north, east = np.moveaxis(maps.grid.places - ours.core, -1, 0)
        index, std = maps.image(np.median(maps.index, axis=0)), maps.image(maps.index.std(axis=0))
        row[method] = score(np.median(draws, axis=1), draws.std(axis=1), index, std, east, north)
    return row


def totals(results):
    for method in results[0]:
        table = pd.DataFrame([each[method] for each in results])
        errors, pulls = (np.array(table[name].sum()) for name in ("errors", "pulls"))
        yield {
            "method": method,
            "shifts": len(errors),
            "within a tenth": np.sum(errors < 0.1),
            "median error": np.median(errors),
            "worst error": errors.max(),
            "shifts held": np.mean(np.abs(pulls) < 1.96),
            "rms pull": np.sqrt(np.mean(pulls**2)),
            "pixels held": table["pixels held"].mean(),
            "at worst": table["pixels held"].min(),
            "index error": table["index error"].mean(),
            "mean gradient": table["gradient"].mean(),
            "rms gradient": np.sqrt(np.mean(table["gradient"] ** 2)),
            "warned": table["warned"].sum() if "warned" in table else np.nan,
        }


def real(name, folder):
    files = [real_files(f"*/{each}") for each in {"OJ 287": OJ_287, "3C 111": C_111}[name]]
    folders = posteriors(folder, name, files, {})
    with tempfile.TemporaryDirectory() as scratch:
        row = in_own_process(ehtclosure.spectrum, folders, scratch)
        result = ehtclosure.load(scratch)
        result.save(folder / name, overwrite=True)
    sampling = sum(ehtclosure.load(each).summary["seconds"] for each in folders)
    show(result.core_shift, name)
    print(*result.summary["warnings"], result.summary.get("power_law", ""), sep="\n")
    return row | {"source": name, "over the sampling": row["seconds"] / sampling}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=["jets", "cores", "real"])
    parser.add_argument("--seeds", type=int, default=20, help="of the jets; cores have a fifth")
    parser.add_argument("-o", "--output", type=Path, default=Path("build/spectra"))
    options = parser.parse_args()
    for part in options.parts:
        if part == "real":
            show([real(name, options.output) for name in ("OJ 287", "3C 111")], "Time and memory")
            continue
        jobs = [(part, seed) for seed in range(options.seeds // (1 if part == "jets" else 5))]
        measure = partial(simulated, folder=options.output)
        show(totals(resumed(options.output / "scores.jsonl", jobs, measure, True)), part)
