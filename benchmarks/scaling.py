"""Time and peak memory through the Imager: 50 stations, 256² pixels, up to 10⁶ visibilities."""

import multiprocessing
import time

import numpy as np
from common import peak_megabytes, quiet, seconds, show

import ehtclosure

STATIONS, NPIX = 50, 256


def measure(stamps):
    from ehtclosure._adapters.quiet import ehtim

    rng = np.random.default_rng(0)
    first, second = np.triu_indices(STATIONS, 1)
    array = np.zeros(STATIONS, dtype=ehtim.DTARR)
    array["site"] = [f"S{k:02d}" for k in range(STATIONS)]
    position = 2e9 * (rng.normal(size=STATIONS) + 1j * rng.normal(size=STATIONS))
    table = np.zeros((stamps, len(first)), dtype=ehtim.DTPOL_STOKES)
    table["time"] = np.linspace(0, 8, stamps)[:, None]
    table["t1"], table["t2"] = array["site"][first], array["site"][second]
    uv = (position[first] - position[second]) * np.exp(1j * table["time"] * np.pi / 12)
    table["u"], table["v"], table["sigma"] = uv.real, uv.imag, 0.002
    # S/N that falls with baseline length gives long loops, the costliest case.
    table["vis"] = np.exp(-abs(uv) / 3e9 + 2j * np.pi * rng.random(uv.shape))
    with quiet():
        obs = ehtim.obsdata.Obsdata(12.5, 12.4, 230e9, 2e9, table[0], array)
        obs.data = table.ravel()
        image = ehtim.image.make_square(obs, NPIX, 256 * ehtim.RADPERUAS)
        image = image.add_gauss(1.0, [80 * ehtim.RADPERUAS] * 2 + [0, 0, 0])
        ehtclosure.register()
        start = time.perf_counter()
        imager = ehtim.imager.Imager(obs, image, data_term={"cphase_cov": 1, "logcamp_cov": 1})
        setup = time.perf_counter() - start

    def evaluate():
        point = np.log(image.imvec) + 0.1 * rng.normal(size=NPIX**2)
        imager.objfunc(point)
        imager.objgrad(point)

    evaluate()  # the first one also loads the compiled loops
    evaluation = seconds(evaluate, 2)
    return {
        "visibilities": len(obs.data),
        "set-up s": setup,
        "evaluation ms": 1e3 * evaluation,
        "ns per visibility": 1e9 * evaluation / len(obs.data),
        "peak MB": peak_megabytes(),
    }


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.map(measure, [102, 204, 408, 817], chunksize=1)
    show(rows, "cphase_cov + logcamp_cov, each size in a fresh process")
