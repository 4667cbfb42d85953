"""Linear errors marginalised together with the gains, in log amplitudes and closure phases."""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.covariance import Covariance, LinearErrors, Marginalised
from ehtclosure._core.gains.loops import Loops


class ClosureErrors:
    """The residuals are the rows' log amplitudes, and then the sines of the loops' phases.

    The sine keeps the likelihood periodic in each phase, as it is in `PhaseLikelihood`.
    """

    def __init__(
        self, measured: Array, errors: LinearErrors, amplitudes: Covariance, loops: Loops
    ) -> None:
        self._measured = measured
        self._design = errors.design
        self._loops = loops
        around_loops = np.column_stack([loops.close(column) for column in errors.design.imag.T])
        design = np.vstack([errors.design.real, around_loops])
        base = _AmplitudesAndLoops(amplitudes, loops)
        self._covariance = Marginalised.of(base, design, errors.precision)
        self.log_det = self._covariance.log_det

    def saving(self, model: Array) -> tuple[float, Array]:
        """How far the errors lower χ², and what they add to its half gradient.

        That gradient is by the log amplitude in its real part, and by the phase in its imaginary.
        """
        residual, closures = self._residual(model)
        explained = self._covariance.explained(residual)
        return float(residual @ explained), self._on_rows(explained, np.cos(closures))

    def factors(self, model: Array, rng: np.random.Generator | None = None) -> Array:
        """What the errors multiply each row by: at their best, or with `rng` in a draw."""
        unknowns = self._covariance.unknowns(self._residual(model)[0], rng)
        return np.exp(self._design @ unknowns)

    def softened(self, probes: Array, rng: np.random.Generator) -> Array:
        """Columns of curvature probes by the log of the model, less what the errors take up."""
        unknowns = self._covariance.absorbed((self._design.conj().T @ probes).real, rng)
        taken = self._covariance.weighted_design @ unknowns
        return probes - np.column_stack([self._on_rows(column) for column in taken.T])

    def _residual(self, model: Array) -> tuple[Array, Array]:
        misfit = np.log(self._measured / model)
        closures = self._loops.close(misfit.imag)
        return np.r_[misfit.real, np.sin(closures)], closures

    def _on_rows(self, values: Array, slopes: Array | float = 1.0) -> Array:
        of_amplitudes, of_loops = np.split(values, [len(self._measured)])
        return of_amplitudes + 1j * self._loops.spread(slopes * of_loops)


class _AmplitudesAndLoops:
    """Two independent covariances, as one."""

    def __init__(self, amplitudes: Covariance, loops: Loops) -> None:
        self._amplitudes = amplitudes
        self._loops = loops
        self.log_det = amplitudes.log_det + loops.log_det_covariance

    def misfit(self, residual: Array) -> tuple[float, Array]:
        of_amplitudes, of_loops = np.split(residual, [self._loops.baseline_count])
        weighted = np.r_[self._amplitudes.misfit(of_amplitudes)[1], self._loops.weigh(of_loops)]
        return float(residual @ weighted), weighted
