"""Does flux that only the baselines within a site see end up in the gains of ``selfcal``?

A crescent is seen on the scan averages of three real EHT tracks, with their noise. The gains
scatter as the default prior says. Each draw is solved with no extended flux, and then with some.
"""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from common import real_files, show

import ehtclosure
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._adapters.sky import image_of
from ehtclosure._core.data.averaging import average
from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.grid import Grid
from ehtclosure._io.load import load_bands

COVERAGES = "SR1_M87_2017_101_lo_*", "SR1_M87_2017_095_hi_*", "L2V1_M87_2018_111_b3_*"
EXTENDED = 0, 0.2, 1, 3  # times the image's flux
GRID, GAINS = Grid(128, 32), ehtclosure.GainPrior(amp=0.2)


def errors(band, extended, seed):
    """Of each gain's log amplitude, and its stated error."""
    rng = np.random.default_rng(seed)
    data, pixels = band.data, simulate.source_image("crescent", GRID.npix, GRID.fov)
    sky = GRID.operator(data).forward(pixels) + extended * pixels.sum() * ~between_sites(data)
    graph, true = simulate.draw_gains(data, GAINS, rng)
    noise = data.sigma * (rng.normal(size=len(data)) + 1j * rng.normal(size=len(data)))
    seen = replace(data, vis=sky * true[graph.first] * true[graph.second].conj() + noise)
    obs = obsdata_of(replace(band, data=seen))
    with warnings.catch_warnings(action="ignore"):
        gains = ehtclosure.selfcal(obs, image_of(pixels, GRID.pixel, band.target)).gains
    assert gains["station"].tolist() == np.array(data.stations)[graph.station].tolist()
    error = np.log(gains["amp"] / np.abs(true))
    return pd.DataFrame({"error": error, "stated": gains["amp_err"] / gains["amp"]})


def measure(pattern, seeds=range(1000, 1020)):
    band = average(load_bands(real_files(pattern))[0], None)[0]
    found = {flux: pd.concat(errors(band, flux, seed) for seed in seeds) for flux in EXTENDED}
    rms = {flux: np.sqrt(np.mean(table["error"] ** 2)) for flux, table in found.items()}
    return [
        {
            "coverage": pattern,
            "extended": flux,
            "rms error": rms[flux],
            "over that with none": rms[flux] / rms[0],
            "68 % intervals hold": np.mean(table["error"].abs() < table["stated"]),
        }
        for flux, table in found.items()
    ]


if __name__ == "__main__":
    show(list(itertools.chain(*map(measure, COVERAGES))), "The gains' log amplitudes")
