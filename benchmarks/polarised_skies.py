"""Known polarised skies, observed through ehtim's Jones matrices: the map, and the D-terms.

D has parts of 5 %, so a size of 7 %. The hands' gains differ by 3 % and 2°.
"""

import argparse
import itertools
import time
from pathlib import Path

import numpy as np
import skies
from common import polarised_seconds, quiet, resumed, show
from scipy import ndimage

import ehtclosure
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._adapters.quiet import ehtim
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.images import best_shift, blur, regrid, sky_coordinates
from ehtclosure._core.units import MICROARCSECOND

CASES = {"spiral": "ring", "patchy": "ring", "jet": "jet", "unpolarised": "ring"}
NASMYTH = {"AP": (1, 0), "AZ": (1, 0), "LM": (-1, 0), "PV": (-1, 0), "SM": (-1, 45)}


def fraction(name, size, rng):
    east, north = sky_coordinates(size, size / skies.PIXELS_PER_RESOLUTION)
    if name == "spiral":
        return 0.2 * np.exp(1j * (2 * np.arctan2(east, north) - 2.5))
    length = (0.4 if name == "patchy" else 1.0) * skies.PIXELS_PER_RESOLUTION
    noise = ndimage.gaussian_filter(rng.normal(size=(size, size, 2)) @ [1, 1j], length, mode="wrap")
    return {"patchy": 0.25, "jet": 0.12, "unpolarised": 0}[name] * noise / noise.std()


def with_errors(obs, rng):
    """Thermal noise, and a gain for each hand, station and scan.

    ehtim would seed its own from Python's hash of a string, which differs from run to run.
    """
    data = obs.data
    scan = np.unique(data["time"], return_inverse=True)[1]
    first, second = ([obs.tkey[site] for site in data[end]] for end in ("t1", "t2"))
    shape = scan.max() + 1, len(obs.tarr)
    log_amplitude = 0.08 * rng.normal(size=shape[1]) + 0.05 * rng.normal(size=shape)
    right = np.exp(log_amplitude + 2j * np.pi * rng.random(shape))
    left = right * np.exp(rng.normal(size=(*shape, 2)) @ [0.03, 1j * np.radians(2)])
    gains = {"r": right, "l": left}
    for one, other in itertools.product(gains, repeat=2):
        factor = gains[one][scan, first] * gains[other][scan, second].conj()
        noise = data[f"{one}{other}sigma"] * (rng.normal(size=(len(data), 2)) @ [1, 1j])
        data[f"{one}{other}vis"] = factor * data[f"{one}{other}vis"] + noise
    return obs


def observe(name, seed):
    """The observation, the true image, and each station's true D_R and D_L."""
    rng = np.random.default_rng([seed, list(CASES).index(name), 20])
    jet = name == "jet"
    if jet:
        band = simulate.vlba_coverage(np.arange(1.5, 11.1, 2 / 3), 400)
    else:
        band = simulate.eht_coverage(np.arange(0.5, 7.6, 1 / 3), 240)
    obs = obsdata_of(band)
    pixels = (2.0 if jet else skies.FLUX) * skies.sky(CASES[name], 1 + jet, rng)
    polarised = pixels * fraction(name, len(pixels), rng)
    pixel = band.data.resolution / skies.PIXELS_PER_RESOLUTION * MICROARCSECOND
    truth = ehtim.image.Image(
        pixels, pixel, obs.ra, obs.dec, rf=obs.rf, mjd=obs.mjd, source=obs.source
    )
    truth.add_qu(polarised.real, polarised.imag)
    truth.add_v(0 * pixels)
    sites, terms = simulate.VLBA if jet else simulate.EHT_2017, {}
    for row in obs.tarr:
        row["sefdr"] = row["sefdl"] = sites[row["site"]][1]
        row["fr_par"], (row["fr_elev"], row["fr_off"]) = 1, NASMYTH.get(row["site"], (0, 0))
        row["dr"], row["dl"] = terms[row["site"]] = 0.05 * rng.normal(size=(2, 2)) @ [1, 1j]
    with quiet():
        obs = truth.observe_same(
            obs, "direct", jones=True, dcal=False, dterm_offset=0, add_th_noise=False
        ).switch_polrep("circ")
    obs.tarr["dr"] = obs.tarr["dl"] = 0
    return with_errors(obs, rng), truth, terms


def against_truth(posterior, truth):
    """At the nominal resolution: the overlap of Q + iU, and the share in 95 % intervals."""
    mode = posterior._contents.values["modes"][0]
    grid, fwhm = mode.grid, mode.resolution_in_pixels
    i, q, u = (
        blur(
            regrid(truth.imarr(pol), truth.fovx() / MICROARCSECOND, 3 * grid.npix, 3 * grid.fov),
            fwhm,
        )
        for pol in "IQU"
    )
    drawn = {
        name: draws.some(100).render(fwhm) for name, draws in posterior._contents.draws.items()
    }
    shift, inner = (
        best_shift(i, np.pad(drawn["I"].mean(axis=0), grid.npix)),
        np.s_[grid.npix : -grid.npix],
    )
    i, q, u = (ndimage.shift(each, shift, order=1)[inner, inner] for each in (i, q, u))
    ours, true, bright = (drawn["Q"] + 1j * drawn["U"]).mean(axis=0), q + 1j * u, i > 0.1 * i.max()
    ranks = np.array(
        [
            np.mean(drawn[name] < each, axis=0)[bright]
            for name, each in zip("QU", (q, u), strict=True)
        ]
    )
    norms = np.linalg.norm(ours) * np.linalg.norm(true)
    return {
        "overlap": float(np.vdot(ours, true).real / norms) if norms else np.nan,
        "Q and U in 95": float(np.mean(np.abs(ranks - 0.5) < 0.475)),
        "mean |m|": posterior.summary["polarisation"]["mean_fraction"]["median"],
    }


def measure(name, seed, effective):
    obs, truth, terms = observe(name, seed)
    marks = {}
    posterior = ehtclosure.sample(
        obs,
        polarisation=True,
        seed=seed,
        effective=effective,
        progress=lambda text: marks.setdefault(text, time.perf_counter()),
    )
    ended, table = time.perf_counter(), posterior.leakage
    true = np.array([terms[row.station]["RL".index(row.hand)] for row in table.itertuples()])
    misfit = table["real"] + 1j * table["imag"] - true
    pulls = np.r_[np.real(misfit) / table["real_error"], np.imag(misfit) / table["imag_error"]]
    row = {"sky": name, "seed": seed, "rows": len(obs.data), **against_truth(posterior, truth)}
    row |= {
        "D error": float(np.median(np.abs(misfit))),
        "D in 95": float(np.mean(np.abs(pulls) < 1.96)),
    }
    own = polarised_seconds(marks, ended)
    warnings = sum("not converged" not in text for text in posterior.summary["warnings"])
    return row | {
        "warnings": warnings,
        "seconds": posterior.summary["seconds"],
        "of which polarised": own,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=CASES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--effective", type=int, default=400)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/polarised_skies.jsonl"))
    options = parser.parse_args()
    jobs = [(name, seed, options.effective) for seed in options.seeds for name in options.names]
    show(resumed(options.output, jobs, measure), "Polarised skies")
