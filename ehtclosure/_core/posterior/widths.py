"""Exact draws of the gains' widths and of the non-closing noise, between a chain's trajectories.

With the image fixed, the residuals are linear in the gains, or nearly so. Gibbs sweeps of that
linear model draw the gains given the widths, and the widths given the gains. Those sweeps are
reversible, so they can serve as a proposal. A Metropolis step then corrects for what the linear
model leaves out of the real likelihood.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.compiled import compiled
from ehtclosure._core.gains.model import PARTS
from ehtclosure._core.gains.normal_equations import NormalMatrix
from ehtclosure._core.gains.space import GainSpace, linear_phase_space
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.posterior.model import Density, Model
from ehtclosure._core.tuning import instrument as tuned

_PRECISION = np.linalg.inv(tuned.COVARIANCE)


def widths_of(model: Model) -> Array:
    """A column for each station, and a row for each of `PARTS`, the noise and its floor."""
    assert isinstance(model.noise, StationNoise)
    fraction = model.noise.fraction
    return np.vstack([model.gains.widths, fraction, np.full_like(fraction, model.noise.floor)])


def with_widths(model: Model, widths: Array) -> Model:
    assert isinstance(model.noise, StationNoise)
    *of_gains, fraction, floor = widths
    return replace(
        model,
        gains=replace(model.gains, widths=np.array(of_gains)),
        noise=replace(model.noise, fraction=fraction, floor=float(floor[0])),
    )


class WidthSampler:
    """For those widths that `model` calls estimated. Its noise floor is the highest allowed."""

    def __init__(self, model: Model, anchor: Array) -> None:
        assert isinstance(model.noise, StationNoise)
        data, gains = model.data, model.method.gaussian.assumed(model.gains)
        self._model, self._anchor, self._reference = model, anchor, model.density(anchor)
        self._parts = [k for k, part in enumerate(PARTS) if part in gains.estimated]
        self._noisy, self._start = model.noise.estimated, widths_of(model)
        lowest, least = model.noise.lowest, np.r_[tuned.LEAST, model.noise.floor][:, None]
        self._least = np.maximum(least, tuned.LEAST_OF_ESTIMATE * self._start)
        self._least[len(PARTS) :] *= lowest
        self._spaces = (
            _Conditional(gains.amplitudes(data)),
            _Conditional(linear_phase_space(data, gains.phase)),
        )
        self._owner = self._spaces[0].space.prior_width_number

    def density(self, widths: Array) -> Density:
        return with_widths(self._model, widths).density(self._anchor, self._reference.sky_function)

    def log_prior(self, widths: Array) -> float:
        """Of their logs, less a constant."""
        free = self._parts + [len(PARTS)] * self._noisy
        excess = np.log(widths[free] / np.array(tuned.MEDIAN)[free, None])
        return -0.5 * float(np.vdot(excess, _PRECISION[np.ix_(free, free)] @ excess))

    def update(
        self, widths: Array, density: Density, position: Array, rng: np.random.Generator
    ) -> tuple[Array, Density]:
        """New widths and their density, or the old ones."""
        if not (self._parts or self._noisy):
            return widths, density
        data, model = self._model.data, density.sky(position).visibilities
        residual, power = self._reference.likelihood.linearised(model)
        residuals, proposed = (residual.real, residual.imag), widths.copy()
        rows = data.first, data.second, data.sigma**2, np.abs(data.vis) ** 2

        def solved() -> list[tuple[float, Array, Array]]:
            weight = power / _variance(proposed, *rows)
            growth = proposed.flat[self._owner] / self._start.flat[self._owner]
            each = zip(self._spaces, residuals, (growth, np.ones(1)), strict=True)
            return [space.draw(values, weight, grown, rng) for space, values, grown in each]

        drawn = before = solved()
        for _ in range(rng.integers(1, tuned.MOST_SWEEPS + 1)):
            (_, amplitudes, innovations), (_, phases, _) = drawn
            if self._parts:
                self._draw_gain_widths(proposed, innovations, rng)
            if self._noisy:
                self._draw_noise(proposed, power * (amplitudes**2 + phases**2), rows, rng)
            drawn = solved()
        candidate, own = self.density(proposed), position[density.blocks["gains"]]
        exact = [
            each.likelihood(model, own)[0] + each.likelihood.log_det / 2
            for each in (density, candidate)
        ]
        linear = [sum(value for value, _, _ in each) for each in (before, drawn)]
        accepted = np.log(rng.random()) < (exact[0] - exact[1]) - (linear[0] - linear[1])
        return (proposed, candidate) if accepted else (widths, density)

    def _draw_gain_widths(
        self, widths: Array, innovations: Array, rng: np.random.Generator
    ) -> None:
        """Stations are independent here, so all take their Metropolis steps at once."""
        size, shape = len(PARTS) * widths.shape[1], (len(PARTS), widths.shape[1])
        counts = np.bincount(self._owner, minlength=size).reshape(shape)
        squares = np.bincount(self._owner, innovations**2, size).reshape(shape)
        squares = squares * self._start[: len(PARTS)] ** 2
        parts = self._parts
        for part in rng.permutation(parts):
            old, precision = widths[part], _PRECISION[part, parts]
            pull = precision @ np.log(widths[parts] / np.array(tuned.MEDIAN)[parts, None])
            step = (
                2.4
                * rng.standard_normal(len(old))
                / np.sqrt(_PRECISION[part, part] + 2 * counts[part])
            )
            new = old * np.exp(step)
            cost = step * (pull + step * _PRECISION[part, part] / 2 + counts[part])
            cost += squares[part] * (new**-2 - old**-2) / 2
            allowed = (new >= self._least[part]) & (new <= tuned.MOST[part])
            widths[part] = np.where(allowed & (rng.exponential(size=len(old)) > cost), new, old)

    def _draw_noise(
        self, widths: Array, squares: Array, rows: tuple[Array, ...], rng: np.random.Generator
    ) -> None:
        count, noise, highest = widths.shape[1] + 1, len(PARTS), self._start[-1, 0]
        shortest, longest = np.log(tuned.NOISE_STEPS)
        # Many rows fix a width to a few per cent, and few leave it to the prior, so steps vary.
        steps = rng.standard_normal(count) * np.exp(rng.uniform(shortest, longest, count))
        least = np.r_[self._least[noise], self._least[-1, 0]]
        limits = np.c_[least, np.r_[np.full(count - 1, tuned.MOST[noise]), highest]]
        prior = math.log(tuned.MEDIAN[noise]), _PRECISION[noise, noise]
        order, luck = rng.permutation(count), rng.exponential(size=count)
        _noise_steps(widths, order, steps, luck, limits, *prior, squares, *rows)


class _Conditional:
    """The Gaussian posterior of a `GainSpace`, for any weights and any growth of its widths."""

    def __init__(self, space: GainSpace) -> None:
        self.space, nothing = space, space.prior.take(np.arange(0))
        products = [(space.rows, space.rows), (space.prior, space.prior)]
        self._normal = NormalMatrix(products, nothing, space.size, space.border)
        self._design, self._whitening = (
            space.rows.matrix(space.size),
            space.prior.matrix(space.size),
        )
        self._transposed = self._design.T

    def draw(
        self, residual: Array, weight: Array, growth: Array, rng: np.random.Generator
    ) -> tuple[float, Array, Array]:
        """Minus the log marginal likelihood; and a draw's residuals and first-width innovations."""
        tightness = np.broadcast_to(growth**-2, self._whitening.shape[0])
        factor = self._normal.factor([weight, tightness])
        half = factor.half_solve(self._transposed @ (weight * residual))
        deviance = weight @ residual**2 - half @ half + factor.log_det()
        deviance -= np.log(weight).sum() + np.log(tightness).sum()
        unknowns = factor.half_solve_transposed(half + rng.standard_normal(len(half)))
        return deviance / 2, residual - self._design @ unknowns, self._whitening @ unknowns


@compiled
def _variance(widths: Array, first: Array, second: Array, thermal: Array, power: Array) -> Array:
    """`StationNoise.sigma`, squared."""
    fraction = widths[-2] ** 2
    return thermal + widths[-1, 0] ** 2 + (fraction[first] + fraction[second]) * power


@compiled
def _noise_steps(
    widths: Array,
    order: Array,
    steps: Array,
    luck: Array,
    limits: Array,
    log_median: float,
    precision: float,
    squares: Array,
    first: Array,
    second: Array,
    thermal: Array,
    power: Array,
) -> None:
    """A Metropolis step for each station's fraction, and last in number, for the floor."""
    variance = _variance(widths, first, second, thermal, power)
    for which in order:
        floor = which == widths.shape[1]
        old = widths[-1, 0] if floor else widths[-2, which]
        new, (least, most) = old * math.exp(steps[which]), limits[which]
        if not least <= new <= most:
            continue
        cost = steps[which] * (math.log(old) - log_median + steps[which] / 2) * precision
        cost, changed = 0.0 if floor else cost, variance.copy()
        for k in range(len(squares)):
            if floor or first[k] == which or second[k] == which:
                changed[k] += (new**2 - old**2) * (1.0 if floor else power[k])
                cost += math.log(changed[k] / variance[k])
                cost += squares[k] * (1 / changed[k] - 1 / variance[k]) / 2
        if luck[which] > cost:
            variance = changed
            if floor:
                widths[-1] = new
            else:
                widths[-2, which] = new
