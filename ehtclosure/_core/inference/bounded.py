"""Draws from a nearly normal density of a few dozen parameters that have hard bounds.

This is plain Hamiltonian Monte Carlo, whose trajectories bounce off the bounds. A transform would
remove the bounds too, but it would bend the narrow ridges along which such parameters are linked.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.inference.target import Potential
from ehtclosure._core.tuning.sampler import DIVERGENT

_DURATION = 1.7  # a little over a quarter turn, after which a unit normal has forgotten its start
_ACCEPTANCE = 0.75
_TUNING = 40  # trajectories; the start is the peak, so nothing else has to settle
_LONGEST_STEP = 0.9
_MOST_STEPS = 16  # in a trajectory
_MOST_BOUNCES = 50  # in a step; a trajectory that is caught in a corner is rejected


class _Point(NamedTuple):
    """A position, with the potential and its gradient there."""

    position: Array
    value: float
    gradient: Array


class BoundedChain:
    """A Markov chain on parameters that have bounds.

    `root` turns unit normals into roughly the density's own scatter.

    Attributes
    ----------
    gradients
        How many it has spent.
    """

    def __init__(
        self,
        potential: Potential,
        root: Array,
        bounds: tuple[Array, Array],
        start: Array,
        rng: np.random.Generator,
    ) -> None:
        self.potential = potential
        self.root = root
        self.lowest, self.highest = bounds
        self.gradients = 0
        self._rng = rng
        self._here = _Point(start, *potential(start))
        self._step = _LONGEST_STEP / 2
        for _ in range(_TUNING):
            growth = np.exp(0.3 * (self._advance() - _ACCEPTANCE))
            self._step = min(self._step * growth, _LONGEST_STEP)

    @property
    def steps(self) -> int:
        """The gradients that a draw takes."""
        return min(int(np.ceil(_DURATION / self._step)), _MOST_STEPS)

    def draws(self, count: int) -> Array:
        positions = []
        for _ in range(count):
            self._advance()
            positions.append(self._here.position)
        return np.array(positions)

    def _advance(self) -> float:
        """One trajectory. It returns the chance that it had to be accepted."""
        # Now and then a short step gets the chain out of a tail where the usual one is too long.
        jitter = self._rng.uniform(0.7, 1.2) * self._rng.choice([1, 1, 1, 0.4])
        there, chance = self._trajectory(self._here, self._step * jitter, self.steps, self._rng)
        if self._rng.random() < chance:
            self._here = there
        self.gradients += self.steps
        return chance

    def _trajectory(
        self, start: _Point, length: float, steps: int, rng: np.random.Generator
    ) -> tuple[_Point, float]:
        """Its end, and the chance to accept that."""
        momentum = rng.standard_normal(len(start.position))
        energy = start.value + momentum @ momentum / 2
        end = start
        for _ in range(steps):
            momentum = momentum - length / 2 * (end.gradient @ self.root)
            if not (moved := self._drift(end.position, momentum, length)):
                return start, 0.0
            position, momentum = moved
            end = _Point(position, *self.potential(position))
            momentum = momentum - length / 2 * (end.gradient @ self.root)
            error = end.value + momentum @ momentum / 2 - energy
            if not error < DIVERGENT:
                return start, 0.0
        return end, float(np.exp(min(-error, 0)))

    def _drift(self, position: Array, momentum: Array, time: float) -> tuple[Array, Array] | None:
        for _ in range(_MOST_BOUNCES):
            velocity = self.root @ momentum
            end = position + time * velocity
            passed = np.flatnonzero((end < self.lowest) | (end > self.highest))
            if not len(passed):
                return end, momentum
            wall = np.where(velocity < 0, self.lowest, self.highest)[passed]
            times = (wall - position[passed]) / velocity[passed]
            position = np.clip(position + times.min() * velocity, self.lowest, self.highest)
            time -= times.min()
            normal = self.root[passed[times.argmin()]]
            momentum = momentum - 2 * normal * (normal @ momentum) / (normal @ normal)
        return None
