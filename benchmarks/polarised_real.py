"""Polarised posteriors of real files, beside the EHT's D-terms and CLEAN's maps."""

import argparse
import time
from pathlib import Path

import numpy as np
from common import clean_model, linear_overlap, polarised_seconds, real_files, show

import ehtclosure
from ehtclosure._core.sky.images import blur, regrid
from ehtclosure._io.fits_image import read_pixels, read_record

FILES = {"hops": "polarised/*ALMArot*", "3C111": "vlba/3C111_Q.uvf"}
# D_R and D_L in per cent, for 11 April 2017: the first four from release 2023-D01-01, and the rest
# from the array file of ehteval.
PUBLISHED = {
    "AA lo": (-0.15 - 6.33j, -0.80 - 6.09j),
    "AA hi": (-0.29 - 5.19j, -0.76 - 5.07j),
    "AP": (-8.67 + 2.96j, 4.66 + 4.58j),
    "SM": (-1.73 + 4.81j, 2.79 + 4.00j),
    "LM": (2.5 + 3.5j, -1.0 + 1.5j),
    "AZ": (2.8 + 9.0j, -2.5 + 10j),
    "PV": (-13 + 3.5j, 15),
}
NPIX = 480  # of ten to a resolution


def maps(folder, fwhm=10):
    chosen = read_record(folder / "mean.fits")["chosen"]
    stokes = (read_pixels(folder / f"mean{name}.fits") for name in ("", "_Q", "_U"))
    field = NPIX / 10 * chosen["resolution"]
    return [blur(regrid(each, chosen["fov"], NPIX, field), fwhm) for each in stokes], field


def from_published(row):
    band = "lo" if "_lo_" in row.band else "hi"
    pair = PUBLISHED.get(row.station) or PUBLISHED.get(f"{row.station} {band}") or (np.nan,) * 2
    return 100 * (row.real + 1j * row.imag) - pair["RL".index(row.hand)]


def measure(name, options):
    folder, marks = options.output / name, {}
    settings = {"effective": options.effective, "measure": None if name == "3C111" else "ring"}
    files = real_files(FILES[name])
    settings["progress"] = lambda text: marks.setdefault(text, time.perf_counter())
    posterior = ehtclosure.sample(files, folder, overwrite=True, polarisation=True, **settings)
    seconds, found = posterior.summary["seconds"], posterior.summary["polarisation"]
    row = {
        "seconds": seconds,
        "over Stokes I": seconds / (seconds - polarised_seconds(marks, marks["writing"])),
    }
    for key in ("net_fraction", "mean_fraction", "beta2_amplitude", "beta2_angle"):
        if key in found:
            row[key] = found[key]["median"]
            row[f"{key}, 95 %"] = "{low:.3g} to {high:.3g}".format(**found[key])
    table, (ours, field) = posterior.leakage, maps(folder)
    row["rms D, %"] = 100 * np.sqrt(np.mean(table["real"] ** 2 + table["imag"] ** 2))
    if name == "hops":
        row["from the EHT's"] = np.sqrt(
            np.nanmean(np.abs([*map(from_published, table.itertuples())]) ** 2)
        )
    else:
        paths = real_files("vlba/3C111_Q.mod") + real_files("polarised/3C111_Q_stokes?.fits")
        row["overlap with CLEAN"] = linear_overlap(
            ours, [blur(clean_model(each, field, NPIX), 10) for each in paths]
        )
        beam, step = posterior._contents.values["modes"][0].beam, field / NPIX
        unblurred = maps(folder, 0)[0], [clean_model(each, field, NPIX) for each in paths]
        restored = ([beam.restore(each, step) for each in stack] for stack in unblurred)
        row["at the fitted beam"] = linear_overlap(*restored)
    print(*posterior.summary["warnings"], sep="\n")
    return row | found["chi2"] | {"converged": posterior.converged}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=FILES)
    parser.add_argument("--effective", type=int, default=400)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/polarised"))
    options = parser.parse_args()
    for name in options.names:
        show([measure(name, options)], name)
