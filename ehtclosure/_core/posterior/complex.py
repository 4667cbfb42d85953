"""The likelihood of the complex visibilities, whose noise is Gaussian at any S/N.

    χ² = Σ |V − g_i g_j* m|² / σ² + the gains' prior

No formula marginalises these gains exactly, and solving for them favours too bright a model m where
stations are weak. So they are sampled too. The gains that fit best depend strongly on m, which
would make a narrow, curved posterior. Their parameters therefore count standard deviations from a
linear solution that follows m. That is a shear, which keeps volumes and so needs no Jacobian.
"""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.gains.space import phase_unknowns
from ehtclosure._core.parameters import Blocks
from ehtclosure._core.posterior.gaussian import Marginal
from ehtclosure._core.posterior.phase_reference import PhaseReference

# In sigmas. A weaker row's model may pass through 0, where its log has no slope to follow. There
# the gains follow a tangent to the log, taken about as far out.
_CLEARANCE = 4.0


class Complex:
    """The likelihood of the complex visibilities, with sampled gains.

    `anchor` is a model near the posterior, about which the linear solution is made.
    """

    def __init__(self, data: Visibilities, gains: GainModel, anchor: Array) -> None:
        self._data = data
        self._gaussian = gaussian = Marginal(data, gains)
        self.curvature_probes = gaussian.curvature_probes
        self._kinds = amplitudes, phases = gaussian.amplitude_term.gains, gaussian.phase_gains

        self._weight = 1 / data.sigma**2
        self.log_det = 4 * float(np.log(data.sigma).sum())
        self.log_det += gaussian.amplitudes.log_det_prior_covariance
        self.log_det += amplitudes.factor.log_det() + phases.factor.log_det()

        self._blocks = Blocks(amplitudes=amplitudes.size, phases=phases.size)
        self.size = self._blocks.size
        self._is_strong = data.snr >= _CLEARANCE
        self._reference = PhaseReference(gaussian, anchor, self._is_strong)
        self._anchor = anchor
        is_short = np.abs(anchor) < _CLEARANCE * data.sigma
        self._unit = np.where(
            is_short, _CLEARANCE * data.sigma * np.exp(1j * np.angle(anchor)), anchor
        )
        self._starts = self._amplitudes(anchor), gaussian.best_phases(np.angle(data.vis / anchor))
        self._dof = 2 * len(data) - gaussian.amplitudes.flat_count - gaussian.phases.flat_count

    def __call__(self, model: Array, own: Array) -> tuple[float, Array, Array]:
        factors = self._reference.factors(model)
        referred = factors * model
        chi2, by_referred, by_gains = self._misfit(referred, self._unknowns(referred, own))
        by_own = [
            kind.factor.half_solve(by) for kind, by in zip(self._kinds, by_gains, strict=True)
        ]
        by_log, by_angle = (
            kind.weight * (kind.design @ kind.factor.half_solve_transposed(by))
            for kind, by in zip(self._kinds, by_own, strict=True)
        )
        by_referred -= (by_log + 1j * by_angle) / np.where(
            self._is_strong, referred, self._unit
        ).conj()
        by_model = self._reference.pull_back(model, factors, by_referred)
        return 0.5 * (chi2 - own @ own), by_model, np.concatenate(by_own) - own

    def linearised(self, model: Array, phases: Array) -> tuple[Array, Array]:
        """As in `Marginal`, but given the `phases` of `gains`."""
        unknowns = [self._amplitudes(model), phase_unknowns(self._gaussian.phases, phases)]
        log_gain = self._log_gain(unknowns)
        expected = np.exp(log_gain) * model
        return log_gain.real + self._data.vis / expected - 1, np.abs(expected) ** 2

    def nonlinearity(self, model: Array, amplitudes: Array, phases: Array) -> Array:
        """What `linearised` leaves out of each row's squared residual, at these `gains`."""
        residual, power = self.linearised(model, phases)
        log_gain = self._log_gain([amplitudes, phase_unknowns(self._gaussian.phases, phases)])
        exact = np.abs(self._data.vis - np.exp(log_gain) * model) ** 2
        return exact - power * np.abs(residual - log_gain.real) ** 2

    def reduced_chi2(self, model: Array, own: Array) -> dict[str, float]:
        """Drawn gains lie a standard deviation off the best ones, so each adds 1 to χ²."""
        chi2 = self._misfit(model, self._calibrating(model, own))[0]
        return {"vis_marg": (chi2 - self.size) / self._dof}

    def draw_gains(self, model: Array, own: Array, rng: np.random.Generator) -> Array:
        return self._gaussian.node_gains(*self._calibrating(model, own))

    def unwound(self, own: Array) -> Array:
        phases = self._kinds[1]
        block = self._blocks["phases"]
        turns = self._reference.whole_turns(phases.factor.half_solve_transposed(own[block]))
        unwound = own.copy()
        unwound[block] -= _whitened(phases, phases.design @ turns)
        return unwound

    def gains(self, model: Array, own: Array) -> tuple[Array, Array]:
        """The amplitudes' unknowns, and the phase of each station at each time stamp.

        The phases' unknowns would not serve: their reference station changes with the noise.
        """
        amplitudes, phases = self._calibrating(model, own)
        space = self._gaussian.phases
        return amplitudes, space.nodes.matrix(space.size) @ phases

    def own_for(self, model: Array, amplitudes: Array, phases: Array) -> Array:
        """The inverse of `gains`."""
        unknowns = amplitudes, phase_unknowns(self._gaussian.phases, phases)
        origins = self._calibrating(model, np.zeros(self.size))
        parts = []
        for kind, values, origin in zip(self._kinds, unknowns, origins, strict=True):
            change = values - origin
            of_prior = kind.whitening_transposed @ (kind.whitening @ change)
            parts.append(_whitened(kind, kind.design @ change) + kind.factor.half_solve(of_prior))
        return self.unwound(np.concatenate(parts))

    def _calibrating(self, model: Array, own: Array) -> list[Array]:
        """The unknowns that calibrate a `model` which has not been referred to the anchor."""
        factors = self._reference.factors(model)
        amplitudes, phases = self._unknowns(factors * model, own)
        return [amplitudes, phases + self._gaussian.best_phases(np.angle(factors))]

    def _unknowns(self, model: Array, own: Array) -> list[Array]:
        """The log amplitudes and the phases."""
        ratio = model / self._anchor
        tangent = (model - self._anchor) / self._unit
        changes = (
            np.where(self._is_strong, np.log(np.abs(ratio)), tangent.real),
            np.where(self._is_strong, np.angle(ratio), tangent.imag),
        )
        unknowns = []
        for kind, start, change, block in zip(
            self._kinds, self._starts, changes, self._blocks.values(), strict=True
        ):
            followed = _whitened(kind, change)
            unknowns.append(start + kind.factor.half_solve_transposed(own[block] - followed))
        return unknowns

    def _amplitudes(self, model: Array) -> Array:
        """Nearly the best log amplitudes. Adding the noise keeps a weak row's log in bounds."""
        data = self._data
        misfit = np.log((np.abs(data.vis) + data.sigma) / (np.abs(model) + data.sigma))
        return self._kinds[0].solve(misfit)

    def _log_gain(self, unknowns: list[Array]) -> Array:
        amplitudes, phases = self._kinds
        return amplitudes.design @ unknowns[0] + 1j * (phases.design @ unknowns[1])

    def _misfit(self, model: Array, unknowns: list[Array]) -> tuple[float, Array, list[Array]]:
        """χ², and half its gradient by the model and by the unknowns."""
        gain = np.exp(self._log_gain(unknowns))
        expected = gain * model
        residual = expected - self._data.vis
        weighted = self._weight * residual
        chi2 = residual.view(float) @ weighted.view(float)
        by_log = weighted * expected.conj()
        by_gains = []
        for kind, values, slope in zip(
            self._kinds, unknowns, (by_log.real, by_log.imag), strict=True
        ):
            innovation = kind.whitening @ values
            chi2 += innovation @ innovation
            by_gains.append(kind.design_transposed @ slope + kind.whitening_transposed @ innovation)
        return float(chi2), weighted * gain.conj(), by_gains


def _whitened(gains: LinearGains, change: Array) -> Array:
    """The gains that best fit a `change` of each row, in standard deviations."""
    return gains.factor.half_solve(gains.design_transposed @ (gains.weight * change))
