"""Images with few unknowns: nodes on some rows and columns of a grid, joined by splines.

Nodes are close where the sky is bright and far apart where it is faint, so a compact core and a
long jet fit in a few thousand unknowns. Rows and columns separate, so every operation is a pair of
small matrix products.

The splines are quadratic, and nowhere negative. Under straight lines a pixel on a node would follow
one unknown and a pixel between two would average them, which draws the mesh into an error map.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.sky.grid import Grid

_BLOCK_ROWS = 2048  # bounds the work arrays of the set-up


@dataclass(frozen=True, eq=False)
class Axis:
    """Nodes at rising pixel numbers, out of `npix`. Unless `smooth`, straight lines join them."""

    nodes: Array
    npix: int
    smooth: bool = True

    @cached_property
    def _splines(self) -> Array:
        """Straight lines from node to node, averaged about each pixel over the local spacing."""
        first, second, *_ = self.nodes
        *_, penultimate, last = self.nodes
        knots, pixels = (
            np.r_[2 * first - second, self.nodes, 2 * last - penultimate],
            np.arange(self.npix),
        )
        hats = np.column_stack(
            [np.interp(pixels, knots, each) for each in np.eye(len(knots))[1:-1]]
        )
        if not self.smooth:
            return hats
        half = np.interp(pixels, (knots[1:] + knots[:-1]) / 2, np.diff(knots))[:, None] / 2
        # At a spacing of two, half a pixel's lag makes every pixel take ¾ and ¼ of two nodes.
        lag = np.maximum(0.5 - np.abs(half - 1), 0)
        window = np.clip(half + 0.5 - np.abs(pixels - pixels[:, None] - lag), 0, 1)
        return window @ hats / window.sum(axis=1, keepdims=True)

    @cached_property
    def widths(self) -> Array:
        """The pixels that each node stands for."""
        return self._splines.sum(axis=0)

    @cached_property
    def spread(self) -> Array:
        """The share of each node's flux (columns) that falls in each pixel (rows)."""
        return self._splines / self.widths

    @cached_property
    def offsets(self) -> Array:
        """North or east of the centre, in pixels."""
        return (self.npix - 1) / 2 - self.nodes

    @cached_property
    def modes(self) -> tuple[Array, Array]:
        """Squared wavenumbers and modes of −d²/dx²: cosines, if the nodes are evenly spaced."""
        links, root = 1 / np.diff(self.nodes), np.sqrt(self.widths)
        diagonal = (np.r_[links, 0] + np.r_[0, links]) / self.widths
        values, vectors = eigh_tridiagonal(diagonal, -links / (root[1:] * root[:-1]))
        # A fixed sign, so that stored chains mean the same on every machine.
        vectors *= np.sign(np.cos(np.arange(len(root)) ** 1.5) @ vectors)
        return np.maximum(values, 0), np.ascontiguousarray(vectors / root[:, None])

    def fringes(self, turns: Array) -> Array:
        """The transform of each node (rows) at `turns` per pixel, with ehtim's triangle pulse."""
        offsets = (self.npix - 1) / 2 - np.arange(self.npix)
        blocks = np.array_split(turns, -(-len(turns) // _BLOCK_ROWS))
        waves = [self.spread.T @ np.exp(2j * np.pi * np.outer(offsets, each)) for each in blocks]
        return np.hstack(waves) * np.sinc(turns) ** 2


@dataclass(frozen=True, eq=False)
class Mesh:
    """Nodes on some rows and columns of a grid, between which the image is interpolated."""

    grid: Grid
    rows: Axis
    columns: Axis

    @classmethod
    def on(cls, grid: Grid, rows: Array, columns: Array) -> Mesh:
        return cls(grid, Axis(np.asarray(rows), grid.npix), Axis(np.asarray(columns), grid.npix))

    def with_straight_lines(self) -> Mesh:
        return Mesh(
            self.grid, replace(self.rows, smooth=False), replace(self.columns, smooth=False)
        )

    def turned(self) -> Mesh:
        """By 180°, about the middle of the grid."""
        rows, columns = (
            replace(axis, nodes=axis.npix - 1 - axis.nodes[::-1])
            for axis in (self.rows, self.columns)
        )
        return Mesh(self.grid, rows, columns)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows.nodes), len(self.columns.nodes)

    @property
    def step(self) -> float:
        """The pixel size in µas."""
        return self.grid.step

    @property
    def areas(self) -> Array:
        """In µas²."""
        return np.outer(self.rows.widths, self.columns.widths) * self.step**2

    @property
    def window(self) -> tuple[slice, slice]:
        """The rows and columns of the grid that the nodes cover."""
        down, across = (
            slice(axis.nodes[0], axis.nodes[-1] + 1) for axis in (self.rows, self.columns)
        )
        return down, across

    def fringes(self, data: Visibilities) -> tuple[Array, Array]:
        """The transform of each row of nodes, and of each column, at each visibility."""
        pixel = self.grid.pixel
        return self.rows.fringes(data.v * pixel), self.columns.fringes(data.u * pixel)

    def render(self, fluxes: Array) -> Array:
        """Jy per pixel from Jy per node, for one image or a stack."""
        return self.rows.spread @ fluxes @ self.columns.spread.T
