"""Known skies, and observations of them with the errors of a real array.

Gains have a lasting offset and a drift, one station is far worse and only ever loses signal, and a
part of the flux lies outside the field.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import ndimage

from ehtclosure import GainPrior
from ehtclosure._core.data.band import Band
from ehtclosure._core.data.sites import unresolving
from ehtclosure._core.posterior.alignment import AlignedDraws
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import align, blur, overlap, regrid, sky_coordinates
from ehtclosure._core.sky.mesh import Mesh
from ehtclosure._core.tuning.sampler import BRIGHT
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._workflows.sample.ring import measure_ring

SKIES = ("ring", "crescent", "disk", "point", "double", "filaments", "jet")
ARRAYS = ("EHT", "VLBA")
RINGS, INTERVALS = ("ring", "crescent"), (68, 95)
FLUX, EXTENDED, PIXELS_PER_RESOLUTION = 0.6, 0.4, 16


@dataclass(frozen=True)
class Case:
    band: Band
    truth: np.ndarray
    fov: float
    resolution: float

    def on_grid(self, pixels, fov):
        return regrid(pixels, fov, len(self.truth), self.fov)

    def overlap(self, pixels, fov, resolutions=1 / 3):
        fwhm = resolutions * PIXELS_PER_RESOLUTION
        return overlap(blur(self.on_grid(pixels, fov), fwhm), blur(self.truth, fwhm))

    def overlap_of(self, posterior):
        return self.overlap(posterior._contents.stokes["I"].mean, posterior._contents.grid.fov)

    def gaussian_overlap(self):
        """What the best round Gaussian scores, which knows nothing of the shape."""
        squared = np.sum(np.square(sky_coordinates(len(self.truth), self.fov)), axis=0)
        sigmas = self.resolution * np.geomspace(0.03, 4, 40)
        return max(self.overlap(np.exp(-squared / (2 * each**2)), self.fov) for each in sigmas)

    def ring(self):
        """What ``--measure ring`` gives for the truth."""
        nodes = np.arange(size := len(self.truth))
        mesh = Mesh.on(Grid(self.fov, size), nodes, nodes)
        one = AlignedDraws(mesh, self.truth[None], np.zeros((1, 2)))
        measured = measure_ring(one, self.truth, self.resolution)
        return {name: values[0] for name, values in measured.items()}

    def ranks(self, posterior, ring):
        """Where the truth falls among the draws; for bright pixels, the shares within intervals."""
        contents = posterior._contents
        grid, half = contents.grid, PIXELS_PER_RESOLUTION / 2
        draws = contents.draws["I"].some(400).render(contents.resolution / grid.step / 2)
        truth = align(blur(self.truth, half), self.on_grid(draws.mean(axis=0), grid.fov))
        truth = regrid(truth, self.fov, grid.npix, grid.fov)
        bright = truth >= BRIGHT * truth.max()
        off_centre = np.abs(np.mean(draws[:, bright] < truth[bright], axis=0) - 0.5)
        row = {f"pixels in {share}": np.mean(off_centre < share / 200) for share in INTERVALS}
        row["flux rank"] = np.mean(draws.sum(axis=(1, 2)) < self.truth.sum())
        if ring:
            diameter = self.ring()["diameter"]
            row["diameter rank"] = np.mean(posterior.measure("ring")["diameter"].values < diameter)
            row["diameter ratio"] = (
                np.median(posterior.measure("ring")["diameter"].values) / diameter
            )
        return row


def coverage(rows):
    """The shares of the runs, or of their bright pixels, that the central intervals hold."""
    table = pd.DataFrame(rows)
    for share in INTERVALS:
        row = {"interval": share, "pixels": table[f"pixels in {share}"].mean()}
        for name in ("flux", "diameter"):
            ranks = table.get(f"{name} rank", pd.Series()).dropna()
            row[name] = f"{np.sum(np.abs(ranks - 0.5) < share / 200)} of {len(ranks)}"
        yield row


def sky(name, stretch, rng, shape=None):
    """Unit flux over 12 × `stretch` resolutions. Shapes are turned at random.

    A ring's `shape` is its radius and σ in resolutions, and how much brighter one side is.
    """
    size = 12 * stretch
    east, north = sky_coordinates(
        size * PIXELS_PER_RESOLUTION + 1, size + 1 / PIXELS_PER_RESOLUTION
    )
    turn = rng.uniform(0, 2 * np.pi)
    x, y = east * np.cos(turn) + north * np.sin(turn), north * np.cos(turn) - east * np.sin(turn)
    radius = np.hypot(x, y)

    def unit(pixels):
        return pixels / pixels.sum()

    def spot(along, across, sigma):
        return unit(np.exp(-((x - along) ** 2 + (y - across) ** 2) / (2 * sigma**2)))

    ridge, sigma, lopsided = shape or (0.85, 0.16, 0.3 if name == "ring" else 0.9)
    ring = np.exp(-0.5 * ((radius - ridge * stretch) / (sigma * stretch)) ** 2)
    side = x / np.maximum(radius, 1e-9)
    if name in ("ring", "crescent"):
        return unit(ring * (1 + lopsided * side))
    if name == "disk":
        return unit(blur(1.0 * (radius < 1.1 * stretch), 3))
    if name == "point":
        return spot(0, 0, 0.02)
    if name == "double":
        return 0.6 * spot(2 * stretch, 0, 0.25) + 0.4 * spot(-2 * stretch, 0, 0.3)
    if name == "filaments":
        noise = ndimage.gaussian_filter(rng.normal(size=(40, 24)), (1.0, 0.6), mode="wrap")
        spiral = np.arctan2(y, x) / (2 * np.pi) + 0.25 * np.log(radius + 0.1)
        where = [40 * spiral, 8 * radius / stretch]
        texture = np.exp(
            0.6 * ndimage.map_coordinates(noise / noise.std(), where, mode="grid-wrap")
        )
        halo = np.exp(-radius / (0.7 * stretch)) * (radius > 0.85 * stretch)
        return 0.7 * unit(ring * (1 + 0.5 * side) * texture) + 0.3 * unit(halo * texture)
    knots = ((0, 0.4, 0.08), (0.8, 0.2, 0.2), (1.8, 0.15, 0.3), (3.2, 0.1, 0.45))
    jet = sum(f * spot((at - 1.5) * stretch, 0.05 * at**2 * stretch, s) for at, f, s in knots)
    return jet + 0.15 * unit(
        np.exp(-0.5 * (x / 1.2 / stretch) ** 2 - 0.5 * (y / 0.3 / stretch) ** 2)
    )


def observe(name, array, seed):
    rng = np.random.default_rng([seed, SKIES.index(name), ARRAYS.index(array)])
    band = simulate.eht_coverage() if array == "EHT" else simulate.vlba_coverage()
    data = band.data
    resolution = 1 / (data.uv_distance.max() * MICROARCSECOND)
    truth = FLUX * sky(name, 1 if array == "EHT" else 2, rng)
    grid = Grid(len(truth) * resolution / PIXELS_PER_RESOLUTION, len(truth))
    vis = grid.operator(data).forward(truth) + EXTENDED * unresolving(data, grid.fov)
    prior = GainPrior(amp=0.05, amp_offset=0.08, amp_timescale=2.0)
    data = simulate.corrupt(replace(data, vis=vis), prior, rng)
    bad = rng.choice(np.flatnonzero(data.observing))
    loss = np.exp(-0.4 * np.abs(np.sin(data.time + rng.uniform(0, np.pi))) - 0.1)
    loss[(data.first != bad) & (data.second != bad)] = 1
    data = replace(data, vis=data.vis * loss, sigma=data.sigma * loss)
    return Case(replace(band, data=data), truth, grid.fov, resolution)
