"""Draws on one mesh, shifted onto each other. The pin leaves them some freedom to move."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.cluster.hierarchy import fcluster, linkage

from ehtclosure._core.arrays import Array
from ehtclosure._core.peaks import peak_place
from ehtclosure._core.sky.draws import ImageDraws
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import FWHM_PER_SIGMA, blur, overlap
from ehtclosure._core.sky.mesh import Mesh
from ehtclosure._core.tuning.sampler import BRIGHT, SAME_IMAGE

_TRIAL_SHIFTS = np.linspace(-1.2, 1.2, 25)  # resolutions; the pin allows far less
_JUDGED_PER_RESOLUTION = 5  # once blurred by half of it, closer pixels say nothing new


@dataclass(frozen=True, eq=False)
class AlignedDraws(ImageDraws):
    """Draws of an image, each shifted onto their mean.

    `fluxes` are (draw, node row, node column), and `shifts` are in pixel rows and columns.
    """

    mesh: Mesh
    fluxes: Array
    shifts: Array

    @classmethod
    def of(cls, mesh: Mesh, fluxes: Array, resolution: float, movable: bool) -> AlignedDraws:
        draws = cls(mesh, fluxes, np.zeros((len(fluxes), 2)))
        if not movable:
            return draws
        pixels = resolution / mesh.step
        trials = _TRIAL_SHIFTS * pixels
        flat = fluxes.reshape(len(fluxes), -1)
        down, across = (
            np.array([_shifted(spread, shift) for shift in trials], np.float32)
            for spread in draws._spreads(pixels / 2)
        )
        template = mesh.render(fluxes.mean(axis=0)).astype(np.float32)
        templates = (down.transpose(0, 2, 1) @ template)[:, None] @ across
        products = flat @ templates.reshape(len(trials) ** 2, -1).T
        shifts = np.array([peak_place(each.reshape(len(trials), -1)) for each in products])
        shifts = trials[0] + shifts * (trials[1] - trials[0])
        return cls(mesh, fluxes, shifts - np.median(shifts, axis=0))

    def like(self, fluxes: Array, resolution: float, movable: bool) -> AlignedDraws:
        """Other draws of the same posterior, aligned and placed as these are."""
        draws = AlignedDraws.of(self.mesh, fluxes, resolution, movable)
        return AlignedDraws(self.mesh, fluxes, draws.shifts + np.median(self.shifts, axis=0))

    @property
    def grid(self) -> Grid:
        return self.mesh.grid

    def __len__(self) -> int:
        return len(self.fluxes)

    def take(self, draws: Array | slice) -> AlignedDraws:
        return AlignedDraws(self.mesh, self.fluxes[draws], self.shifts[draws])

    def render(
        self, fwhm: float = 0.0, rows: Array | None = None, columns: Array | None = None
    ) -> Array:
        """Jy per pixel, blurred by `fwhm` pixels, on all or some rows and columns."""
        down, across = self._spreads(fwhm)
        images = [
            _shifted(down, dy, rows) @ fluxes @ _shifted(across, dx, columns).T
            for fluxes, (dy, dx) in zip(self.fluxes, self.shifts, strict=True)
        ]
        return np.array(images)

    def rough_mean(self, fwhm: float = 0.0) -> Array:
        """Quick, because it gives all draws their mean shift."""
        fluxes, shifts = (each.mean(axis=0, keepdims=True) for each in (self.fluxes, self.shifts))
        return AlignedDraws(self.mesh, fluxes, shifts).render(fwhm)[0].astype(float)

    def _spreads(self, fwhm: float) -> list[Array]:
        sigma = fwhm / FWHM_PER_SIGMA, 0
        return [
            ndimage.gaussian_filter(axis.spread, sigma, mode="constant").astype(np.float32)
            for axis in (self.mesh.rows, self.mesh.columns)
        ]


def _shifted(spread: Array, shift: float, rows: Array | None = None) -> Array:
    """Rows of `spread` moved along by linear interpolation, with darkness beyond the edge."""
    whole, fraction = divmod(float(shift), 1)
    source = (np.arange(len(spread)) if rows is None else rows) - int(whole)
    result = np.zeros((len(source), spread.shape[1]), spread.dtype)
    for at, weight in ((source, 1 - fraction), (source - 1, fraction)):
        inside = (at >= 0) & (at < len(spread))
        result[inside] += weight * spread[at[inside]]
    return result


def bright_traces(draws: AlignedDraws, resolution: float) -> tuple[Array, Array]:
    """The (row, column) of the bright pixels at half the resolution, and their values."""
    pixels = resolution / draws.mesh.step
    mean = draws.rough_mean(pixels / 2)
    judged = np.zeros(mean.shape, dtype=bool)
    stride = max(1, int(pixels / _JUDGED_PER_RESOLUTION))
    first_row, first_column = np.mod(np.unravel_index(mean.argmax(), mean.shape), stride)
    judged[first_row::stride, first_column::stride] = True
    judged &= mean >= BRIGHT * mean.max()
    rows = np.flatnonzero(judged.any(axis=1))
    columns = np.flatnonzero(judged.any(axis=0))
    values = draws.render(pixels / 2, rows, columns)[:, judged[np.ix_(rows, columns)]]
    return np.argwhere(judged), values


def group_chains(means: Sequence[Array], resolution_in_pixels: float) -> list[list[int]]:
    """The chains whose mean images are all alike."""
    if len(means) == 1:
        return [[0]]
    blurred = [blur(mean, resolution_in_pixels / 2) for mean in means]
    distances = [max(1 - overlap(*pair), 0) for pair in itertools.combinations(blurred, 2)]
    labels = fcluster(linkage(distances, "average"), 1 - SAME_IMAGE, "distance")
    return [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
