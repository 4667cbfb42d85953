"""The ways in which a real feature can depart from its component, as visibilities.

None of them changes what the component's parameters mean. For a Gaussian those are the flux, the
centroid and the second moments of the whole knot.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.shapes import Component, Gaussian
from ehtclosure._core.components.sky import ComponentSky
from ehtclosure._core.sky.images import FWHM_PER_SIGMA

_HIGHEST_ORDER = 24  # enough for lumps in a knot two resolutions wide
# Of each shapelet, by its order along the major axis and across it.
ORDERS = np.add.outer(np.arange(_HIGHEST_ORDER + 1), np.arange(_HIGHEST_ORDER + 1))

_HARMONICS = 6  # around another shape; a ring three resolutions wide shows no more
_PIXELS = 64  # across eight times its σ
# Times its σ. A narrower halo can take the place of a ring, and a wider one leaves out what lies
# close about it. On three days of M87, 1.5 to 2.5 move the diameter from 39 to 44 µas.
_HALO_WIDTH = 2.0
_HALO_ORDER = 6  # its finest detail is then about as large as the ring


class Lumps(NamedTuple):
    """The ways in which a knot can depart from its Gaussian.

    `terms` are (term, row), each for a change of the brightness by an rms of 100 %.
    """

    terms: Array
    order: Array


class Shapelets:
    """A Gaussian times Hermite polynomials. Their transforms are its own times powers of k σ."""

    def __init__(
        self, sky: ComponentSky, component: Gaussian, lowest_order: int, size: float
    ) -> None:
        along, across = component.along_and_across(sky.coverage.k)
        self._gaussian = size * sky.visibilities_of(component)
        self._along = _powers(component.sigma * along)
        self._across = _powers(component.sigma * component.ratio * across)
        self._allowed = lowest_order <= ORDERS
        # Of order 2, a round knot keeps the two terms that leave its mean variance alone.
        self._keeps_size = lowest_order == 2
        self._allowed[0, 2] &= not self._keeps_size

    @classmethod
    def of_knot(cls, sky: ComponentSky, knot: Gaussian) -> Shapelets:
        """A thin ellipse gets few lumps, or it could stand for a whole row of knots."""
        return cls(sky, knot, lowest_order=3 if knot.is_ellipse else 2, size=knot.ratio)

    def snr(self, weight: Array) -> Array:
        """Of each term, as in `ORDERS`. It is 0 for those that are left out."""
        power = (self._along**2 * weight * np.abs(self._gaussian) ** 2) @ self._across.T**2
        return np.sqrt(power) * self._allowed

    def lumps(self, wanted: Array) -> Lumps:
        first, second = np.nonzero(wanted)
        polynomials = self._along[first] * self._across[second]
        if self._keeps_size:
            difference = (self._along[2] - self._across[2]) / np.sqrt(2)
            polynomials[(first == 2) & (second == 0)] = difference
        rotated = self._gaussian * np.array([1, 1j, -1, -1j])[:, None]
        return Lumps(polynomials * rotated[(first + second) % 4], first + second)


def halo(sky: ComponentSky, component: Component, flux: float) -> Array:
    """The terms of smooth emission about a ring or the like, each with an rms of this `flux`."""
    fwhm = _HALO_WIDTH * FWHM_PER_SIGMA * component.sigma
    shapelets = Shapelets(sky, Gaussian.of(flux, component.place, fwhm), lowest_order=0, size=1.0)
    return shapelets.lumps(ORDERS <= _HALO_ORDER).terms


def _powers(x: Array) -> Array:
    """xⁿ / √n! for each order n. The Gaussian is nothing where x is large, so x stops there."""
    steps = np.clip(x, -15, 15) / np.sqrt(np.arange(1, _HIGHEST_ORDER + 1))[:, None]
    powers = np.ones((_HIGHEST_ORDER + 1, len(x)))
    for order, step in enumerate(steps):  # several times as fast as np.cumprod along this axis
        np.multiply(powers[order], step, out=powers[order + 1])
    return powers


def harmonics(sky: ComponentSky, component: Component) -> Lumps:
    """For a ring or the like: its brightness and radius vary around it, but keep their means."""
    step = 8 * max(component.sigma, sky.resolution / 10) / _PIXELS
    axis = fft.fftfreq(_PIXELS, 1 / (_PIXELS * step))
    north, east = np.meshgrid(axis, axis, indexing="ij")
    k = 2 * np.pi / (_PIXELS * step**2) * np.array([north.ravel(), east.ravel()])
    profile = component.profile(k)
    taper = np.exp(-np.sum(k**2, axis=0) * step**2 / 2)
    own = np.array([profile, *(1j * k * profile), *component.profile_slopes(k, profile)]) * taper
    images = fft.fft2(own.reshape(-1, _PIXELS, _PIXELS), norm="forward").real.reshape(len(own), -1)

    image = np.maximum(images[0], 0)
    radius = np.hypot(east, north).ravel()
    outward = radius - image @ radius
    outward /= np.sqrt(image @ outward**2)
    numbers = np.arange(1, _HARMONICS + 1)
    angles = np.outer(numbers, np.arctan2(east, north).ravel())
    waves = np.sqrt(2) * image * np.vstack([np.cos(angles), np.sin(angles)])
    changes = np.vstack([waves, waves * outward])
    # Whatever the component's own parameters can do is left to them.
    basis = images.T / np.maximum(np.linalg.norm(images, axis=1), 1e-300)
    changes -= (basis @ np.linalg.lstsq(basis, changes.T)[0]).T

    by_north, by_east = np.exp(1j * axis[:, None] * sky.coverage.k[:, None])
    terms = np.sum((changes.reshape(-1, _PIXELS, _PIXELS) @ by_east) * by_north, axis=1)
    order = np.r_[numbers, numbers, numbers + 1, numbers + 1] + 1
    return Lumps(component.flux * sky.fringe_of(component) * terms, order)
