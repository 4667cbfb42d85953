"""Where the field lies and where its nodes go, first blindly and then from a trial image.

Positions here are in beams, north and east of the source's centroid.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.mesh import Mesh

# The blind mesh: its spacing at the centre, how fast that grows, and the limits of its reach.
_BLIND_SPACING, _BLIND_GROWTH, _BLIND_REACH = 0.16, 0.13, (5.0, 40.0)
# A cell's error grows as its flux times its size squared, so equal errors need a spacing that goes
# as brightness^(−1/4). This is the spacing where a square beam would hold all the flux.
_SPACING = 0.17
_FINEST, _COARSEST, _GROWTH = 0.04, 1.5, 0.25
_PIXEL = 0.1  # at most
_FEWEST_PIXELS, _MOST_PIXELS = 32, 320
_MOST_NODES = 72  # on each axis
_LEFT_OUTSIDE = 0.01  # of the flux, on each side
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


def blind_layout(beam: float, reach: float, lobes: Sequence[Sequence[float]] = ()) -> Layout:
    """Fine at the centre and at any `lobes`, and coarse between, to `reach` µas on every side."""
    peaks = np.array([(0.0, 0.0), *(lobe[1:3] for lobe in lobes)])
    extent = max(np.clip(reach / beam, *_BLIND_REACH), np.abs(peaks).max() + _BLIND_REACH[0] / 2)
    half = int(extent / _BLIND_SPACING * 2)
    grid = Grid((2 * half + 1) * _BLIND_SPACING / 2 * beam, 2 * half + 1)

    def nodes(places: Array) -> Array:
        def spacing(at: float) -> float:
            return float(np.hypot(_BLIND_SPACING, _BLIND_GROWTH * np.abs(at - places).min()))

        return _nodes(spacing, _BLIND_SPACING / 2, half, 0, 2 * half)

    return Layout(Mesh.on(grid, *map(nodes, peaks.T)), (0.0, 0.0), tuple(map(tuple, lobes)))


def fitted_layout(
    profiles: Sequence[Profile], beam: float, fov: float | None, npix: int | None, centred: bool
) -> Layout:
    """A field that holds the source with a margin. `centred` keeps position 0 in its middle."""
    spans = np.array([profile.span for profile in profiles])
    margin = _MARGIN[0] * np.ptp(spans, axis=1).max() + _MARGIN[1]
    boxes = spans + np.array([-margin, margin])
    middles = boxes.mean(axis=1) * (not centred)
    if fov is None:
        fov = _rounded_up(2 * np.abs(boxes - middles[:, None]).max() * beam)
    else:
        boxes = middles[:, None] + np.array([-fov, fov]) / beam
    if npix is None:
        finest = min(_PIXEL, *(profile.spacing(profile.position).min() for profile in profiles))
        npix = int(np.clip(8 * np.ceil(fov / beam / finest / 8), _FEWEST_PIXELS, _MOST_PIXELS))
    pixel, middle_pixel = fov / npix / beam, (npix - 1) / 2
    axes, centre = [], []
    for profile, box, middle in zip(profiles, boxes, middles, strict=True):
        origin = int(np.clip(round(middle_pixel + middle / pixel), 1, npix - 2))
        last, first = np.clip(np.round(origin - box / pixel), 0, npix - 1).astype(int).tolist()
        axes.append(_nodes(profile.spacing, pixel, origin, first, last))
        centre.append(0.0 if centred else (middle_pixel - origin) * fov / npix)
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


def _rounded_up(value: float) -> float:
    """To two figures."""
    unit = 10 ** (np.floor(np.log10(value)) - 1)
    return float(f"{np.ceil(value / unit) * unit:.2g}")
