"""``fit`` beside its peers: a chain with explicit gains, the observers' models, and the clock.

chain      The errors of a double, against a Metropolis chain that has every gain as a parameter.
observers  The components of 3C 111 against those that its observers fitted in Difmap.
epochs     TXS 0506+056 against the knots of MOJAVE (Lister et al. 2021).
ring       M87 from the start of a ring.
speed      3C 111 from nothing, beside one image of M87 by ehtim.
"""

import argparse
import tempfile
from dataclasses import replace

import ehtim
import mojave
import numpy as np
import pandas as pd
from common import M87_BANDS, M87_LOW, command, ehtim_seconds, in_own_process, real_files, show
from component_jets import QUANTITIES, visibilities
from inner_jets import scored
from scipy.optimize import least_squares

import ehtclosure
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.sky import simulate
from ehtclosure._io.difmap_model import parse_difmap_model

DOUBLE = np.array([[0.5, 0, 0, 60], [0.2, 250, 120, 110]])
GAIN_WIDTH = 0.1
FREE = np.array([[1, 0, 0, 1], [1, 1, 1, 1]], bool)


def explicit_residuals(data):
    """In sigmas, for the double's parameters, then the log amplitudes, then the phases."""
    count = len(data.stations)
    nodes, ends = np.unique(count * data.stamp + [data.first, data.second], return_inverse=True)
    first, second = ends.reshape(2, -1)
    has_phase = np.r_[False, np.diff(nodes // count) == 0]  # each time has a reference station

    def residuals(vector):
        sky, log_amplitude, phases = np.split(vector, [FREE.sum(), FREE.sum() + len(nodes)])
        gaussians = DOUBLE.copy()
        gaussians[FREE] = sky
        logs = log_amplitude.astype(complex)
        logs[has_phase] += 1j * phases
        model = np.exp(logs[first] + logs[second].conj()) * visibilities(data, gaussians)
        return np.r_[((data.vis - model) / data.sigma).view(float), log_amplitude / GAIN_WIDTH]

    return residuals, np.r_[DOUBLE[FREE], np.zeros(len(nodes) + has_phase.sum())]


def chain(steps=3_000_000):
    rng = np.random.default_rng(0)
    band = simulate.vlba_coverage(np.array([3.5, 6.0, 8.5]))
    # The phases are as unknown to both methods as any, but need no unwrapping.
    gains = ehtclosure.GainPrior(GAIN_WIDTH, 0.3)
    data = simulate.corrupt(replace(band.data, vis=visibilities(band.data, DOUBLE)), gains, rng)
    obs = obsdata_of(replace(band, data=data))
    table = ehtclosure.fit(obs, gain_amp=GAIN_WIDTH, noise=0).components

    residuals, start = explicit_residuals(data)
    best = least_squares(residuals, start, x_scale="jac")
    # Each step moves two of the directions that are independent at the peak.
    axes = np.linalg.cholesky(np.linalg.inv(best.jac.T @ best.jac)).T
    here, cost, draws = best.x, best.cost, []
    for _ in range(steps):
        there = here + 1.7 * rng.normal(size=2) @ axes[rng.integers(len(axes), size=2)]
        new_cost = np.sum(residuals(there) ** 2) / 2
        if rng.exponential() > new_cost - cost:
            here, cost = there, new_cost
        draws.append(here[: FREE.sum()].copy())
    draws = np.array(draws)
    ours = table[[f"{name}_std" for name in QUANTITIES]].to_numpy()[FREE]
    offset = table[list(QUANTITIES)].to_numpy()[FREE] - np.median(draws, axis=0)
    columns = {
        "quantity": np.tile(QUANTITIES, (2, 1))[FREE],
        "our error": ours,
        "over the chain's": ours / draws.std(axis=0),
        "first half over second": draws[: steps // 2].std(axis=0) / draws[steps // 2 :].std(axis=0),
        "offset in errors": offset / ours,
    }
    show(columns, "A double")


def observers():
    """Theirs belongs to one of ours if it lies within that one's FWHM, or half a resolution."""
    rows = []
    for band in "CQW":
        (file,), (model,) = (real_files(f"vlba/3C111_{band}.{end}") for end in ("uvf", "mfit"))
        ours = ehtclosure.fit(file)
        refitted = ehtclosure.fit(file, start=model)
        theirs = parse_difmap_model(model.read_text())
        table = ours.components
        places = table[["east", "north"]].to_numpy() + ours.summary["core"]
        distance = np.linalg.norm([[(each.east, each.north)] for each in theirs] - places, axis=2)
        reach = np.maximum(table["fwhm"].to_numpy(), ours.summary["chosen"]["resolution"] / 2)
        is_within = (distance < reach).any(axis=1)
        rows.append(
            {
                "file": file.name,
                "theirs": len(theirs),
                "ours": len(table),
                "within ours": is_within.sum(),
                "flux of the rest": np.sum([each.flux for each in theirs], where=~is_within),
                "flux ratio": table["flux"].sum() / sum(each.flux for each in theirs),
                "log evidence for ours": ours.summary["log_evidence"]
                - refitted.summary["log_evidence"],
            }
        )
    show(rows, "3C 111")


def epochs():
    """Knots are matched as in ``inner_jets.py``, and their model is fitted again as a start."""
    knots, rows = [], []
    for file in real_files("epochs/0506+056.*.uvf"):
        theirs = mojave_model(*file.name.split(".")[:3:2])
        if not len(theirs):
            continue
        ours = ehtclosure.fit(file)
        truth = theirs[list(QUANTITIES)].to_numpy()
        found = [
            each["found"]
            for each in scored(ours.components, truth, ours.summary["chosen"]["resolution"])
        ]
        knots += zip(np.hypot(*truth[1:, 1:3].T), found[1:], strict=True)
        refitted = ehtclosure.fit(file, start=as_start(theirs))
        rows.append(
            {
                "file": file.name,
                "theirs": len(theirs),
                "ours": len(ours.components),
                "knots found": sum(found[1:]),
                "core flux ratio": ours.components["flux"][0] / truth[0, 0],
                "log evidence for ours": ours.summary["log_evidence"]
                - refitted.summary["log_evidence"],
            }
        )
    show(rows, "TXS 0506+056")
    distance, found = np.transpose(knots)
    within = {limit: found[distance <= limit] for limit in (400, 500, 1000, 10_000)}
    show([{"µas": k, "knots": len(x), "found": x.mean()} for k, x in within.items()], "Within")


def mojave_model(source, date):
    """In Jy, µas from the core and degrees, with the core first."""
    table = mojave.components()
    is_day = table["date"] == pd.to_datetime(date, format="%Y_%m_%d")
    return table[is_day & (table["source"] == source)].sort_values("feature")


def as_start(table):
    model = ehtim.model.Model()
    for row in table.itertuples():
        major, east, north = np.array([max(row.fwhm, 10), row.east, row.north]) * ehtim.RADPERUAS
        if row.ratio == 1:
            model = model.add_circ_gauss(row.flux, major, east, north)
        else:
            minor = max(row.ratio, 0.1) * major
            model = model.add_gauss(row.flux, major, minor, np.radians(row.angle), east, north)
    return model


def ring():
    start = ehtim.model.Model().add_thick_ring(0.6, 45 * ehtim.RADPERUAS, 15 * ehtim.RADPERUAS)
    rows = []
    for pattern in (M87_BANDS, M87_LOW, "SR1_M87_2017_095_*", "L2V1_M87_2018_111_*"):
        table = ehtclosure.fit(real_files(pattern), start=start).components
        rows.append({"files": pattern, **table.loc[0, ["diameter", "diameter_std", "width"]]})
    show(rows, "M87")


def speed():
    stock = ehtim_seconds()
    rows = []
    for file in real_files("vlba/3C111_?.uvf"):
        seconds = command("fit", file)
        with tempfile.TemporaryDirectory() as folder:
            peak = in_own_process(ehtclosure.fit, file, folder)["MB"]
        rows.append({"file": file.name, "s": seconds, "of ehtim's": seconds / stock, "MB": peak})
    show(rows, f"Beside {stock:.0f} s for ehtim")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (chain, observers, epochs, ring, speed)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=parts)
    for name in parser.parse_args().parts:
        parts[name]()
