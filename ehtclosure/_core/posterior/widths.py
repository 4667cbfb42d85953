"""Exact draws of the gains' widths and of the non-closing noise, between a chain's trajectories.

With the image fixed, the residuals are linear in the gains, or nearly so. Gibbs sweeps of that
linear model draw the gains given the widths, and the widths given the gains. Those sweeps are
reversible, so they can serve as a proposal. The caller's Metropolis step corrects for what the
linear model leaves out of the real likelihood.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.model import PARTS, GainModel
from ehtclosure._core.gains.normal_equations import NormalMatrix
from ehtclosure._core.gains.space import GainSpace, linear_phase_space
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.posterior.stations import Hyperparameters
from ehtclosure._core.tuning import instrument as tuned

_NAMES = (*PARTS, "noise")  # in the order of the prior's tables
_NOISE = _NAMES.index("noise")
_MEDIAN = np.array(tuned.MEDIAN)[:, None]
_PRECISION = np.linalg.inv(tuned.COVARIANCE)
_MOST_SWEEPS = 16  # in one draw of the widths; a well-measured width forgets its start in about 10
_NOISE_STEPS = 0.05, 1.0  # in the log: from what hundreds of rows leave open, to the prior's width
_BEST_STEP = 2.4  # standard deviations, for a Metropolis step on a normal


class _NoiseRows(NamedTuple):
    """Each row's two stations, its thermal variance and its squared amplitude."""

    first: Array
    second: Array
    thermal: Array
    power: Array


class _GainDraw(NamedTuple):
    """Minus the log marginal likelihood; and one draw, its residuals and the prior's steps."""

    cost: float
    unknowns: Array
    residuals: Array
    innovations: Array


class Proposal(NamedTuple):
    """New `values`, log `amplitudes` to go with them, and the linear model's gain in likelihood."""

    values: Hyperparameters
    amplitudes: Array
    linear_gain: float


class WidthSampler:
    """Draws the widths that `gains` and `noise` call estimated. The floor may only fall.

    The gains are marginalised, but for their phases if the caller `holds_phases`.
    """

    def __init__(
        self, data: Visibilities, gains: GainModel, noise: StationNoise, holds_phases: bool
    ) -> None:
        self._holds_phases = holds_phases
        self._noise = noise
        self._start = gains.widths
        self._parts = [number for number, name in enumerate(PARTS) if name in gains.estimated]
        self._rows = _NoiseRows(data.first, data.second, data.sigma**2, np.abs(data.vis) ** 2)
        self._amplitudes = _GainPosterior(gains.amplitudes(data))
        self._phases = _GainPosterior(linear_phase_space(data, gains.phase))
        self._owner = self._amplitudes.space.prior_width_number
        estimates = np.vstack([gains.widths, noise.fraction])
        self._least = np.maximum(
            np.array(tuned.LEAST)[:, None], tuned.LEAST_OF_ESTIMATE * estimates
        )
        self._least[_NOISE] *= noise.lowest

    @property
    def has_unknowns(self) -> bool:
        return bool(self._parts or self._noise.estimated)

    def log_prior(self, values: Hyperparameters) -> float:
        free = self._parts + [_NOISE] * self._noise.estimated
        excess = np.log(np.array([values[name] for name in _NAMES])[free] / _MEDIAN[free])
        return -0.5 * float(np.vdot(excess, _PRECISION[np.ix_(free, free)] @ excess))

    def propose(
        self, values: Hyperparameters, linearised: tuple[Array, Array], rng: np.random.Generator
    ) -> Proposal:
        """`linearised` holds residuals that are linear in the log gains, and weights times σ²."""
        residual, power = linearised
        widths = np.array([values[name] for name in PARTS])
        # Each station's fraction, and then the floor.
        noise = np.append(values["noise"], values["noise_floor"])

        def drawn_gains() -> tuple[_GainDraw, _GainDraw]:
            weight = power / _variance(noise, *self._rows)
            growth = np.ones(1)
            if self._parts:
                growth = widths.flat[self._owner] / self._start.flat[self._owner]
            amplitudes = self._amplitudes.draw(residual.real, weight, growth, rng)
            if self._holds_phases:
                cost = (weight @ residual.imag**2 - np.log(weight).sum()) / 2
                return amplitudes, _GainDraw(cost, np.empty(0), residual.imag, np.empty(0))
            return amplitudes, self._phases.draw(residual.imag, weight, np.ones(1), rng)

        amplitudes, phases = drawn_gains()
        linear_cost = amplitudes.cost + phases.cost
        for _ in range(rng.integers(1, _MOST_SWEEPS + 1)):
            if self._parts:
                self._draw_gain_widths(widths, amplitudes.innovations, rng)
            if self._noise.estimated:
                squares = power * (amplitudes.residuals**2 + phases.residuals**2)
                self._draw_noise(noise, squares, rng)
            amplitudes, phases = drawn_gains()

        proposed = values | dict(zip(PARTS, widths, strict=True))
        proposed |= {"noise": noise[:-1], "noise_floor": noise[-1]}
        linear_gain = linear_cost - (amplitudes.cost + phases.cost)
        return Proposal(proposed, amplitudes.unknowns, linear_gain)

    def _draw_gain_widths(
        self, widths: Array, innovations: Array, rng: np.random.Generator
    ) -> None:
        """Stations are independent here, so all take their Metropolis steps at once."""
        counts = np.bincount(self._owner, minlength=widths.size).reshape(widths.shape)
        squares = np.bincount(self._owner, innovations**2, widths.size).reshape(widths.shape)
        squares = squares * self._start**2
        parts = self._parts
        for part in rng.permutation(parts):
            old = widths[part]
            pull = _PRECISION[part, parts] @ np.log(widths[parts] / _MEDIAN[parts])
            curvature = _PRECISION[part, part] + 2 * counts[part]
            step = _BEST_STEP * rng.standard_normal(len(old)) / np.sqrt(curvature)
            new = old * np.exp(step)
            cost = step * (pull + step * _PRECISION[part, part] / 2 + counts[part])
            cost += squares[part] * (new**-2 - old**-2) / 2
            allowed = (new >= self._least[part]) & (new <= tuned.MOST[part])
            widths[part] = np.where(allowed & (rng.exponential(size=len(old)) > cost), new, old)

    def _draw_noise(self, noise: Array, squares: Array, rng: np.random.Generator) -> None:
        count = len(noise)
        # Many rows fix a width to a few per cent, and few leave it to the prior, so steps vary.
        shortest, longest = np.log(_NOISE_STEPS)
        steps = rng.standard_normal(count) * np.exp(rng.uniform(shortest, longest, count))
        floor = self._noise.floor
        least = np.append(self._least[_NOISE], self._noise.lowest * floor)
        most = np.append(np.full(count - 1, tuned.MOST[_NOISE]), floor)
        prior = math.log(tuned.MEDIAN[_NOISE]), _PRECISION[_NOISE, _NOISE]
        order = rng.permutation(count)
        luck = rng.exponential(size=count)
        _noise_steps(noise, order, steps, luck, least, most, *prior, squares, *self._rows)


class _GainPosterior:
    """The Gaussian posterior of a `GainSpace`, for any weights and any growth of its widths."""

    def __init__(self, space: GainSpace) -> None:
        self.space = space
        nothing = space.prior.take(np.arange(0))
        products = [(space.rows, space.rows), (space.prior, space.prior)]
        self._normal = NormalMatrix(products, nothing, space.size, space.border)
        self._design = space.design
        self._whitening = space.whitening
        self._transposed = self._design.T

    def draw(
        self, residual: Array, weight: Array, growth: Array, rng: np.random.Generator
    ) -> _GainDraw:
        """The innovations are in units of the first widths, which `growth` multiplies."""
        tightness = np.broadcast_to(growth**-2, self._whitening.shape[0])
        factor = self._normal.factor([weight, tightness])
        half = factor.half_solve(self._transposed @ (weight * residual))
        deviance = weight @ residual**2 - half @ half + factor.log_det()
        deviance -= np.log(weight).sum() + np.log(tightness).sum()
        unknowns = factor.half_solve_transposed(half + rng.standard_normal(len(half)))
        return _GainDraw(
            deviance / 2, unknowns, residual - self._design @ unknowns, self._whitening @ unknowns
        )


@compiled
def _variance(noise: Array, first: Array, second: Array, thermal: Array, power: Array) -> Array:
    """`StationNoise.sigma`, squared. `noise` holds each station's fraction, and then the floor."""
    squared = noise**2
    return thermal + squared[-1] + (squared[first] + squared[second]) * power


@compiled
def _noise_steps(
    noise: Array,
    order: Array,
    steps: Array,
    luck: Array,
    least: Array,
    most: Array,
    log_median: float,
    precision: float,
    squares: Array,
    first: Array,
    second: Array,
    thermal: Array,
    power: Array,
) -> None:
    """A Metropolis step for each entry of `noise`. The floor's prior is flat in its log."""
    variance = _variance(noise, first, second, thermal, power)
    for which in order:
        is_floor = which == len(noise) - 1
        old = noise[which]
        step = steps[which]
        new = old * math.exp(step)
        if not least[which] <= new <= most[which]:
            continue
        cost = 0.0 if is_floor else step * (math.log(old) - log_median + step / 2) * precision
        changed = variance.copy()
        for k in range(len(squares)):
            if is_floor or first[k] == which or second[k] == which:
                changed[k] += (new**2 - old**2) * (1.0 if is_floor else power[k])
                cost += math.log(changed[k] / variance[k])
                cost += squares[k] * (1 / changed[k] - 1 / variance[k]) / 2
        if luck[which] > cost:
            variance = changed
            noise[which] = new
