"""A sky that varies within the track, about a static one.

    I(x, t) = Ī(x) (1 + b(t)) + s F w(x) f(x, t)

b is the light curve. The flicker f is a Matérn field of unit variance, and w is a smooth image of
unit flux that says where it acts. Both are Markov in time, and have a mean of zero over the scans,
so Ī is the mean frame. The flicker carries no flux, so data that were divided by a light curve just
have a small b.

Its covariance is that of noise which neighbouring scans, bands and stations share. It is drawn with
the image, in the few dozen patterns that the baselines see, so the cost is linear in the scans.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.fourier.separable import SeparableOperator
from ehtclosure._core.parameters import Blocks
from ehtclosure._core.sky.base import SkyValue
from ehtclosure._core.sky.field import MaternField
from ehtclosure._core.sky.layout import Layout
from ehtclosure._core.sky.model import StaticSky
from ehtclosure._core.tuning import variability as tuned

_PRIORS = np.transpose([tuned.SIZE, tuned.LENGTH, tuned.HOURS, tuned.FLUX_SIZE, tuned.FLUX_HOURS])
_LENGTHS = np.linspace(
    -3, 3, 13
)  # in widths of the prior; a cubic through these is good to a few %
_MOST_ROWS = 1000  # that choose the patterns


class VariableScalars(NamedTuple):
    """Those of the static sky; s, with its length in µas and its hours; and the same of b."""

    flux: float
    extended_flux: float
    contrast: float
    smoothness: float
    flicker: float
    flicker_length: float
    flicker_timescale: float
    flux_variation: float
    flux_timescale: float


@dataclass(frozen=True, eq=False)
class Flicker:
    """The patterns in which a source varies within the track.

    Attributes
    ----------
    times
        The hours of each frame.
    patterns
        w f as (pattern, node row, node column), for a unit amplitude at the prior's median length.
    growth
        For each, the log of its amplitude as a cubic in the whitened log length, rising in power.
    """

    times: Array
    patterns: Array
    growth: Array

    @classmethod
    def seen(
        cls, layout: Layout, weight: Array, flux: float, data: Visibilities, times: Array
    ) -> Flicker:
        """The singular vectors of the map from the modes of f to the `data`, in their sigmas."""
        mesh, matern = layout.mesh, MaternField.on(layout.mesh)
        rows = data.select(np.arange(0, len(data), stride := -(-len(data) // _MOST_ROWS)))
        down, across = mesh.fringes(rows)
        waves = down.T[:, :, None] * across.T[:, None, :]
        lengths = tuned.LENGTH[0] * np.exp(tuned.LENGTH[1] * np.r_[0, _LENGTHS]) * layout.resolution
        usual, *others = (matern.amplitudes(each) for each in lengths)
        design = (matern.by_modes(weight, waves) * usual).reshape(len(rows), -1)
        design *= (tuned.SIZE[0] * flux * math.sqrt(stride / len(times)) / rows.sigma)[:, None]
        design = np.vstack([design.real, design.imag])
        # A random sketch finds the leading vectors in a tenth of the time.
        sketch = (
            np.random.default_rng(0).normal(size=(2 * tuned.MOST_PATTERNS, len(design))) @ design
        )
        basis = np.linalg.qr(design @ sketch.T)[0]
        _, snr, vectors = np.linalg.svd(basis.T @ design, full_matrices=False)
        count = np.clip(np.sum(snr > tuned.LEAST_SNR), 1, tuned.MOST_PATTERNS)
        # Any rotation of these would serve. In this one, another length only rescales each.
        vectors, change = vectors[:count], np.log(others[len(others) // 2 + 1] / usual).ravel()
        vectors = (np.linalg.eigh(vectors * change @ vectors.T)[1].T @ vectors).reshape(
            count, *mesh.shape
        )
        patterns = matern.patterns(weight, vectors * usual)
        logs = [0.5 * np.log(np.sum((vectors * each / usual) ** 2, axis=(1, 2))) for each in others]
        return cls(times, patterns, np.polynomial.polynomial.polyfit(_LENGTHS, logs, [1, 2, 3]))

    def visibilities(self, layout: Layout, data: Visibilities) -> Array:
        """As (row, pattern)."""
        operator = SeparableOperator(*layout.mesh.fringes(data))
        return np.array([operator.forward(each, 1.0) for each in self.patterns]).T

    def histories(self, own: Array) -> Array:
        """For each frame: b, and then each pattern's amplitude over F."""
        return _histories(own, _PRIORS, self.growth, np.diff(self.times))[0]

    def amplitudes(self, own: Array) -> Array:
        """The rms of those, in the long run."""
        return _amplitudes(own, _PRIORS, self.growth)[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class VariableSky(StaticSky):
    """A static sky with a flicker about it."""

    flicker: Flicker

    @classmethod
    def about(cls, static: StaticSky, flicker: Flicker) -> VariableSky:
        return cls(*(getattr(static, each.name) for each in fields(StaticSky)), flicker=flicker)

    @cached_property
    def blocks(self) -> Blocks:
        histories = len(self.flicker.times) * (1 + len(self.flicker.patterns))
        return Blocks(**self._static_sizes, variability=_PRIORS.shape[1] + histories)

    @property
    def effort(self) -> int:
        return tuned.PILOT_EFFORT

    def adopt(self, other: StaticSky, whitened: Array, shift: Array) -> Array:
        """The patterns belong to one mesh, so the flicker starts afresh, with the same scalars."""
        own, theirs = self.blocks["variability"], whitened[other.blocks["variability"]]
        adopted = np.r_[super().adopt(other, whitened, shift), theirs[: _PRIORS.shape[1]]]
        return np.pad(adopted, (0, own.stop - len(adopted)))

    def seen_by(self, data: Visibilities, real: type = np.float32) -> Callable[[Array], SkyValue]:
        static, flicker, first = (
            super().seen_by(data, real),
            self.flicker,
            self.blocks["variability"].start,
        )
        frame = np.searchsorted((flicker.times[1:] + flicker.times[:-1]) / 2, data.time)
        waves = flicker.visibilities(self.layout, data)
        waves = np.stack([waves.real, waves.imag], axis=1).astype(real, order="C")
        fixed = _PRIORS, flicker.growth, np.diff(flicker.times)
        units, place = np.array([1, self.layout.resolution, 1, 1, 1]), self.blocks["scalars"].start

        def value(whitened: Array) -> SkyValue:
            mean, own = static(whitened[:first]), whitened[first:]
            flux, (histories, steps, scalars) = mean.scalars.flux, _histories(own, *fixed)

            def pull_back(by_visibilities: Array, by_constraints: Array) -> Array:
                by_mean, by_histories, by_flux = _by_frames(
                    by_visibilities, mean.visibilities, flux, histories, frame, waves
                )
                gradient = mean.pull_back(by_mean, by_constraints)
                gradient[place] += self.widths.flux * by_flux
                return np.concatenate(
                    [gradient, _by_own(by_histories, histories, steps, own, *fixed)]
                )

            return SkyValue(
                _frames(mean.visibilities, flux, histories, frame, waves),
                mean.constraints,
                pull_back,
                mean.share,
                VariableScalars(*mean.scalars, *(scalars * units).tolist()),
                mean.flat,
                mean.log_jacobian,
            )

        return value


@compiled
def _amplitudes(own: Array, priors: Array, growth: Array) -> tuple[Array, Array, Array]:
    """The rms of b and of each pattern; the slope of its log by the length; and the scalars."""
    scalars, amplitudes, slopes = (
        np.empty(5),
        np.empty(1 + growth.shape[1]),
        np.zeros(1 + growth.shape[1]),
    )
    for k in range(5):
        scalars[k] = priors[0, k] * math.exp(min(priors[1, k] * own[k], 100))
    amplitudes[0], z = scalars[3], own[1]
    for k in range(growth.shape[1]):
        a, b, c, d = growth[0, k], growth[1, k], growth[2, k], growth[3, k]
        amplitudes[k + 1] = scalars[0] * math.exp(min(a + z * (b + z * (c + z * d)), 100))
        slopes[k + 1] = b + z * (2 * c + z * 3 * d)
    return amplitudes, slopes, scalars


@compiled
def _histories(own: Array, priors: Array, growth: Array, gaps: Array) -> tuple[Array, Array, Array]:
    """b and the patterns as (frame, history); the unit Markov chains behind them; the scalars."""
    amplitudes, _, scalars = _amplitudes(own, priors, growth)
    frames, count = len(gaps) + 1, len(amplitudes)
    steps, mean = own[5:].copy().reshape(frames, count), np.zeros(count)
    for t in range(frames):
        for start, stop, hours in ((0, 1, scalars[4]), (1, count, scalars[2])):
            kept = math.exp(-gaps[t - 1] / hours) if t else 0.0
            fresh = math.sqrt(1 - kept * kept)
            for k in range(start, stop):
                steps[t, k] = fresh * steps[t, k] + kept * steps[t - 1, k]
                mean[k] += steps[t, k] / frames
    histories = np.empty((frames, count))
    for t in range(frames):
        for k in range(count):
            histories[t, k] = amplitudes[k] * (steps[t, k] - mean[k])
    return histories, steps, scalars


@compiled
def _by_own(
    by_histories: Array,
    histories: Array,
    steps: Array,
    own: Array,
    priors: Array,
    growth: Array,
    gaps: Array,
) -> Array:
    amplitudes, slopes, scalars = _amplitudes(own, priors, growth)
    (frames, count), gradient = steps.shape, np.zeros(len(own))
    mean, by_log, carried = np.zeros(count), np.zeros(count), np.zeros(count)
    for t in range(frames):
        for k in range(count):
            mean[k] += by_histories[t, k] / frames
            by_log[k] += by_histories[t, k] * histories[t, k]
    for t in range(frames - 1, -1, -1):
        for start, stop, which in ((0, 1, 4), (1, count, 2)):
            lag = gaps[t - 1] / scalars[which] if t else 0.0
            kept = math.exp(-lag) if t else 0.0
            fresh, by_kept = math.sqrt(1 - kept * kept), 0.0
            for k in range(start, stop):
                by_step = amplitudes[k] * (by_histories[t, k] - mean[k]) + carried[k]
                gradient[5 + t * count + k], carried[k] = fresh * by_step, kept * by_step
                by_kept += by_step * (steps[t - 1, k] - kept / fresh * own[5 + t * count + k])
            gradient[which] += priors[1, which] * by_kept * kept * lag
    for k in range(1, count):
        gradient[0] += priors[1, 0] * by_log[k]
        gradient[1] += slopes[k] * by_log[k]
    gradient[3] = priors[1, 3] * by_log[0]
    return gradient


@compiled
def _frames(mean: Array, flux: float, histories: Array, frame: Array, waves: Array) -> Array:
    """Each row's visibility in its own frame. `waves` are (row, real or imaginary, pattern)."""
    visibilities, amplitudes = np.empty(len(mean), np.complex128), histories.astype(waves.dtype)
    for row in range(len(mean)):
        now = amplitudes[frame[row], 1:]
        real, imag = np.dot(waves[row, 0], now), np.dot(waves[row, 1], now)
        visibilities[row] = mean[row] * (1 + histories[frame[row], 0]) + flux * complex(real, imag)
    return visibilities


@compiled
def _by_frames(
    by_visibilities: Array, mean: Array, flux: float, histories: Array, frame: Array, waves: Array
) -> tuple[Array, Array, float]:
    """The gradients by the mean's visibilities, by the histories, and by log F."""
    by_mean, by_histories, by_flux = (
        np.empty(len(mean), np.complex128),
        np.zeros(histories.shape),
        0.0,
    )
    for row in range(len(mean)):
        by, t = by_visibilities[row], frame[row]
        by_mean[row] = by * (1 + histories[t, 0])
        by_histories[t, 0] += by.real * mean[row].real + by.imag * mean[row].imag
        real, imag, now = flux * by.real, flux * by.imag, by_histories[t, 1:]
        for k in range(len(now)):
            now[k] += real * waves[row, 0, k] + imag * waves[row, 1, k]
    for t in range(len(histories)):
        by_flux += np.dot(by_histories[t, 1:], histories[t, 1:])
    return by_mean, by_histories, by_flux
