"""The components of all epochs, as the linker and the fit of tracks take them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ehtclosure._core.arrays import Array

UNLINKED = -1
# A centroid's scatter about its track has three parts: a share of the innermost components'
# distance, which stands for the resolution; a share of its FWHM; and one of its own distance.
# These fit MOJAVE's tracks. Each jet then scales them.
_SCATTER = 0.1, 0.05, 0.011
_LONG_GAP = 3.0  # times the median one; a few uneven epochs have no break


@dataclass(frozen=True, eq=False)
class Detections:
    """The components beside the core. Lengths are in µas, and places north and east of the core.

    Attributes
    ----------
    times
        Of the epochs, in rising years.
    epoch
        The number of each component's.
    error
        Of each coordinate of its place; or 0, if none is known.
    given
        The number of the feature that a user has put it in, or `UNLINKED`.
    """

    times: Array
    epoch: Array
    flux: Array
    place: Array
    fwhm: Array
    error: Array
    given: Array

    def __len__(self) -> int:
        return len(self.epoch)

    @cached_property
    def time(self) -> Array:
        return self.times[self.epoch]

    @cached_property
    def distance(self) -> Array:
        return np.hypot(*self.place.T)

    @cached_property
    def innermost(self) -> float:
        """How near the core components are found. A table states no resolution."""
        return float(np.quantile(self.distance[self.distance > 0], 0.1))

    @cached_property
    def scatter(self) -> Array:
        """What is usual for each coordinate of each, about its track."""
        return self.scatter_at(self.fwhm, self.distance)

    def scatter_at(self, fwhm: Array, distance: Array) -> Array:
        lengths = np.broadcast_arrays(self.innermost, fwhm, distance)
        return np.linalg.norm(np.transpose(lengths) * _SCATTER, axis=1)

    @cached_property
    def stretches(self) -> Array:
        """For each epoch, the number of the stretch of monitoring that it lies in.

        A break is a gap that is longer than all the monitoring on either side of it. No feature is
        followed across one, since a successor in its place would decide its speed.
        """
        gaps = np.diff(self.times)
        sides = np.maximum(self.times[:-1] - self.times[0], self.times[-1] - self.times[1:])
        is_break = (gaps > sides) & (gaps > _LONG_GAP * np.median(gaps))
        return np.r_[0, np.cumsum(is_break)]

    @cached_property
    def jet_direction(self) -> Array:
        """A unit vector. Faint components have a say too, since they show where the jet goes."""
        angles = np.arctan2(self.place[:, 1], self.place[:, 0])
        angle = np.angle(np.sqrt(np.abs(self.flux)) @ np.exp(1j * angles))
        return np.array([np.cos(angle), np.sin(angle)])
