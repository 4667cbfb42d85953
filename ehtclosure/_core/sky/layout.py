"""Where the field lies and where its nodes go, first blindly and then from a trial image.

Positions here are in beams, north and east of the source's centroid.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import widest_fringe
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import leaves_the_field, overlap_matrix
from ehtclosure._core.sky.mesh import Mesh

# The blind mesh: its spacing at the centre, how fast that grows, and the limits of its reach.
_BLIND_SPACING, _BLIND_GROWTH, _BLIND_REACH = 0.16, 0.13, (5.0, 40.0)
_SEEN_FRINGE = 0.7  # of the shortest baseline's fringe; emission further out is resolved away
_LOBE_SPACING, _LOBE_REACH = 0.3, 4.5  # in a lobe's standard deviations
# A cell's error grows as its flux times its size squared, so equal errors need a spacing that goes
# as brightness^(−1/4). This is the spacing where a square beam would hold all the flux.
_SPACING = 0.17
_FINEST, _COARSEST, _GROWTH = 0.04, 1.5, 0.25
_PIXEL = 0.1  # at most
_FEWEST_PIXELS, _MOST_PIXELS = 32, 640
_COARSEST_PIXEL, _MOST_PIXELS_EVER = 0.45, 1024  # a pixel of half a beam aliases
_MOST_NODES = 72  # on each axis
_LEFT_OUTSIDE = 0.01  # of the flux, on each side
_CENTRING_LOSS = 0.03  # of the flux: a faint halo may be trimmed for it, but no knot
_MARGIN = 0.15, 1.0  # of the source's span, and in beams


@dataclass(frozen=True, eq=False)
class Profile:
    """An image seen along one axis, at rising positions: its greatest brightness, and its flux."""

    position: Array
    brightness: Array
    flux: Array

    @property
    def span(self) -> Array:
        below = np.cumsum(self.flux) - self.flux / 2
        return np.interp([_LEFT_OUTSIDE, 1 - _LEFT_OUTSIDE], below, self.position)

    def within(self, middle: float, width: float) -> float:
        """The share of the flux in a field of that `width`."""
        below = np.cumsum(self.flux) - self.flux / 2
        return float(
            np.ptp(np.interp([middle - width / 2, middle + width / 2], self.position, below))
        )

    def spacing(self, at: Array | float) -> Array:
        wanted = np.clip(_SPACING * self.brightness**-0.25, _FINEST, _COARSEST)
        nearby = wanted + _GROWTH * np.abs(np.subtract.outer(at, self.position))
        return np.minimum(nearby.min(axis=-1), _COARSEST)


@dataclass(frozen=True, eq=False)
class Layout:
    """A mesh, with the `centre` and the `lobes` of a `SkyPrior` on it."""

    mesh: Mesh
    centre: tuple[float, float]
    lobes: tuple[tuple[float, ...], ...] = ()

    def profiles(self, share: Array, beam: float) -> list[Profile]:
        mesh = self.mesh
        brightness = share / mesh.areas * beam**2
        return [
            Profile(
                ((axis.offsets * mesh.step - centre) / beam)[::-1],
                brightness.max(axis=other)[::-1],
                share.sum(axis=other)[::-1],
            )
            for axis, centre, other in zip(
                (mesh.rows, mesh.columns), self.centre, (1, 0), strict=True
            )
        ]

    def spills(self, share: Array, beam: float) -> bool:
        """Whether a jet runs into the edge of the mesh."""
        grid = Grid(self.mesh.grid.fov, 100)
        return leaves_the_field(self.render(share, grid, np.zeros(2)), beam / grid.step)

    def render(self, share: Array, grid: Grid, middle: Array) -> Array:
        """`share` on another grid, whose middle lies at `middle`, in µas from position 0."""
        old = self.mesh.grid
        down, across = (
            overlap_matrix(old.npix, old.fov, grid.npix, grid.fov, centre + shift) @ axis.spread
            for axis, centre, shift in zip(
                (self.mesh.rows, self.mesh.columns), self.centre, middle, strict=True
            )
        )
        return down @ share @ across.T


def blind_reach(data: Visibilities, fov: float | None) -> float:
    """How far from the centre to search, in µas. A given field is searched whole."""
    beam = data.resolution
    reach = np.clip(fov or _SEEN_FRINGE * widest_fringe(data), *np.multiply(_BLIND_REACH, beam))
    return float(max(reach, _SEEN_FRINGE * (fov or 0)))


def blind_layout(beam: float, reach: float, lobes: Sequence[Sequence[float]] = ()) -> Layout:
    """Fine at the centre and at any `lobes`, and coarse between, to `reach` µas on every side."""
    peaks = np.array([(0.0, 0.0), *(lobe[1:3] for lobe in lobes)])
    sizes = np.array([0.0, *(lobe[3] for lobe in lobes)])
    finest = np.maximum(_BLIND_SPACING, _LOBE_SPACING * sizes)
    distances = np.abs(peaks).max(axis=1)
    margins = np.maximum(_BLIND_REACH[0] / 2, _LOBE_REACH * sizes * (distances > 0))
    extent = max(reach / beam, (distances + margins).max())
    half = int(extent / _BLIND_SPACING * 2)
    grid = Grid((2 * half + 1) * _BLIND_SPACING / 2 * beam, 2 * half + 1)

    def nodes(places: Array) -> Array:
        def spacing(at: float) -> float:
            return float(np.hypot(finest, _BLIND_GROWTH * (at - places)).min())

        return _nodes(spacing, _BLIND_SPACING / 2, half, 0, 2 * half)

    return Layout(Mesh.on(grid, *map(nodes, peaks.T)), (0.0, 0.0), tuple(map(tuple, lobes)))


def source_box(profiles: Sequence[Profile]) -> Array:
    """The lowest and highest position on each axis that hold the source with a margin."""
    spans = np.array([profile.span for profile in profiles])
    margin = _MARGIN[0] * np.ptp(spans, axis=1).max() + _MARGIN[1]
    return spans + np.array([-margin, margin])


def field_middle(profiles: Sequence[Profile], phase_centre: Array, width: float | None) -> Array:
    """The phase centre, unless a field of that `width` around it would miss the source."""
    box = source_box(profiles)
    own = box.mean(axis=1)
    if width is None:
        near = np.abs(own - phase_centre).max() <= np.ptp(box, axis=1).max()
    else:
        held = [
            sum(each.within(at, width) for each, at in zip(profiles, middle, strict=True))
            for middle in (own, phase_centre)
        ]
        near = held[1] >= held[0] - _CENTRING_LOSS
    return phase_centre if near else own


def field_around(profiles: Sequence[Profile], middles: Array, beam: float) -> float:
    """In µas, rounded up to two figures."""
    fov = 2 * np.abs(source_box(profiles) - middles[:, None]).max() * beam
    unit = 10 ** (np.floor(np.log10(fov)) - 1)
    return float(f"{np.ceil(fov / unit) * unit:.2g}")


def pixels_across(beams: float, pixel: float, fewest: int, most: int) -> int:
    """For pixels of about that size. `most` gives way if they would be too coarse for the data."""
    count = max(np.clip(beams / pixel, fewest, most), beams / _COARSEST_PIXEL)
    return int(min(8 * np.ceil(count / 8), _MOST_PIXELS_EVER))


def finest_spacing(profiles: Sequence[Profile]) -> float:
    return min(_PIXEL, *(profile.spacing(profile.position).min() for profile in profiles))


def fitted_layout(
    profiles: Sequence[Profile], beam: float, fov: float | None, npix: int | None, middles: Array
) -> Layout:
    """A field around the position `middles`, with nodes on the source or on all of `fov`."""
    boxes = source_box(profiles) if fov is None else middles[:, None] + np.array([-fov, fov]) / beam
    fov = fov or field_around(profiles, middles, beam)
    npix = npix or pixels_across(fov / beam, finest_spacing(profiles), _FEWEST_PIXELS, _MOST_PIXELS)
    pixel, middle_pixel = fov / npix / beam, (npix - 1) / 2
    axes, centre = [], []
    for profile, box, middle in zip(profiles, boxes, middles, strict=True):
        origin = int(np.clip(round(middle_pixel + middle / pixel), 1, npix - 2))
        last, first = np.clip(np.round(origin - box / pixel), 0, npix - 1).astype(int).tolist()
        axes.append(_nodes(profile.spacing, pixel, origin, first, last))
        centre.append((middle_pixel - origin) * fov / npix if middle else 0.0)
    return Layout(Mesh.on(Grid(fov, npix), *axes), (centre[0], centre[1]))


def _nodes(
    spacing: Callable[[float], Array | float], pixel: float, origin: int, first: int, last: int
) -> Array:
    """Pixel numbers from `first` to `last` that include `origin`, which is at position 0."""
    for coarsening in 1.1 ** np.arange(100):
        nodes = [origin]
        for direction, end in ((-1, first), (1, last)):
            at = origin
            while (left := direction * (end - at)) > 0:
                stride = max(1, round(coarsening * float(spacing((origin - at) * pixel)) / pixel))
                at += direction * (left if left < 1.5 * stride else stride)
                nodes.append(at)
        if len(nodes) <= _MOST_NODES:
            break
    return np.sort(nodes)
