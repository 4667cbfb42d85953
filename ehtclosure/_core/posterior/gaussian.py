"""The likelihoods of phases and log amplitudes, whose gains are marginalised exactly."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ehtclosure._core.arrays import Array, wrap
from ehtclosure._core.data.power import NonFiniteModelError, debiased_power
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.gains.space import best_phases, linear_phase_space
from ehtclosure._core.likelihoods import kernels
from ehtclosure._core.likelihoods.amplitude import CorrelatedAmplitudeLikelihood
from ehtclosure._core.likelihoods.phase import PhaseLikelihood
from ehtclosure._core.likelihoods.terms import term_names

_LEAST_INFORMATION = 1.0  # on the log of the flux scale; less does not fix it to a factor of e


class Marginal:
    """`PhaseLikelihood` times that of the log amplitudes, under the model of the gains."""

    method = "marginal"
    size = 0

    @staticmethod
    def assumed(gains: GainModel) -> GainModel:
        """What this likelihood takes from a model of the gains."""
        return gains

    def __init__(self, data: Visibilities, gains: GainModel) -> None:
        self.data = data
        self._given = gains
        self._gains = self.assumed(gains)
        self._weight = debiased_power(data.snr**2)
        self.amplitudes = self._gains.amplitudes(data)
        self.phases = linear_phase_space(data, self._gains.phase)
        self.phase_term = PhaseLikelihood(data, data.snr**-2, self._gains.phase)
        self.amplitude_term = CorrelatedAmplitudeLikelihood(data, 1 / self._weight, self.amplitudes)
        self.phase_gains = LinearGains(self.phases, self._weight)
        self.phases_are_unknown = bool(np.isinf(self._gains.phase).all())

        self.log_det = self.phase_term.loops.log_det_covariance
        self.log_det += self.amplitude_term.covariance.log_det

    def __call__(self, model: Array, own: Array) -> tuple[float, Array, Array]:
        try:
            power, reciprocal = kernels.model_power(model)
        except NonFiniteModelError:  # a diverging trajectory, which the sampler will reject
            return np.inf, np.zeros_like(model), own
        of_phases, by_angle = self.phase_term.misfit(model)
        of_amplitudes, by_log = self.amplitude_term.misfit(0.5 * np.log(power))
        chi2 = of_phases + of_amplitudes
        return 0.5 * chi2, kernels.by_model(model, reciprocal, by_log, by_angle, 1.0), own

    def curvature_probes(self, model: Array, count: int, rng: np.random.Generator) -> Array:
        by_log = self.amplitude_term.gains.scatter(count, rng)[1]
        by_log = by_log + 1j * self.phase_gains.scatter(count, rng)[1]
        # Near a null of the model the log is steeper than it will be for most of a chain's time.
        return by_log.T * (model / np.maximum(np.abs(model), 0.5 * np.abs(self.data.vis)) ** 2)

    def linearised(self, model: Array) -> tuple[Array, Array]:
        """Residuals that are nearly linear in the log gains, and their weights times σ²."""
        misfit = np.log(self.data.vis / model)
        phases = self.phase_gains.design @ self.best_phases(misfit.imag)
        unwrapped = phases + wrap(misfit.imag - phases)
        return misfit.real + 1j * unwrapped, np.abs(self.data.vis) ** 2

    def reduced_chi2(self, model: Array, own: Array) -> dict[str, float]:
        names = term_names(self.method, self.phases_are_unknown)
        of_phases = self.phase_term.misfit(model)[0]  # with no rims, as in the sampled density
        chi2 = of_phases, self.amplitude_term.chi2(model)
        dof = self.phase_term.dof, self.amplitude_term.dof
        return {name: x / n for name, x, n in zip(names, chi2, dof, strict=True) if n}

    def draw_gains(self, model: Array, own: Array, rng: np.random.Generator) -> Array:
        misfit = np.log(self.data.vis / model)
        amplitudes = self._calibrating[0]
        log_amplitude = amplitudes.solve(misfit.real) + amplitudes.scatter(1, rng)[0][:, 0]
        phase = self.best_phases(misfit.imag) + self.phase_gains.scatter(1, rng)[0][:, 0]
        return self.node_gains(log_amplitude, phase)

    def unwound(self, own: Array) -> Array:
        return own

    def best_scale(self, model: Array) -> float:
        """The factor on `model` that fits best, with the gains marginalised under their prior."""
        logs = np.log(np.abs(model))
        # χ² is a parabola in the log of the factor, so three values give its lowest point.
        below, here, above = (self.amplitude_term.misfit(logs + step)[0] for step in (-1, 0, 1))
        information = (below + above) / 2 - here
        if information < _LEAST_INFORMATION:  # unknown gains take up any factor
            return 1.0
        return float(np.exp((below - above) / 4 / information))

    def best_phases(self, misfit: Array) -> Array:
        """The phase unknowns that fit each row's `misfit`, however that wraps."""
        return best_phases(self.phases, self.phase_term.loops, misfit)

    def node_gains(self, log_amplitude: Array, phase: Array) -> Array:
        """From the unknowns to the complex log gain of each station and time stamp."""
        phases = self.phases.nodes.matrix(self.phases.size)
        return self._calibrating[1] @ log_amplitude + 1j * (phases @ phase)

    @cached_property
    def _calibrating(self) -> tuple[LinearGains, Array]:
        """Under closures too, gains are reported with their prior, which ties down lone pairs."""
        space = self._given.amplitudes(self.data)
        return LinearGains(space, self._weight), space.nodes_of(self.phases.graph).matrix(
            space.size
        )


class Closure(Marginal):
    """Closure phases and amplitudes with their covariance: the same, with all gains unknown."""

    method = "closure"

    @staticmethod
    def assumed(gains: GainModel) -> GainModel:
        unknown = np.full_like(gains.phase, np.inf)
        return GainModel(np.array([unknown, *np.zeros((2, len(unknown)))]), unknown, None)
