"""The ridge line of a jet, and its width along that.

The mean image gives the path: on each circle about the core, the middle of the jet. Every draw is
then cut across that path, and a Gaussian is fitted to each cut. The maps have a round beam, so the
width is deconvolved as √(FWHM² − beam²). A spline then steadies the ridge where the jet is faint.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.beam import round_beam
from ehtclosure._core.sky.bends import smoothed_course
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import FWHM_PER_SIGMA

# Lengths are in beams.
_FIRST, _STEP = 1.5, 0.5  # nearer in, the core's own wings would narrow the jet
_GROWTH = 0.04  # far out, a step is this share of the distance
_DETECTED = 8.0  # times the noise; a fainter cut has no usable width
_TURN = 0.7  # radians to either side in which the jet is sought on the next circle
_STEEPEST = 1.7  # the tangent of the path's greatest angle from the radius
_CUT = np.linspace(-2, 2, 41)  # in FWHMs
_ITERATIONS = 30
_RESOLVED = 2.0  # a width over its error, for it to count in the opening angle and the power law
_LEAST_SCATTER = 0.05  # of the widths about a power law, so that no few bright cuts rule it


class Profile(NamedTuple):
    """Gaussians fitted to some cuts."""

    centre: Array
    fwhm: Array
    peak: Array


class Cuts(NamedTuple):
    """Lines across the jet, north and east of the core: through `places`, along unit `normals`."""

    places: Array
    normals: Array
    fwhm: Array


@dataclass(frozen=True, eq=False)
class RidgeDraws:
    """The ridge in each draw, as (draw, cut). `place` is north + i east of the core, in µas."""

    place: Array
    width: Array
    brightness: Array

    @property
    def distance(self) -> Array:
        return np.median(np.abs(self.place), axis=0)

    @property
    def is_resolved(self) -> Array:
        return np.median(self.width, axis=0) > _RESOLVED * self.width.std(axis=0)

    def smoothed(self, cuts: Cuts, rng: np.random.Generator) -> RidgeDraws:
        """Moved onto a spline, since all draws share the patches that stand for faint emission.

        The size of the move joins the error, so that an interval also holds a bend that was real.
        """
        radius = np.abs(cuts.places)
        angles = np.unwrap(np.angle(cuts.places)) + np.angle(self.place / cuts.places)
        across = radius * np.median(angles, axis=0)
        course = smoothed_course(radius, across, radius * angles.std(axis=0), cuts.fwhm)
        deviates = rng.standard_normal((len(angles), 1))
        shares = 1 + deviates - np.median(deviates)
        return replace(self, place=self.place * np.exp(1j * shares * (course - across) / radius))

    def opening_angle(self) -> Array:
        """The median over the resolved cuts of the full angle that the width spans, in degrees."""
        angles = 2 * np.arctan(self.width / 2 / self.distance)[:, self.is_resolved]
        return np.degrees(np.median(angles, axis=1))

    def power_law(self) -> tuple[Array, Array]:
        """The index k of width = w₁ (distance / 1 µas)^k, and log w₁."""
        width = self.width[:, self.is_resolved]
        logs = np.log(np.maximum(width, np.median(width, axis=0) / 10))
        weight = 1 / np.hypot(logs.std(axis=0), _LEAST_SCATTER)
        index, level = np.polyfit(np.log(self.distance[self.is_resolved]), logs.T, 1, w=weight)
        return index, level


class RidgeFinder:
    """For images on a `grid` about the core, seen through a round beam of this `fwhm`."""

    def __init__(self, grid: Grid, fwhm: float) -> None:
        self._grid = grid
        self._beam = round_beam(fwhm)
        self._fwhm = fwhm

    def cuts(self, mean: Array, noise: float) -> Cuts:
        """Wherever the `mean` image shows the jet above the `noise` in Jy per beam."""
        restored = self._splined(mean)
        radii = self._radii()
        circle = np.linspace(-np.pi, np.pi, 360, endpoint=False)
        around = self._at(restored, radii[:, None] * np.exp(1j * circle))
        # The root gives faint, distant emission a say in which way the jet leaves.
        angle = circle[np.sqrt(around * (around > _DETECTED * noise)).sum(axis=0).argmax()]
        found = []
        for radius in radii:
            half = min(max(_TURN * radius, 2 * self._fwhm), 2 * radius)
            arc = np.linspace(-half, half, 4 * len(_CUT))
            values = self._at(restored, radius * np.exp(1j * (angle + arc / radius)))
            centre, fwhm, peak = fitted_gaussians(arc, values, arc[values.argmax()], self._fwhm)
            if peak > _DETECTED * noise and abs(centre) + fwhm / 2 < half:
                angle += centre / radius
                found.append((radius, angle, fwhm))
        # The last circles cross the jet's rounded tip, which has no middle to speak of.
        found = [each for each in found if each[0] + each[2] / 2 < found[-1][0]]
        radius, angles, fwhm = np.reshape(found, (-1, 3)).T
        tilt = np.zeros(len(radius))
        if len(radius) > 2:
            smooth = ndimage.gaussian_filter1d(np.gradient(angles, radius), 2, mode="nearest")
            tilt = np.arctan(np.clip(radius * smooth, -_STEEPEST, _STEEPEST))
        return Cuts(radius * np.exp(1j * angles), 1j * np.exp(1j * (angles + tilt)), fwhm)

    def measured(self, images: Iterable[Array], cuts: Cuts) -> RidgeDraws:
        offsets = cuts.fwhm[:, None] * _CUT
        places = cuts.places[:, None] + cuts.normals[:, None] * offsets
        values = np.array([self._at(self._splined(each), places) for each in images])
        centre, fwhm, peak = fitted_gaussians(offsets, values, np.zeros(1), cuts.fwhm)
        # A pixel stands for a triangular pulse, which restoring leaves out.
        squared = fwhm**2 - self._fwhm**2 + (FWHM_PER_SIGMA * self._grid.step) ** 2 / 6
        return RidgeDraws(
            cuts.places + cuts.normals * centre, np.sqrt(np.maximum(squared, 0)), peak
        )

    def pixel_noise(self, noise: float) -> float:
        """The white noise that restoring turns into this `noise` in Jy per beam."""
        return noise * self._grid.step / float(np.sqrt(self._beam.area / 2))

    def _radii(self) -> Array:
        farthest = np.abs(self._grid.axes).max() * np.sqrt(2)
        radii = [_FIRST * self._fwhm]
        while radii[-1] < farthest:
            radii.append(radii[-1] + max(_STEP * self._fwhm, _GROWTH * radii[-1]))
        return np.array(radii)

    def _splined(self, pixels: Array) -> Array:
        return ndimage.spline_filter(self._beam.restore(pixels, self._grid.step), mode="constant")

    def _at(self, splined: Array, places: Array) -> Array:
        pixels = self._grid.pixel_of(np.stack([places.real, places.imag], axis=-1))
        return ndimage.map_coordinates(splined, np.moveaxis(pixels, -1, 0), prefilter=False)


def fitted_gaussians(offsets: Array, values: Array, centre: Array, fwhm: Array | float) -> Profile:
    """By least squares along the last axis, from a first `centre` and `fwhm`.

    At the best fit, the values times the Gaussian have its centre and half its variance.
    """
    step = offsets[..., 1] - offsets[..., 0]
    reach = offsets[..., -1]
    variance = np.broadcast_to((fwhm / FWHM_PER_SIGMA) ** 2, values.shape[:-1])
    for _ in range(_ITERATIONS):
        gaps = offsets - centre[..., None]
        shape = np.exp(-(gaps**2) / (2 * variance[..., None]))
        weighted = values * shape
        total = np.maximum(weighted.sum(axis=-1), 1e-300)
        centre = np.clip(centre + (weighted * gaps).sum(axis=-1) / total, -reach, reach)
        variance = np.clip(2 * (weighted * gaps**2).sum(axis=-1) / total, step**2, reach**2)
    return Profile(centre, FWHM_PER_SIGMA * np.sqrt(variance), total / (shape**2).sum(axis=-1))
