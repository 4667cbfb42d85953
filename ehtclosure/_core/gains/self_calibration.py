"""The complex visibilities, self-calibrated on a model and made linear in the gains about it.

Gains that are linear in the residuals are only a covariance, so a fit of the sky can marginalise
them exactly. Thermal noise is Gaussian in these residuals at any S/N.

A residual is a fraction of the model. Its real parts come first in a vector, and then its imaginary
parts: the gains' log amplitudes add to the first half, and their phases to the second.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import i0e, i1e

from ehtclosure._core.arrays import Array, wrap
from ehtclosure._core.data.power import debiased_power
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import PHASE
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.loops import Loops
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.gains.space import GainSpace, best_phases, linear_phase_space
from ehtclosure._core.least_squares import NormalEquations

_MOST_STEPS = 6  # of Gauss–Newton on the gains; from an earlier solution, one or two do
_SETTLED = 0.1  # in any gain's log; the error that such a step leaves is about its square
_LONGEST_STEP = 1.0  # in a gain's log, beyond which the linear model says little
_SHARES = 1, 0.5, 0.25, 0.1, 0.03  # of a change of the model, to try in turn
_SLACK = 0.3  # the χ² of a row, by which such a change may make things worse
_LEAST_MODEL = 1e-6  # of the largest visibility or the noise, so that a null can be divided by


def halves(values: Array) -> Array:
    """Complex values as real ones, along the last axis."""
    return np.concatenate([values.real, values.imag], axis=-1)


def joined(values: Array) -> Array:
    """The inverse of `halves`."""
    real, imaginary = np.split(values, 2, axis=-1)
    return real + 1j * imaginary


@dataclass(frozen=True, eq=False)
class Gains:
    """The `spaces` of the log amplitudes and of the phases, and the `unknowns` of each."""

    spaces: tuple[GainSpace, GainSpace]
    unknowns: tuple[Array, ...]

    @classmethod
    def unit(cls, data: Visibilities, gains: GainModel) -> Gains:
        """For data that are already calibrated."""
        spaces = gains.amplitudes(data), linear_phase_space(data, gains.phase)
        return cls(spaces, tuple(np.zeros(each.design.shape[1]) for each in spaces))

    @classmethod
    def first(cls, data: Visibilities, gains: GainModel, model: Array) -> Gains:
        """From the logs of the data, however their phases wrap."""
        spaces = cls.unit(data, gains).spaces
        kinds = tuple(LinearGains(space, debiased_power(data.snr**2)) for space in spaces)
        misfit = np.log(data.vis / _off_nulls(model, data))
        loops = Loops(spaces[1].graph, PHASE, data.snr**2, gains.phase)
        phases = kinds[1].design @ best_phases(spaces[1], loops, misfit.imag)
        unwrapped = phases + wrap(misfit.imag - phases)
        return cls(spaces, _solved(kinds, misfit.real + 1j * unwrapped))

    @cached_property
    def of_rows(self) -> Array:
        """The complex log of each row's two gains."""
        both = zip(self.spaces, self.unknowns, strict=True)
        log_amplitude, phase = (space.design @ each for space, each in both)
        return log_amplitude + 1j * phase

    def fitted(self, data: Visibilities, model: Array) -> Gains:
        """The best ones for this `model`, by Gauss–Newton steps from these."""
        gains = self
        for _ in range(_MOST_STEPS):
            expected = np.exp(gains.of_rows) * model
            # Where the data are far brighter than the model, the plain steps would overshoot.
            excess = np.maximum(np.abs(data.vis / expected), 1)
            weight = excess * np.abs(expected / data.sigma) ** 2
            kinds = tuple(LinearGains(space, weight) for space in self.spaces)
            wanted = _solved(kinds, gains.of_rows + (data.vis / expected - 1) / excess)
            earlier = gains.of_rows
            steps = zip(gains.unknowns, wanted, strict=True)
            unknowns = (
                np.clip(new, old - _LONGEST_STEP, old + _LONGEST_STEP) for old, new in steps
            )
            gains = Gains(self.spaces, tuple(unknowns))
            if np.abs(gains.of_rows - earlier).max() < _SETTLED:
                break
        return gains


class SelfCalibration:
    """A `Covariance` of the `residual`: white noise, and the gains under their prior.

    Attributes
    ----------
    model, gains
        What it is linear about.
    weight
        Of each half of a row's residual.
    residual
        With the gains left in, so that their prior is centred on 0.
    """

    def __init__(self, data: Visibilities, model: Array, start: Gains) -> None:
        self.data = data
        self.model = _off_nulls(model, data)
        self.gains = start.fitted(data, self.model)
        expected = np.exp(self.gains.of_rows) * self.model
        self.weight = np.abs(expected / data.sigma) ** 2
        self._kinds = tuple(LinearGains(space, self.weight) for space in start.spaces)
        residual = self.gains.of_rows + data.vis / expected - 1

        # Gains fitted to noise line it up with the model, which then seems brighter by this much.
        of_amplitudes, of_phases = self._gain_variances
        excess = np.minimum(1.5 * of_amplitudes, 1) + _rice_mean(of_phases) - 1
        self.residual = halves(residual - excess)
        self.log_det = 4 * float(np.log(data.sigma).sum())
        self.log_det += start.spaces[0].log_det_prior_covariance
        self.log_det += sum(kind.factor.log_det() for kind in self._kinds)

    @property
    def leverage(self) -> Array:
        """How many of each row's two degrees of freedom the gains take."""
        return self.weight * np.sum(self._gain_variances, axis=0)

    @property
    def natural_weight(self) -> Array:
        """That of each calibrated row, in 1/Jy²."""
        return self.weight / np.abs(self.model) ** 2

    @cached_property
    def weighted_residual(self) -> Array:
        """What the gains leave of each calibrated row, in Jy, times its `natural_weight`."""
        return joined(self.misfit(self.residual)[1]) / self.model.conj()

    def columns(self, slopes: Array) -> Array:
        """Changes of the model, as (change, row), made into columns like the `residual`."""
        return halves(slopes / self.model).T

    def equations(self, slopes: Array) -> NormalEquations:
        """Those of a step along these `slopes` of the model, with the gains marginalised."""
        right = (slopes @ self.weighted_residual.conj()).real
        return NormalEquations(self.products(self.columns(slopes)), right)

    def products(self, columns: Array, others: Array | None = None) -> Array:
        """Xᵀ C⁻¹ Y for these `columns` X and the `others` Y, which by default are the same."""
        whole, absorbed = self._whitened(columns)
        other, other_absorbed = (whole, absorbed) if others is None else self._whitened(others)
        return whole.T @ other - absorbed.T @ other_absorbed

    def towards(self, data: Visibilities, model: Array) -> SelfCalibration:
        """About another `model`; or about one on the way to it, if the gains cannot follow so far.

        `data` are the same rows, with any new sigmas.
        """
        allowed = self._white_chi2(data) + _SLACK * len(data)
        allowed = max(allowed, (2 + _SLACK) * len(data))
        for share in _SHARES:
            moved = SelfCalibration(data, self.model + share * (model - self.model), self.gains)
            if moved._white_chi2(data) < allowed:
                break
        return moved

    def misfit(self, residual: Array) -> tuple[float, Array]:
        weighted = self.weigh(residual[:, None])[:, 0]
        return float(residual @ weighted), weighted

    def weigh(self, columns: Array) -> Array:
        """The inverse covariance times each column."""
        weight = self.weight[:, None]
        weighted = np.empty(columns.shape)
        for kind, given, result in zip(
            self._kinds, np.split(columns, 2), np.split(weighted, 2), strict=True
        ):
            unknowns = kind.factor.solve(kind.design_transposed @ (weight * given))
            np.multiply(weight, given - kind.design @ unknowns, out=result)
        return weighted

    def _whitened(self, columns: Array) -> tuple[Array, Array]:
        """The `columns` in sigmas, and the part of them that the gains can take up."""
        absorbed = [
            kind.factor.half_solve(kind.design_transposed @ (self.weight[:, None] * half))
            for kind, half in zip(self._kinds, np.split(columns, 2), strict=True)
        ]
        return np.sqrt(np.tile(self.weight, 2))[:, None] * columns, np.vstack(absorbed)

    def _white_chi2(self, data: Visibilities) -> float:
        expected = np.exp(self.gains.of_rows) * self.model
        return float(np.sum(np.abs((data.vis - expected) / data.sigma) ** 2))

    @cached_property
    def _gain_variances(self) -> list[Array]:
        """Of each row's log amplitude, and of its phase."""
        kinds = zip(self._kinds, self.gains.spaces, strict=True)
        return [kind.factor.covariance(space.rows, space.rows) for kind, space in kinds]


def _rice_mean(variance: Array) -> Array:
    """The mean amplitude of 1 plus complex noise, which is what a fitted phase turns real."""
    variance = np.maximum(variance, 1e-12)
    x = 1 / (4 * variance)
    return np.sqrt(np.pi * variance / 2) * ((1 + 2 * x) * i0e(x) + 2 * x * i1e(x))


def _solved(kinds: tuple[LinearGains, ...], residual: Array) -> tuple[Array, Array]:
    amplitudes, phases = kinds
    return amplitudes.solve(residual.real), phases.solve(residual.imag)


def _off_nulls(model: Array, data: Visibilities) -> Array:
    least = _LEAST_MODEL * max(np.abs(model).max(), data.sigma.min())
    return np.where(np.abs(model) < least, least, model)
