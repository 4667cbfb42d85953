"""The posterior density under the complex visibilities, whose noise is Gaussian at any S/N.

    χ² = Σ |V − g_i g_j* m|² / σ² + the gains' prior

No formula marginalises these gains exactly, and solving for them favours too bright a model where
stations are weak. So they are sampled too. Their coordinates are standard deviations away from a
linear solution that follows the image. That is a shear, which keeps volumes, and it leaves them
nearly independent of the image and of each other.
"""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.posterior.density import Density, Problem, Response

_CLEARANCE = 3.0  # sigmas by which the followed log keeps away from a null of the model


class ComplexDensity(Density):
    """A position is the normals, then the amplitudes, then the phases; `anchor` is an image's."""

    def __init__(self, problem: Problem, anchor: Array, response: Response | None = None) -> None:
        super().__init__(problem, 1.0, response)
        self._kinds = self.terms.gains, self.phases
        self._splits = [self.size, self.size + self.terms.gains.size]
        self.size += sum(kind.size for kind in self._kinds)
        data, model = self.noisy, self.model(anchor)
        self._offset = _CLEARANCE * data.sigma * np.exp(1j * np.angle(model))
        self._anchor = model + self._offset
        amplitude = np.log((np.abs(data.vis) + data.sigma) / (np.abs(model) + data.sigma))
        self._starts = (
            self.terms.gains.solve(amplitude),
            self.best_phases(np.angle(data.vis / model)),
        )
        self._dof = 2 * len(data) - self.amplitudes.flat_count - self.phase_space.flat_count

    def __call__(self, position: Array) -> tuple[float, Array]:
        sky = self.sky(position)
        model = self.response.visibilities(sky)
        chi2, by_model, by_gains = self._misfit(model, self._unknowns(position, model))
        by_normals = [
            kind.factor.half_solve(by) for kind, by in zip(self._kinds, by_gains, strict=True)
        ]
        by_log, by_angle = map(_followed_back, self._kinds, by_normals)
        by_model -= (by_log + 1j * by_angle) / (model + self._offset).conj()
        value, gradient = self.complete(position[: self._splits[0]], sky, chi2, by_model)
        return value, np.concatenate([gradient, *by_normals])

    def extended(self, normals: Array) -> Array:
        return np.pad(normals, (0, self.size - len(normals)))

    def gains(self, position: Array, rng: np.random.Generator) -> Array:
        return self.node_gains(*self._unknowns(position, self.model(position)))

    def reduced_chi2(self, position: Array) -> dict[str, float]:
        """Drawn gains lie a standard deviation off the best ones, so each adds 1 to χ²."""
        model = self.model(position)
        chi2 = self._misfit(model, self._unknowns(position, model))[0]
        return {"vis_marg": (chi2 - self.size + self._splits[0]) / self._dof}

    def _unknowns(self, position: Array, model: Array) -> list[Array]:
        ratio = (model + self._offset) / self._anchor
        changes = np.log(np.abs(ratio)), np.angle(ratio)
        unknowns = []
        for kind, start, change, own in zip(
            self._kinds, self._starts, changes, np.split(position, self._splits)[1:], strict=True
        ):
            followed = kind.factor.half_solve(kind.design_transposed @ (kind.weight * change))
            unknowns.append(start + kind.factor.half_solve_transposed(own - followed))
        return unknowns

    def _misfit(self, model: Array, unknowns: list[Array]) -> tuple[float, Array, list[Array]]:
        """χ², and half its gradient by the model and by the unknowns."""
        amplitudes, phases = self._kinds
        gain = np.exp(amplitudes.design @ unknowns[0] + 1j * (phases.design @ unknowns[1]))
        expected = gain * model
        residual = expected - self.noisy.vis
        weighted = residual / self.noisy.sigma**2
        chi2, by_log = np.vdot(residual, weighted).real, weighted * expected.conj()
        by_gains = []
        for kind, values, pull in zip(
            self._kinds, unknowns, (by_log.real, by_log.imag), strict=True
        ):
            innovation = kind.whitening @ values
            chi2 += innovation @ innovation
            by_gains.append(kind.design_transposed @ pull + kind.whitening_transposed @ innovation)
        return float(chi2), weighted * gain.conj(), by_gains


def density_of(problem: Problem, anchor: Array, response: Response | None = None) -> Density:
    if problem.method == "vis_marg":
        return ComplexDensity(problem, anchor, response)
    return Density(problem, 1.0, response)


def _followed_back(kind: LinearGains, gradient: Array) -> Array:
    return kind.weight * (kind.design @ kind.factor.half_solve_transposed(gradient))
