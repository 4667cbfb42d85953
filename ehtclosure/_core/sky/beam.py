"""The Gaussian that CLEAN would restore with."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, linalg

from ehtclosure._core.arrays import Array, as_axis
from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.sky.images import FWHM_PER_SIGMA
from ehtclosure._core.units import MICROARCSECOND

_MOST_ELONGATION = 20.0  # for baselines that all lie along one line


@dataclass(frozen=True)
class Beam:
    """Full widths at half maximum in µas, and the major axis in degrees east of north."""

    major: float
    minor: float
    angle: float

    @classmethod
    def fitted(cls, data: Visibilities) -> Beam:
        """With the dirty beam's curvature at its peak, under natural weights between sites."""
        apart = data.select(between_sites(data))
        turns, weight = np.array([apart.v, apart.u]) * MICROARCSECOND, apart.sigma**-2
        curvatures, axes = np.linalg.eigh((turns * weight) @ turns.T / weight.sum())
        curvatures = np.maximum(curvatures, curvatures[1] / _MOST_ELONGATION**2)
        major, minor = FWHM_PER_SIGMA / (2 * np.pi * np.sqrt(curvatures))
        return cls(float(major), float(minor), _angle_of(axes[:, 0]))

    def enclosing(self, other: Beam) -> Beam:
        """The smallest beam that holds both."""
        # Where the other is a unit circle, each axis of this one need only grow to 1.
        squares, axes = linalg.eigh(self._squared_widths, other._squared_widths)
        back = np.linalg.inv(axes)
        squares, axes = np.linalg.eigh(back.T * np.maximum(squares, 1) @ back)
        minor, major = np.sqrt(squares).tolist()
        return Beam(major, minor, _angle_of(axes[:, 1]))

    @property
    def round(self) -> Beam:
        """With the same area."""
        return round_beam(float(np.sqrt(self.major * self.minor)))

    def noise_in(self, other: Beam, noise: float) -> float:
        """A wider beam uses fewer baselines, and its noise grows as the root of its area."""
        return float(noise * max(other.area / self.area, 1) ** 0.5)

    @property
    def _squared_widths(self) -> Array:
        """As a matrix, in north and east."""
        sine, cosine = np.sin(np.radians(self.angle)), np.cos(np.radians(self.angle))
        axes = np.array([[cosine, -sine], [sine, cosine]]) * [self.major, self.minor]
        return axes @ axes.T

    @property
    def area(self) -> float:
        """In µas²."""
        return 2 * np.pi * self.major * self.minor / FWHM_PER_SIGMA**2

    def transform(self, north: Array, east: Array) -> Array:
        """At spatial frequencies in turns per µas."""
        sine, cosine = np.sin(np.radians(self.angle)), np.cos(np.radians(self.angle))
        along, across = cosine * north + sine * east, cosine * east - sine * north
        squared = (self.major * along) ** 2 + (self.minor * across) ** 2
        return np.exp(-2 * (np.pi / FWHM_PER_SIGMA) ** 2 * squared)

    def restore(self, pixels: Array, step: float) -> Array:
        """Jy per beam, from Jy per pixel of `step` µas."""
        size = fft.next_fast_len(len(pixels) + min(int(3 * self.major / step), 4 * len(pixels)))
        spectrum = fft.rfft2(pixels, (size, size))
        spectrum *= _kernel(self, size, step)
        blurred = fft.irfft2(spectrum, (size, size))
        return self.area / step**2 * blurred[: len(pixels), : len(pixels)]


def round_beam(fwhm: float) -> Beam:
    return Beam(fwhm, fwhm, 0.0)


@lru_cache(maxsize=1)  # draws are restored one after another
def _kernel(beam: Beam, size: int, step: float) -> Array:
    return beam.transform(fft.fftfreq(size, step)[:, None], fft.rfftfreq(size, step))


def _angle_of(axis: Array) -> float:
    north, east = axis
    return float(as_axis(np.degrees(np.arctan2(east, north))))
