"""How often the 90 % region of the two-Gaussian fit holds the truth, with and without covariance.

The posteriors are computed on a grid with dense matrices, for speed; the first draw of each case
checks the covariant one against ModelLikelihood.
"""

import itertools
import multiprocessing
import sys
from pathlib import Path

import numpy as np
from common import quiet, show
from scipy import optimize, stats
from threadpoolctl import threadpool_limits

from ehtclosure import GainPrior, ModelLikelihood, matrices, minimal_sets

sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
with quiet():
    from two_gaussians import NOISE, TRUTH, enclosed, half_widths, observe, visibility

STATIONS, DRAWS, POINTS = 8, 2000, 61


def variants(stations, kind, sigma):
    """For each, a design matrix and the precision that it gives to the closures."""
    order = np.argsort(1 / sigma @ matrices.amplitude_design(stations))
    if kind == "phase":
        weakest, strongest = (minimal_sets.by_reference(stations, k) for k in order[[0, -1]])
        simple = {"weakest reference / ring": weakest, "strongest reference / stages": strongest}
        maximal = matrices.closure_phase_design(stations, maximal=True)
    else:
        ring, stages = minimal_sets.by_ring(stations, order), minimal_sets.by_stages(stations)
        simple = {"weakest reference / ring": ring, "strongest reference / stages": stages}
        maximal = matrices.closure_amplitude_design(stations, maximal=True)
    best = minimal_sets.by_reduction(stations, kind, sigma)
    yield "covariant", best, matrices.closure_precision(best, sigma)
    scaled = {"scaled maximal": maximal, "least noisy set": best, **simple}
    for name, design in scaled.items():
        yield name, design, np.diag(len(best) / len(design) / (design**2 @ sigma**2))


def coverage(stations, kind, noise):
    rng = np.random.default_rng(stations)
    widths = 1.6 * half_widths(stations, kind, noise)
    axes = [
        true + np.linspace(-h, h, POINTS) for true, h in zip(TRUTH.values(), widths, strict=True)
    ]
    grid = np.reshape(np.meshgrid(*axes), (2, -1))
    data = observe(stations, rng).data
    log_model = np.log(visibility(data["u"], data["v"], *grid[:, :, None]))
    hits = {}
    for draw in range(DRAWS):
        obs = observe(stations, rng, 0.1, noise)
        residual = np.log(obs.data["vis"]) - log_model
        residual = np.ascontiguousarray(residual.imag if kind == "phase" else residual.real)
        for name, design, precision in variants(
            stations, kind, obs.data["sigma"] / abs(obs.data["vis"])
        ):
            closures = residual @ design.T
            if kind == "phase":
                closures -= 2 * np.pi * np.round(closures / (2 * np.pi))
            chi2 = np.sum(closures @ precision * closures, axis=1)
            if draw == 0 and name == "covariant":
                term = "cphase_cov" if kind == "phase" else "logcamp_cov"
                check = ModelLikelihood(obs, visibility, dict.fromkeys(TRUTH, (0, 90)), term)
                a, b = len(chi2) // 2, len(chi2) // 2 + 3
                change = 2 * (check(grid[:, a]) - check(grid[:, b]))
                np.testing.assert_allclose(chi2[b] - chi2[a], change, rtol=0.1, atol=0.1)
            posterior = np.exp((chi2.min() - chi2) / 2)
            inside = enclosed(posterior / posterior.sum())[len(chi2) // 2] < 0.9
            hits[name] = hits.get(name, 0) + inside / DRAWS
    return {"noise": noise, "stations": stations, "kind": kind, **hits}


def complex_coverage(stations):
    """vis_marg has no dense form, so its region is the likelihood-ratio one."""
    rng, truth, hits = np.random.default_rng(stations), list(TRUTH.values()), 0
    for _ in range(DRAWS):
        obs, ranges = observe(stations, rng, 0.1), dict.fromkeys(TRUTH, (0, 90))
        likelihood = ModelLikelihood(obs, visibility, ranges, "vis_marg", gain_prior=GainPrior())
        best = optimize.minimize(lambda x, f=likelihood: -f(x), truth, tol=1e-2)
        hits += 2 * (-best.fun - likelihood(truth)) < stats.chi2(2).ppf(0.9)
    return {"noise": NOISE, "stations": stations, "vis_marg": hits / DRAWS}


if __name__ == "__main__":
    cases = itertools.product([STATIONS], ("phase", "amplitude"), (NOISE, NOISE / 4))
    with multiprocessing.Pool(initializer=threadpool_limits, initargs=[1]) as pool:
        together = pool.apply_async(complex_coverage, [STATIONS])
        show(pool.starmap(coverage, cases), f"Coverage in {DRAWS} draws (standard error 0.007)")
        show([together.get()], "Phases and amplitudes together, gains unknown")
