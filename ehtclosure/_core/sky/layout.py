"""Where the field lies and where its nodes go, first blindly and then from a pilot run's image.

A position here is in resolutions, north and east of the middle of the blind mesh.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import widest_fringe
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.sky.grid import MOST_PIXELS, Grid
from ehtclosure._core.sky.images import blur, overlap_matrix
from ehtclosure._core.sky.mesh import Mesh
from ehtclosure._core.tuning import mesh as tuned


@dataclass(frozen=True, eq=False)
class Layout:
    """A mesh on the sky.

    Attributes
    ----------
    resolution, origin
        In µas: the nominal resolution, and how far position 0 lies from the grid's middle.
    peaks
        Further peaks of the envelope: flux over the main one's, north, east and size.
    ring
        Its north, east and radius, if the envelope is a ring.
    """

    mesh: Mesh
    resolution: float
    origin: tuple[float, float] = (0.0, 0.0)
    peaks: tuple[tuple[float, ...], ...] = ()
    ring: tuple[float, float, float] | None = None

    @property
    def positions(self) -> list[Array]:
        """Of the rows and of the columns of nodes. Both fall."""
        axes = zip((self.mesh.rows, self.mesh.columns), self.origin, strict=True)
        return [(axis.offsets * self.mesh.step - at) / self.resolution for axis, at in axes]

    def turned(self) -> Layout:
        """By 180°, about position 0."""
        peaks = tuple((flux, -north, -east, size) for flux, north, east, size in self.peaks)
        origin = -self.origin[0], -self.origin[1]
        return Layout(self.mesh.turned(), self.resolution, origin, peaks)

    def smoothed(self, pixels: Array, fwhm: float) -> Array:
        """Each node's share of an image on the mesh's grid, blurred by so many resolutions."""
        mesh = self.mesh
        smooth = blur(pixels, fwhm * self.resolution / mesh.step)
        fluxes = smooth[np.ix_(mesh.rows.nodes, mesh.columns.nodes)] * mesh.areas
        return fluxes / fluxes.sum()


@dataclass(frozen=True, eq=False)
class MeshImage:
    """Each node's `share` of the flux."""

    layout: Layout
    share: Array

    @property
    def box(self) -> Array:
        """The lowest and highest position on each axis that hold the source with a margin."""
        ends = tuned.LEFT_OUTSIDE, 1 - tuned.LEFT_OUTSIDE
        spans = np.array([np.interp(ends, below, at) for at, below in self._cumulative()])
        margin = tuned.MARGIN[0] * np.ptp(spans, axis=1).max() + tuned.MARGIN[1]
        return spans + np.array([-margin, margin])

    def field_around(self, middle: Array) -> float:
        """The width in µas that holds the box, rounded up to two figures."""
        fov = 2 * np.abs(self.box - middle[:, None]).max() * self.layout.resolution
        unit = 10 ** (np.floor(np.log10(fov)) - 1)
        return float(f"{np.ceil(fov / unit) * unit:.2g}")

    def middle_for(self, phase_centre: Array, fov: float | None) -> Array:
        """The phase centre, unless a field around it would be mostly empty or miss the source.

        A given field that holds the whole source only off centre follows it. One that cannot hold
        it anyway stays, or the haze in the outskirts would drag it off the bright part.
        """
        own = self.box.mean(axis=1)
        if fov is None:
            near = np.abs(own - phase_centre).max() <= np.ptp(self.box, axis=1).max()
        else:
            centred, followed = self._held(phase_centre, fov), self._held(own, fov)
            whole = 1 - tuned.CENTRING_LOSS
            near = centred >= (followed * whole if followed > whole else followed / 2)
        return phase_centre if near else own

    def spacing(self, axis: int, at: Array | float) -> Array:
        """How far apart the nodes on one axis should lie, at these positions."""
        brightness = self.share / self.layout.mesh.areas * self.layout.resolution**2
        wanted = np.maximum(tuned.SPACING * brightness.max(axis=1 - axis) ** -0.25, tuned.FINEST)
        if ring := self.layout.ring:
            is_across = (
                np.abs(self.layout.positions[axis] - ring[axis]) < tuned.RING_REACH * ring[2]
            )
            wanted[is_across] = np.minimum(wanted[is_across], tuned.RING_SPACING * ring[2])
        distance = np.abs(np.subtract.outer(at, self.layout.positions[axis]))
        return np.minimum(np.min(wanted + tuned.GROWTH * distance, axis=-1), tuned.COARSEST)

    @property
    def brightest(self) -> Array:
        """The position of the brightest node."""
        node = np.unravel_index(np.argmax(self.share / self.layout.mesh.areas), self.share.shape)
        return np.array([at[k] for at, k in zip(self.layout.positions, node, strict=True)])

    def radius(self, fov: float) -> float:
        """In µas: from the brightest node to the box's farthest corner, and at least `fov` / 2."""
        corner = np.abs(self.box - self.brightest[:, None]).max(axis=1) * self.layout.resolution
        return float(max(np.hypot(*np.minimum(corner, fov)), fov / 2))

    @property
    def pixel(self) -> float:
        """One that is as fine as any spacing."""
        finest = (self.spacing(*each).min() for each in enumerate(self.layout.positions))
        return min(tuned.PIXEL, *finest)

    def render(self, grid: Grid, middle: Array) -> Array:
        """On another grid, whose middle lies at the position `middle`."""
        mesh, shifts = self.layout.mesh, self.layout.origin + middle * self.layout.resolution
        down, across = (
            overlap_matrix(mesh.grid.npix, mesh.grid.fov, grid.npix, grid.fov, shift) @ axis.spread
            for axis, shift in zip((mesh.rows, mesh.columns), shifts, strict=True)
        )
        return down @ self.share @ across.T

    def fitted_layout(self, middle: Array, fov: float | None, npix: int | None) -> Layout:
        """A field around `middle`, with nodes on the source, or all over a given `fov`."""
        resolution = self.layout.resolution
        boxes = middle[:, None] + np.array([-fov, fov]) / resolution if fov else self.box
        fov = fov or self.field_around(middle)
        grid = Grid(fov, npix or pixels_across(fov / resolution, self.pixel, *tuned.PIXELS))
        pixel, half = grid.step / resolution, (grid.npix - 1) / 2
        ends = np.clip(np.round(half + (middle[:, None] - boxes) / pixel), 0, grid.npix - 1)

        most = tuned.MOST_NODES + tuned.NODES_FOR_A_PEAK * max(len(self.layout.peaks) - 1, 0)

        def nodes(axis: int) -> Array:
            zero, (last, first) = half + middle[axis] / pixel, ends[axis].astype(int)
            start = np.clip(round(zero - self.brightest[axis] / pixel), first, last)
            return _nodes(
                lambda at: self.spacing(axis, (zero - at) * pixel) / pixel,
                start,
                first,
                last,
                most,
            )

        north, east = (-middle * resolution).tolist()
        mesh = Mesh.on(grid, nodes(0), nodes(1))
        return Layout(mesh, resolution, (north, east), self.layout.peaks, self.layout.ring)

    def _cumulative(self) -> list[tuple[Array, Array]]:
        """For each axis, rising positions and the share of the flux below each."""
        fluxes = self.share.sum(axis=1)[::-1], self.share.sum(axis=0)[::-1]
        pairs = zip(self.layout.positions, fluxes, strict=True)
        return [(at[::-1], np.cumsum(flux) - flux / 2) for at, flux in pairs]

    def _held(self, middle: Array, fov: float) -> float:
        """Roughly the share of the flux in such a field."""
        edges = middle[:, None] + np.array([-fov, fov]) / 2 / self.layout.resolution
        pairs = zip(edges, self._cumulative(), strict=True)
        return float(np.prod([np.ptp(np.interp(ends, *each)) for ends, each in pairs]))


def blind_reach(data: Visibilities, fov: float | None) -> float:
    """How far from the centre to search, in resolutions. A given field is searched whole."""
    seen = (fov or tuned.SEEN_FRINGE * widest_fringe(data)) / data.resolution
    return max(
        float(np.clip(seen, *tuned.BLIND_REACH)), tuned.SEEN_FRINGE * (fov or 0) / data.resolution
    )


def blind_layout(resolution: float, reach: float, peaks: Sequence[Sequence[float]] = ()) -> Layout:
    """Fine at the centre and at any further `peaks`, and coarse between."""
    _, north, east, sizes = np.array([(1.0, 0, 0, 0), *peaks]).T
    distances, pixel = np.maximum(np.abs(north), np.abs(east)), tuned.BLIND_SPACING / 2
    margins = np.maximum(tuned.BLIND_REACH[0] / 2, tuned.PEAK_REACH * sizes * (distances > 0))
    half = int(max(reach, (distances + margins).max()) / pixel)
    finest = np.maximum(tuned.BLIND_SPACING, tuned.PEAK_SPACING * sizes)

    def spacing(places: Array, at: int) -> float:
        distance = (half - at) * pixel - places
        return float(np.hypot(finest, tuned.BLIND_GROWTH * distance).min() / pixel)

    rows, columns = (
        _nodes(partial(spacing, each), half, 0, 2 * half, tuned.MOST_NODES)
        for each in (north, east)
    )
    grid = Grid((2 * half + 1) * pixel * resolution, 2 * half + 1)
    return Layout(Mesh.on(grid, rows, columns), resolution, peaks=tuple(map(tuple, peaks)))


def pixels_across(width: float, pixel: float, fewest: int, most: int) -> int:
    """For pixels of about that size. `most` gives way if they would be too coarse for the data."""
    count = max(np.clip(width / pixel, fewest, most), width / tuned.COARSEST_PIXEL)
    return int(min(8 * np.ceil(count / 8), MOST_PIXELS))


def _nodes(
    spacing: Callable[[int], Array | float], origin: int, first: int, last: int, most: int
) -> Array:
    """Pixel numbers from `first` to `last` that include `origin`. `spacing` is in pixels too."""
    for coarsening in 1.1 ** np.arange(100):
        nodes = [origin]
        for direction, end in ((-1, first), (1, last)):
            at = origin
            while (left := direction * (end - at)) > 0:
                stride = max(1, round(coarsening * float(spacing(at))))
                at += direction * (left if left < 1.5 * stride else stride)
                nodes.append(at)
        if len(nodes) <= most:
            break
    return np.sort(nodes)
