"""What the examples share: their options, and a simulated observation made with ehtim."""

import argparse
from pathlib import Path

import ehtim as eh
import matplotlib.pyplot as plt
import numpy as np

UAS = eh.RADPERUAS

# The EHT's 2017 sites: geocentric position in km, and a typical SEFD in Jy.
SITES = {
    "AA": (2225.061, -5440.060, -2481.681, 100),
    "AP": (2225.040, -5441.198, -2479.303, 4500),
    "AZ": (-1828.796, -5054.407, 3427.865, 12000),
    "JC": (-5464.585, -2493.001, 2150.654, 10000),
    "LM": (-768.716, -5988.507, 2063.355, 4500),
    "PV": (5088.968, -301.681, 3825.012, 2000),
    "SM": (-5464.555, -2492.928, 2150.797, 6000),
}


def options(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="a UVFITS file, for the examples that take one")
    parser.add_argument("-o", "--output", type=Path, default=Path("figures"))
    parser.add_argument("--quick", action="store_true", help="coarse, for a quick check")
    return parser.parse_args()


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=110)
    plt.close(figure)
    print(f"wrote {folder / name}")


def observed_ring(npix, gain_error):
    """A 0.6 Jy ring, and its observation through random phases and amplitude errors."""
    axis = ((npix - 1) / 2 - np.arange(npix)) * 128 / npix
    east, north = np.meshgrid(axis, axis)
    radius = np.hypot(east, north)
    pixels = np.exp(-0.5 * ((radius - 21) / 5) ** 2) * (1 - 0.5 * north / np.maximum(radius, 1))
    truth = eh.image.Image(
        0.6 * pixels / pixels.sum(), 128 / npix * UAS, 12.514, 12.391, source="ring"
    )

    return truth, with_errors(
        truth.observe_same_nonoise(coverage(truth), ttype="direct"), gain_error
    )


def coverage(image, sites=SITES, hours=(14, 21), cadence=1200):
    table = np.zeros(len(sites), dtype=eh.DTARR)
    table["site"] = list(sites)
    table["x"], table["y"], table["z"] = 1e3 * np.array(list(sites.values())).T[:3]
    table["sefdr"] = table["sefdl"] = [site[3] for site in sites.values()]
    place = image.ra, image.dec, image.rf, 2e9
    return eh.array.Array(table).obsdata(*place, 240, cadence, *hours, timetype="GMST", tau=0.0)


def with_errors(obs, gain_error, seed=0):
    rng = np.random.default_rng(seed)
    data = obs.data
    stamp = np.unique(data["time"], return_inverse=True)[1]
    shape = stamp.max() + 1, len(obs.tarr)
    gains = np.exp(gain_error * rng.normal(size=shape) + 2j * np.pi * rng.random(shape))
    first, second = (gains[stamp, [obs.tkey[name] for name in data[end]]] for end in ("t1", "t2"))
    noise = rng.normal(size=len(data)) + 1j * rng.normal(size=len(data))
    data["vis"] = first * second.conj() * data["vis"] + data["sigma"] * noise
    return obs


def show(axes, image, title):
    axes.imshow(image.imarr(), cmap="afmhot", vmin=0)
    axes.set(title=title, xticks=[], yticks=[])
