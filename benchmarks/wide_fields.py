"""Do knots far from the core keep their peaks?

Five equal points, out to 40 resolutions, are put into copies of two real VLBA files. Each IF
and each row sees them at its own (u, v), through gain errors and the noise of its weight.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from astropy.io import fits
from common import real_files, show

import ehtclosure
from ehtclosure._core.sky.images import blur, sky_coordinates
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._io.load import load_bands

DISTANCES = np.array([0, 9, 21, 30, 40])  # resolutions
FLUX = 0.5


def with_knots(source, target, angle):
    """The knots' places east and north, and the resolution."""
    rng = np.random.default_rng(0)
    resolution = load_bands(source)[0].data.resolution
    places = resolution * np.outer(DISTANCES, [np.sin(angle), np.cos(angle)])
    with fits.open(source) as hdus:
        groups, header = hdus[0].data, hdus[0].header
        (axis,) = (n for n in range(2, 8) if header.get(f"CTYPE{n}") == "FREQ")
        setup = hdus["AIPS FQ"].data[0]
        offsets = np.ravel(setup["IF FREQ"])
        seconds = np.transpose([groups.par(name) for name in groups.parnames[:2]]).astype(float)
        turns = np.multiply.outer(header[f"CRVAL{axis}"] + offsets, seconds @ places.T)
        vis = FLUX * np.exp(2j * np.pi * MICROARCSECOND * turns).sum(axis=-1).T

        hours = 24 * (groups.par("DATE") - groups.par("DATE").min())
        shape = int(2 * hours.max()) + 1, 256
        gains = np.exp(0.05 * rng.normal(size=shape) + 2j * np.pi * rng.random(shape))
        times = np.unique(hours)
        starts = times[np.diff(times, prepend=-1) > 0.05]
        began = starts[np.searchsorted(starts, hours, side="right") - 1]
        first, second = (
            gains[(2 * began).astype(int), end]
            for end in np.divmod(groups.par("BASELINE").astype(int), 256)
        )
        vis *= (first * second.conj())[:, None]

        weight = groups.data[..., :2, 2]
        sigma = np.where(weight > 0, weight, np.inf) ** -0.5
        vis = vis[:, None, None, :, None, None] + sigma * (
            rng.normal(size=(*sigma.shape, 2)) @ [1, 1j]
        )
        names = groups.parnames
        values = np.stack([vis.real, vis.imag, weight], axis=-1)
        columns = [groups.par(k) for k in range(len(names))]
        primary = fits.GroupsHDU(
            fits.GroupData(values, parnames=names, pardata=columns, bitpix=-64)
        )
        kept = ("CTYPE", "CRVAL", "CDELT", "CRPIX", "OBJECT", "DATE-OBS", "OBS", "EQUINOX", "EPOCH")
        primary.header.update({key: header[key] for key in header if key.startswith(kept)})
        fits.HDUList([primary, hdus["AIPS AN"], hdus["AIPS FQ"]]).writeto(
            target, "silentfix", overwrite=True
        )
    return places, resolution


def peaks(pixels, fov, places, resolution):
    """Each knot's, at the resolution, over that of a true one."""
    step = fov / len(pixels)
    pixels = np.pad(pixels, margin := int(3 * resolution / step))
    east, north = sky_coordinates(len(pixels), fov + 2 * margin * step)
    smooth = blur(pixels, resolution / step)
    true = FLUX * 4 * np.log(2) / np.pi * (step / resolution) ** 2
    lit = np.where(
        smooth > 0.3 * smooth.max(), east * places[-1, 0] + north * places[-1, 1], np.inf
    )
    core = lit.argmin()
    found = []
    for x, y in places + np.array([east.flat[core], north.flat[core]]):
        near = np.where(np.hypot(east - x, north - y) < 2 * resolution, smooth, 0)
        row, column = np.unravel_index(near.argmax(), near.shape)
        logs = np.log(smooth[row - 1 : row + 2, column - 1 : column + 2] + 1e-30)
        # The top of a Gaussian through the nearest pixels.
        lines = logs[1], logs[:, 1]
        rise = sum((c - a) ** 2 / 8 / (2 * b - a - c) for a, b, c in lines)
        found.append(np.exp(logs[1, 1] + rise) / true)
    return np.array(found)


def knots(folder, options):
    rows = []
    for name in options.files:
        for angle in options.angles:
            (source,) = real_files(f"vlba/3C111_{name}.uvf")
            truth = with_knots(source, folder / "knots.uvfits", np.radians(angle))
            began = time.perf_counter()
            result = ehtclosure.make_image(folder / "knots.uvfits")
            ratios = peaks(result.pixels, result.settings["fov"], *truth)
            found = dict(zip(DISTANCES.tolist(), ratios, strict=True))
            rows.append({"file": name, "angle": angle, **found, "s": time.perf_counter() - began})
    show(rows, "Peak over the true one, by distance in resolutions")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", nargs="+", default=["C", "Q"])
    parser.add_argument("--angles", nargs="+", type=float, default=[65, 160, 290])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="default"):
        knots(Path(scratch), options)
