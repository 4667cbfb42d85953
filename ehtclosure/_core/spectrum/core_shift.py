"""The core's place at each frequency, in one frame, and the power law that it follows."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ehtclosure._core.arrays import Array
from ehtclosure._core.spectrum.core import flattest_peak, peak_draws, peak_near
from ehtclosure._core.spectrum.frequency import Frequency
from ehtclosure._core.spectrum.registration import (
    Registration,
    grid_for,
    register,
    rough_shift,
)

K_RANGE = 0.2, 5.0  # the prior of k is even in its log; published values lie between 0.5 and 2


@dataclass(frozen=True, eq=False)
class CoreShift:
    """Arrays are (frequency, draw, 2), from the lowest frequency up.

    Attributes
    ----------
    shifts
        What to add to a place in the highest frequency's frame, for that in each one's own.
    cores
        In the highest frequency's frame.
    registrations
        Of each frequency on the next higher one.
    has_peak
        Whether each frequency has a peak where its core should be.
    """

    shifts: Array
    cores: Array
    registrations: list[Registration]
    has_peak: list[bool]

    @classmethod
    def of(
        cls,
        frequencies: Sequence[Frequency],
        core: Array | None,
        mask: float | None,
        rng: np.random.Generator,
    ) -> CoreShift:
        """Neighbours are registered on each other, since they share the most of the jet."""
        neighbours = list(itertools.pairwise(frequencies[::-1]))
        starts = [rough_shift(low, high) for high, low in neighbours]
        highest, below = neighbours[0]
        reach = highest.resolution
        if core is None:
            core = flattest_peak(below, highest, grid_for(below, highest), starts[0])
            reach = max(below.resolution, reach)
        peak = peak_near(highest, core, reach)
        has_peak = [peak is not None]
        places = [core if peak is None else peak]
        shifts = [np.zeros((len(highest), 2))]
        registrations = []
        for (high, low), start in zip(neighbours, starts, strict=True):
            expected = places[-1] + start
            peak = peak_near(low, expected, max(low.resolution, high.resolution))
            has_peak.append(peak is not None)
            places.append(expected if peak is None else peak)
            registrations.append(register(low, high, (places[-1], places[-2]), start, mask, rng))
            shifts.append(shifts[-1] + registrations[-1].shifts)
        pairs = zip(frequencies, places[::-1], strict=True)
        own_frames = np.array([peak_draws(each, place, rng) for each, place in pairs])
        upwards = np.array(shifts[::-1])
        return cls(upwards, own_frames - upwards, registrations[::-1], has_peak[::-1])

    @property
    def core(self) -> Array:
        """At the highest frequency."""
        return np.median(self.cores[-1], axis=0)

    @property
    def offsets(self) -> Array:
        """From the core at the highest frequency."""
        return self.cores - self.cores[-1]


@dataclass(frozen=True, eq=False)
class PowerLaw:
    """Draws of r(ν) = `apex` · ((ν / highest)^(−1/`k`) − 1), a distance along a `direction`.

    So `apex` is how far the jet's apex lies upstream of the core at the highest frequency.
    """

    k: Array
    apex: Array
    direction: Array

    @classmethod
    def fitted(cls, hertz: Array, offsets: Array, rng: np.random.Generator) -> PowerLaw:
        """To three or more frequencies. The shift of the lowest has a flat prior."""
        direction = offsets.mean(axis=1).sum(axis=0)
        direction /= np.linalg.norm(direction)
        along = offsets[:-1] @ direction
        precision = np.linalg.inv(np.cov(along))
        trials = np.geomspace(*K_RANGE, 400)
        laws = (hertz[:-1] / hertz[-1]) ** (-1 / trials[:, None]) - 1
        shapes = laws / laws[:, :1]
        weight = np.sum(shapes @ precision * shapes, axis=1)
        best = shapes @ precision @ along.mean(axis=1) / weight
        probability = softmax((best**2 * weight - np.log(weight)) / 2)
        chosen = rng.choice(len(trials), 4000, p=probability)
        lowest = rng.normal(best[chosen], weight[chosen] ** -0.5)
        return cls(trials[chosen], lowest / laws[chosen, 0], direction)

    def distances(self, ratios: Array) -> Array:
        """As (draw, frequency), at these ratios to the highest frequency."""
        return self.apex[:, None] * (ratios ** (-1 / self.k[:, None]) - 1)
