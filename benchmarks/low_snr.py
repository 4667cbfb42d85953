"""From median S/N 1 to 20: bias and coverage of a fitted size, and image fidelity.

The source is a 20 µas Gaussian for the fit and a crescent for the images. Amplitude gains err by
10 %, which the prior knows, and phases are random. "EHT" has the 2017 sensitivities, with one
station far stronger than the rest; "equal" has the same noise on every baseline.
"""

import itertools
import multiprocessing
from dataclasses import replace

import numpy as np
import pandas as pd
from common import show
from scipy.optimize import minimize_scalar
from threadpoolctl import threadpool_limits

from ehtclosure import GainPrior, InputError
from ehtclosure._core.likelihoods.options import TermOptions
from ehtclosure._core.likelihoods.terms import build_term
from ehtclosure._core.sky import images, simulate
from ehtclosure._workflows.image.methods import Methods
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.image.scene import build_scene

SNRS, ARRAYS = (1, 2, 5, 10, 20), ("EHT", "equal")
SIZE, PRIOR = 20.0, GainPrior(0.1)
FITS, IMAGES = 200, 8


def coverage_at(array, snr, model):
    """The array with its noise scaled so that `model(data)` has this median S/N."""
    band = simulate.eht_coverage()
    vis = model(band.data)
    sigma = band.data.sigma if array == "EHT" else np.ones(len(vis))
    sigma = sigma * np.median(abs(vis) / sigma) / snr
    return replace(band, data=replace(band.data, vis=vis, sigma=sigma))


def gaussian(data, size=SIZE):
    turns = data.uv_distance * size * simulate.MICROARCSECOND
    return 0.6 * np.exp(-((np.pi * turns) ** 2) / (4 * np.log(2))) + 0j


def deviances(data):
    """Each estimator's −2 log likelihood. Phases say nothing about a Gaussian's size."""
    complex_term = build_term("vis_marg", data, PRIOR)
    yield "vis_marg χ²", complex_term.chi2
    yield "vis_marg Laplace", lambda model: -2 * complex_term.log_likelihood(model)
    for name, cut in itertools.product(("logamp_marg", "logcamp_cov"), (0, 3)):
        try:
            term = build_term(name, data, PRIOR, TermOptions(snrcut=cut, debias=True))
        except InputError:
            continue
        yield name + ", cut" * bool(cut), term.chi2


def fitted_size(data, deviance):
    """The best size, and whether the 68 % likelihood interval holds the true one."""
    best = minimize_scalar(
        lambda size: deviance(gaussian(data, size)), bounds=(5, 40), options={"xatol": 1e-3}
    )
    return best.x, deviance(gaussian(data)) - best.fun < 1


def fit_sizes(case):
    array, snr = case
    clean, rng = coverage_at(array, snr, gaussian).data, np.random.default_rng(snr)
    for _ in range(FITS):
        data = simulate.corrupt(clean, PRIOR, rng)
        for name, deviance in deviances(data):
            size, covered = fitted_size(data, deviance)
            yield {
                "array": array,
                "snr": snr,
                "estimator": name,
                "bias %": 100 * (size / SIZE - 1),
                "68 % coverage": covered,
            }


def make_images(case):
    array, snr = case
    truth, rng = simulate.source_image("crescent", 32), np.random.default_rng(snr)
    pixel = 4 * simulate.MICROARCSECOND
    clean = coverage_at(
        array, snr, lambda d: simulate.FourierOperator(d.u, d.v, truth.shape, pixel).forward(truth)
    )
    given = {"fov": 128, "npix": 32, "flux": 0.6, "gain_amp": 0.1, "noise": 0, "data_weight": 200}
    for _ in range(IMAGES):
        band = replace(clean, data=simulate.corrupt(clean.data, PRIOR, rng))
        for method, cut in (("vis_marg", 0), *itertools.product(("marginal", "closure"), (0, 3))):
            try:
                scene = build_scene(
                    [band], Settings.parse(given | {"snrcut": cut, "start": "gaussian"})
                )
                score = images.correlation(Methods(scene).image(method).pixels, truth)
            except InputError:
                score = np.nan
            yield {
                "array": array,
                "snr": snr,
                "estimator": method + ", cut" * bool(cut),
                "correlation": score,
            }


def run(case):
    with threadpool_limits(1):
        return [*fit_sizes(case), *make_images(case)]


if __name__ == "__main__":
    with multiprocessing.Pool() as pool:
        table = pd.DataFrame(itertools.chain(*pool.map(run, itertools.product(ARRAYS, SNRS), 1)))
    for value in ("bias %", "68 % coverage", "correlation"):
        table[value] = table[value].astype(float)
        means = table.pivot_table(value, ["array", "estimator"], "snr", sort=False).round(3)
        show(means.reset_index(), f"{value}, by median S/N")
