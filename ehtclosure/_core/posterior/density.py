"""The posterior density of an image, with the gains marginalised.

    V = FT(I) + E on baselines that see the whole field as a point

Closure phases fix no position. A narrow prior on it, the pin, keeps draws from wandering. Any image
can meet the pin by moving, so it favours no shape.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.power import debiased_power
from ehtclosure._core.data.sites import unresolving
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.errors import StationErrors
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.gains.space import GainSpace, linear_phase_space
from ehtclosure._core.likelihoods.fused import FusedTerms
from ehtclosure._core.likelihoods.terms import term_names
from ehtclosure._core.sky.mesh import Mesh
from ehtclosure._core.sky.mesh_transform import MeshTransform
from ehtclosure._core.sky.model import Sky, SkyModel, SkyPrior
from ehtclosure._core.sky.position import Centroid, Registration

_PIN_WIDTH = 0.01  # beams
_NO_FORCE = np.zeros(2)
_TOTAL_WIDTH = 0.1  # of the log


@dataclass(frozen=True, eq=False)
class Problem:
    """All that defines a posterior.

    Attributes
    ----------
    phase_widths
        Of each station's phase prior.
    total_flux
        What F + E is held near. Closures need it, because they fix no scale.
    template
        A rough image, for the position to refer to. Without one, the centroid is pinned.
    """

    data: Visibilities
    mesh: Mesh
    prior: SkyPrior
    errors: StationErrors
    phase_widths: Array
    method: str
    total_flux: float
    template: Array | None = None

    @property
    def pinned(self) -> bool:
        return needs_pin(self.method, self.phase_widths)


def needs_pin(method: str, phase_widths: Array) -> bool:
    """Whether the data leave the position open."""
    return method == "closure" or bool(np.isfinite(phase_widths).sum() < 2)


class Response:
    """From the normals to model visibilities, and back."""

    def __init__(self, problem: Problem, real: type = np.float32) -> None:
        data, self.sky = problem.data, SkyModel(problem.mesh, problem.prior)
        self.transform = MeshTransform(problem.mesh, data.u, data.v, real)
        axes, template = (self.sky.north, self.sky.east), problem.template
        self.position = (
            Centroid(*axes, problem.prior.lobes)
            if template is None
            else Registration(*axes, template)
        )
        self.short = unresolving(data, problem.mesh.grid.fov).astype(complex)

    def visibilities(self, sky: Sky) -> Array:
        model = self.transform.forward(sky.share, sky.scalars[0])
        model += sky.scalars[1] * self.short
        return model

    def pull_back(
        self, sky: Sky, by_model: Array, by_total: float, stiffness: float, force: Array
    ) -> tuple[Array, float]:
        """The gradient by the normals, the pin's pull included, and its squared distance."""
        flux, extended = sky.scalars[:2].tolist()
        by_share = self.transform.adjoint(by_model, flux)
        by_flux = np.vdot(by_share, sky.share) + by_total * flux
        by_extended = ((by_model @ self.short).real + by_total) * extended
        distance = self.position.add_gradient(sky.share, by_share, stiffness, force)
        return sky.pull_back(by_share, by_flux, by_extended), distance


class Density:
    """Minus the log density of the normals, under the Gaussian terms.

    `softness` multiplies the noise and the pin's width, to let a search move freely.
    """

    def __init__(
        self, problem: Problem, softness: float = 1.0, response: Response | None = None
    ) -> None:
        self.problem, self.response = problem, response or Response(problem)
        self.size = self.response.sky.size
        self.noisy = data = problem.errors.with_noise(problem.data)
        errors, self.phase_widths = problem.errors, problem.phase_widths
        if problem.method == "closure":
            errors = replace(errors, given=GainPrior())
            self.phase_widths = np.full(len(data.stations), np.inf)
        self.amplitudes = errors.space(data)
        self.variance = softness**2 / debiased_power(data.snr**2)
        self.terms = FusedTerms(
            data, (softness / data.snr) ** 2, self.phase_widths, self.variance, self.amplitudes
        )
        self.phase_space = linear_phase_space(data, self.phase_widths)
        self._pin = problem.pinned / (softness * _PIN_WIDTH)

    def __call__(self, normals: Array) -> tuple[float, Array]:
        sky = self.response.sky(normals)
        phase, amplitude, by_model = self.terms(self.response.visibilities(sky))
        return self.complete(normals, sky, phase + amplitude, by_model)

    def complete(
        self, normals: Array, sky: Sky, chi2: float, by_model: Array
    ) -> tuple[float, Array]:
        """Add the priors to the data's χ² and to half its gradient by the model."""
        by_total, stiffness = 0.0, self._pin**2
        if self.problem.method == "closure":
            total = sky.scalars[0] + sky.scalars[1]
            excess = np.log(total / self.problem.total_flux) / _TOTAL_WIDTH
            chi2, by_total = chi2 + excess**2, excess / (_TOTAL_WIDTH * total)
        gradient, distance = self.response.pull_back(sky, by_model, by_total, stiffness, _NO_FORCE)
        gradient += normals
        return 0.5 * (chi2 + stiffness * distance + normals @ normals), gradient

    def sky(self, position: Array) -> Sky:
        return self.response.sky(position[: self.response.sky.size])

    def model(self, position: Array) -> Array:
        return self.response.visibilities(self.sky(position))

    def reduced_chi2(self, position: Array) -> dict[str, float]:
        names = term_names(self.problem.method, bool(np.isinf(self.phase_widths).all()))
        values = zip(names, self.terms(self.model(position))[:2], self.terms.dof, strict=True)
        return {name: chi2 / dof for name, chi2, dof in values if dof}

    def random_pulls(self, position: Array, count: int, rng: np.random.Generator) -> Array:
        """Vectors whose covariance is the Gauss–Newton curvature that the data add here."""
        sky = self.sky(position)
        model = self.response.visibilities(sky)
        # Near a null of the model the log is steeper than it will be for most of a chain's time.
        per_log = model / np.maximum(np.abs(model), 0.5 * np.abs(self.noisy.vis)) ** 2
        by_logs = self.terms.gains.scatter(count, rng)[1] + 1j * self.phases.scatter(count, rng)[1]
        per_total = (self.problem.method == "closure") / (_TOTAL_WIDTH * sky.scalars[:2].sum())
        pulls = np.zeros((count, self.size), np.float32)
        for pull, by_log, extra in zip(pulls, by_logs.T, rng.normal(size=(count, 3)), strict=True):
            by_total, force = per_total * extra[0], self._pin * extra[1:]
            gradient = self.response.pull_back(sky, by_log * per_log, by_total, 0.0, force)[0]
            pull[: len(gradient)] = gradient
        return pulls

    def extended(self, normals: Array) -> Array:
        """A position with this image. Subclasses have further coordinates."""
        return normals

    def gains(self, position: Array, rng: np.random.Generator) -> Array:
        """A draw of each station's log gain at each time stamp, given the image."""
        misfit = np.log(self.noisy.vis / self.model(position))
        amplitudes = self._calibrating_gains
        log_amplitude = amplitudes.solve(misfit.real) + amplitudes.scatter(1, rng)[0][:, 0]
        phase = self.best_phases(misfit.imag) + self.phases.scatter(1, rng)[0][:, 0]
        return self.node_gains(log_amplitude, phase)

    def best_phases(self, misfit: Array) -> Array:
        space, loops = self.phase_space, self.terms.loops
        phase = loops.gains(misfit, np.sin(loops.close(misfit)))
        phase -= np.append(phase[space.anchors], 0.0)[space.gauge.part]
        return phase[space.nodes.columns[:, 0] >= 0]

    def node_gains(self, log_amplitude: Array, phase: Array) -> Array:
        amplitudes, phases = self._node_matrices
        return amplitudes @ log_amplitude + 1j * (phases @ phase)

    @cached_property
    def phases(self) -> LinearGains:
        return LinearGains(self.phase_space, 1 / self.variance)

    @cached_property
    def _calibrating_space(self) -> GainSpace:
        """Under closures too, gains are reported with their prior, which ties down lone pairs."""
        return self.problem.errors.space(self.noisy)

    @cached_property
    def _calibrating_gains(self) -> LinearGains:
        return LinearGains(self._calibrating_space, 1 / self.variance)

    @cached_property
    def _node_matrices(self) -> tuple[Any, Any]:
        amplitudes, phases = self._calibrating_space, self.phase_space
        return amplitudes.nodes_of(phases.graph).matrix(amplitudes.size), phases.nodes.matrix(
            phases.size
        )
