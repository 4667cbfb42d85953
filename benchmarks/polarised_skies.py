"""Known polarised skies, observed through ehtim's Jones matrices: the map, and the D-terms.

D has parts of 5 %, so a size of 7 %. The hands' gains differ by 3 % and 2°.
"""

import argparse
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


def observe(name, seed, per_hour=3):
    """The observation, the true image, and each station's true D_R and D_L."""
    rng, jet = np.random.default_rng([seed, list(CASES).index(name), 20]), name == "jet"
    band = (
        simulate.vlba_coverage(np.arange(1.5, 11.1, 2 / per_hour), 1200 / per_hour)
        if jet
        else simulate.eht_coverage(np.arange(0.5, 7.6, 1 / per_hour), 720 / per_hour)
    )
    pixels, obs = (
        (2.0 if jet else skies.FLUX) * skies.sky(CASES[name], 1 + jet, rng),
        obsdata_of(band),
    )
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
    errors = {"gain_offset": 0.08, "gainp": 0.05, "rlratio_std": 0.03, "rlphase_std": 0.035}
    spoilt = dict.fromkeys(("ampcal", "phasecal", "dcal", "rlgaincal"), False)
    with quiet():
        obs = truth.observe_same(
            obs, "direct", jones=True, dterm_offset=0, seed=seed + 1, **errors, **spoilt
        ).switch_polrep("circ")
    obs.tarr["dr"] = obs.tarr["dl"] = 0
    return obs, truth, terms


def against_truth(posterior, truth):
    """At the nominal resolution: the overlap of Q + iU, and the share in 95 % intervals."""
    mode = posterior._mode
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


def measure(name, seed, effective, per_hour):
    obs, truth, terms = observe(name, seed, per_hour)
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
    parser.add_argument(
        "--per-hour", type=int, default=3, help="scans; 30 gives ten times the rows"
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("build/polarised_skies.jsonl"))
    options = parser.parse_args()
    jobs = [
        (name, seed, options.effective, options.per_hour)
        for seed in options.seeds
        for name in options.names
    ]
    show(resumed(options.output, jobs, measure), "Polarised skies")
