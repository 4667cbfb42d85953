"""Draws of the bright sky, completed by a linear draw of all that the chains could not see.

The chains allow for white noise floors, and so are blind to what is faint. About their mean,
``clean.py`` has a linear model at the true noise: a factor on each patch of that image, the
fluxes of faint Gaussians, and each baseline's lasting error. Given the faint haze of one draw,
those unknowns are normal, so each draw gets its own values of them:

    image = the draw × the patches' best factors + a change of the patches + the faint Gaussians

The changes do not answer the draw's bright part, whose detail is finer than the patches. So that
part keeps the chains' wider errors. A change can take a dark pixel of one draw a little below zero.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from ehtclosure._core.arrays import Array
from ehtclosure._core.posterior.alignment import AlignedDraws
from ehtclosure._core.sky.clean import Cleaned, CleanFit
from ehtclosure._core.sky.draws import ImageDraws
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import FWHM_PER_SIGMA, overlap_matrix

_FAINTEST_WING = 1e-3  # of its peak, beyond which lies 0.02 % of the flux on each axis


class _Basis(NamedTuple):
    """What all draws share. The mesh lies on some `rows` and `columns` of the chains' grid.

    Attributes
    ----------
    profile, patches
        On those pixels: the best factors, and the matrix of the patches.
    down, across
        From those rows and then the spots to the final grid's rows; and the same for the columns.
    """

    rows: Array
    columns: Array
    profile: Array
    patches: sparse.csr_array
    down: Array
    across: Array

    @classmethod
    def of(cls, cleaned: Cleaned, window: tuple[slice, slice], margin: int, final: Grid) -> _Basis:
        grid = cleaned.patches.grid
        rows, columns = (np.arange(grid.npix)[each] for each in window)
        side = grid.npix + 2 * margin
        onto = overlap_matrix(side, side * grid.step, final.npix, final.fov)
        down, across = (
            np.hstack([onto[:, margin + pixels], onto @ _trimmed(profiles).T]).astype(np.float32)
            for pixels, profiles in zip(
                (rows, columns), cleaned.spots.profiles(margin), strict=True
            )
        )
        profile = np.sum(cleaned.profiles(), axis=0)[window]
        patches = cleaned.matrix()[np.add.outer(grid.npix * rows, columns).ravel()]
        return cls(rows, columns, profile, patches, down, across)

    def on_mesh(self, draws: AlignedDraws) -> Array:
        return draws.render(0.0, self.rows, self.columns) * self.profile


def _trimmed(profiles: Array) -> Array:
    """The far wings of a Gaussian mean nothing, and such tiny numbers are slow to multiply."""
    return profiles * (profiles > _FAINTEST_WING * profiles.max(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class CompletedDraws(ImageDraws):
    """Each has its `changes` of the patches and its `spots` in Jy; and a `scale` of the whole."""

    chains: AlignedDraws
    scale: Array
    changes: Array
    spots: Array
    basis: _Basis
    final: Grid

    @classmethod
    def of(
        cls, chains: AlignedDraws, fit: CleanFit, margin: int, final: Grid, rng: np.random.Generator
    ) -> CompletedDraws:
        """On the `final` grid, which has the field of the chains plus `margin` of their pixels."""
        cleaned = fit.result
        lit = np.nonzero(chains.rough_mean() > 0)
        down, across = (slice(each.min(), each.max() + 1) for each in lit)
        window = down, across
        basis = _Basis.of(cleaned, window, margin, final)
        operator = chains.grid.operator(fit.calibration.data, window)
        bright = cleaned.patches.profile(np.ones(len(cleaned.patches)))[window]
        haze = cleaned.profiles()[1][window]
        fluxes = []
        hazes = []
        for number in range(len(chains)):
            (image,) = chains.take(slice(number, number + 1)).render(0.0, basis.rows, basis.columns)
            fluxes.append(np.vdot(bright, image))
            hazes.append(operator.forward(haze * image))
        # The flux scale is far too uncertain to be linear, so it is taken out, and put back after.
        scale = np.divide(fluxes, np.mean(fluxes))
        seen = hazes / scale[:, None]
        changes, more_flux = fit.changes(seen - seen.mean(axis=0), rng)
        spots = np.maximum(cleaned.spots.flux + more_flux, 0)
        # The chains hold the flux scale, which the search has set in its own way.
        data = fit.calibration.data
        best = operator.forward(basis.patches @ cleaned.factors)
        ours = np.abs(best + cleaned.spots.flux @ cleaned.spots.visibilities(data))
        theirs = np.abs(chains.grid.operator(data).forward(chains.rough_mean()))
        level = np.full(len(chains), np.median(theirs / ours))
        return cls(chains, level, scale[:, None] * changes, scale[:, None] * spots, basis, final)

    @property
    def grid(self) -> Grid:
        return self.final

    def __len__(self) -> int:
        return len(self.chains)

    def take(self, draws: Array | slice) -> CompletedDraws:
        return replace(
            self,
            chains=self.chains.take(draws),
            scale=self.scale[draws],
            changes=self.changes[draws],
            spots=self.spots[draws],
        )

    def render(self, fwhm: float = 0.0) -> Array:
        sigma = fwhm / FWHM_PER_SIGMA, 0
        down, across = (
            ndimage.gaussian_filter(each, sigma, mode="constant")
            for each in (self.basis.down, self.basis.across)
        )
        images = np.zeros((len(self), self.final.npix, self.final.npix), np.float32)
        for pieces, rows, columns in self._parts(down, across):
            # Each part lights only a corner of a field that has grown.
            lit = _span(rows), _span(columns)
            for image, piece in zip(images, pieces, strict=True):
                image[lit] += rows[lit[0]] @ piece.astype(np.float32) @ columns[lit[1]].T
        return images

    def fluxes(self) -> Array:
        """Of each draw, inside the field."""
        parts = self._parts(self.basis.down.sum(axis=0), self.basis.across.sum(axis=0))
        return np.sum([[a @ piece @ b for piece in pieces] for pieces, a, b in parts], axis=0)

    def _parts(self, down: Array, across: Array) -> Iterator[tuple[Iterator[Array], Array, Array]]:
        """The pixels on the mesh, and then the spots; each with its share of these matrices."""
        rows = len(self.basis.rows)
        columns = len(self.basis.columns)
        yield map(self._on_mesh, range(len(self))), down[..., :rows], across[..., :columns]
        spots = map(np.diag, self.scale[:, None] * self.spots)
        yield spots, down[..., rows:], across[..., columns:]

    def _on_mesh(self, number: int) -> Array:
        (pixels,) = self.basis.on_mesh(self.chains.take(slice(number, number + 1)))
        pixels += (self.basis.patches @ self.changes[number]).reshape(pixels.shape)
        return self.scale[number] * pixels


def _span(matrix: Array) -> slice:
    """From its first row that is not zero to its last."""
    used = np.flatnonzero(matrix.any(axis=1))
    return slice(used[0], used[-1] + 1) if len(used) else slice(0)
