"""Complex gains that best fit the complex visibilities under a prior.

The cost is Σ |V − g_i g_j* m|² / σ², plus the Gaussian prior of the log amplitudes, plus
2 (1 − cos θ) / width² for each phase with a finite prior. Every solve starts afresh from the
linear covariant solution, so its result depends on the model alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.power import floored_power
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import PHASE
from ehtclosure._core.gains.linear import LinearGains
from ehtclosure._core.gains.loops import Loops
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.gains.newton import RowCosts, Rows, Unknowns, alternate, minimise
from ehtclosure._core.gains.normal_equations import Cholesky, Design
from ehtclosure._core.gains.prior import GainPrior, couples_times, station_widths
from ehtclosure._core.gains.space import best_phases, phase_space

# The start ignores amplitude misfit beyond this, so that a model's null cannot throw it far off.
_LARGEST_START_MISFIT = 3.0


@dataclass(frozen=True, eq=False)
class GainSolution:
    """The unknowns of the amplitude and phase spaces at the minimum, and the fit there."""

    amplitude: Array
    phase: Array
    fit: RowCosts
    chi2: float
    converged: Array  # for each solution interval


class GainSolver:
    """Solves for the gains of fixed data, given any model.

    Parameters
    ----------
    interval
        The solution interval of each row, numbered from 0 by band and time.
    reference
        The station whose phase is zero wherever it is present and phases are free. Elsewhere,
        and by default, it is the station with the highest total S/N.
    """

    def __init__(
        self,
        data: Visibilities,
        prior: GainPrior,
        interval: Array | None = None,
        reference: int | None = None,
    ) -> None:
        self.data = data
        self.interval = data.stamp if interval is None else interval
        self.widths = station_widths(prior, data)
        weight = np.maximum(data.snr**2, 1e-6)
        preference = np.bincount(data.first, weight, len(data.stations))
        preference += np.bincount(data.second, weight, len(data.stations))
        if reference is not None:
            preference[reference] = np.inf
        self.amplitudes = GainModel.of(prior, data).amplitudes(data, self.interval)
        self.phases = phase_space(data, self.widths["phase"], self.interval, preference)
        self.dof = 2 * len(data) - self.amplitudes.flat_count - self.phases.size

        self._linear_amplitudes = LinearGains(self.amplitudes, weight)
        self._phase_loops = Loops(self.phases.graph, PHASE, weight, self.widths["phase"])
        self._log_snr = 0.5 * np.log(weight)
        self._measured_phase = np.angle(data.vis)

        # A phase prior acts as one more baseline, of S/N 1 / width, to a perfect reference.
        node_width = self.widths["phase"][self.phases.graph.station]
        with_prior = np.flatnonzero((node_width > 0) & np.isfinite(node_width))
        self.phase_prior_snr = 1 / node_width[with_prior]
        self.dof += len(with_prior)
        self._snr = np.concatenate([data.snr, self.phase_prior_snr])
        self._amplitude_rows = _stack(self.amplitudes.rows, np.full((len(with_prior), 1), -1))
        self._phase_rows = _stack(self.phases.rows, self.phases.nodes.columns[with_prior])
        self._row_interval = np.concatenate([self.interval, self.phases.graph.group[with_prior]])
        self._free_phase = self.phases.nodes.columns[:, 0] >= 0
        self._coupled = couples_times(prior, data)
        self._joint = None if self._coupled else self._joint_unknowns()

    def solve(self, model: Array) -> GainSolution:
        power = floored_power(model)[0]
        log_model_snr = 0.5 * np.log(power) - np.log(self.data.sigma)
        misfit = self._measured_phase - np.arctan2(model.imag, model.real)
        rows = Rows(
            self._snr,
            np.concatenate([log_model_snr, np.log(self.phase_prior_snr)]),
            np.concatenate([misfit, np.zeros(len(self.phase_prior_snr))]),
        )
        amplitude, phase = self._start(self._log_snr - log_model_snr, misfit)
        if self._joint is None:
            (amplitude, phase), fit, converged = alternate(self.separate, rows, [amplitude, phase])
        else:
            unknowns, place = self._joint
            start = np.empty(len(place))
            start[place] = np.concatenate([amplitude, phase])
            solution, fit, converged = minimise(unknowns, rows, start)
            amplitude, phase = np.split(solution[place], [self.amplitudes.size])
        innovation = self._linear_amplitudes.whitening @ amplitude
        chi2 = float(fit.cost.sum() + innovation @ innovation)
        return GainSolution(amplitude, phase, fit, chi2, converged)

    def baseline_gains(self, solution: GainSolution) -> Array:
        """g_i g_j* for each row."""
        amplitude = self.separate[0].shifts(solution.amplitude)[0]
        phase = self.separate[1].shifts(solution.phase)[1]
        return np.exp(amplitude + 1j * phase)[: len(self.data)]

    def curvature(self, solution: GainSolution) -> tuple[Cholesky, Cholesky]:
        """The factored Hessians of χ²/2 in the log amplitudes and in the phases.

        Their cross terms vanish on average and are left out.
        """
        amplitudes, phases = self.separate
        return amplitudes.factor(solution.fit), phases.factor(solution.fit, bounded=True)

    @cached_property
    def separate(self) -> tuple[Unknowns, Unknowns]:
        """The amplitudes alone and the phases alone."""
        space, together = self.amplitudes, int(not self._coupled)
        amplitudes = Unknowns(
            self._amplitude_rows,
            None,
            space.prior,
            row_block=self._row_interval * together,
            block=self._amplitude_interval() if together else np.zeros(space.size, np.intp),
            border=space.border,
        )
        phases = Unknowns(
            None,
            self._phase_rows,
            self.phases.prior,
            self._row_interval,
            self._phase_interval(),
        )
        return amplitudes, phases

    def _amplitude_interval(self) -> Array:
        return self.amplitudes.graph.group[self.amplitudes.nodes.columns[:, 0] >= 0]

    def _phase_interval(self) -> Array:
        return self.phases.graph.group[self._free_phase]

    def _joint_unknowns(self) -> tuple[Unknowns, Array]:
        """Both kinds, sorted by interval, and where each amplitude and phase went."""
        block = np.concatenate([self._amplitude_interval(), self._phase_interval()])
        order = np.argsort(block, kind="stable")
        place = np.argsort(order)
        amplitude_place, phase_place = np.split(place, [self.amplitudes.size])
        unknowns = Unknowns(
            self._amplitude_rows.renumber(amplitude_place),
            self._phase_rows.renumber(phase_place),
            self.amplitudes.prior.renumber(amplitude_place),
            self._row_interval,
            block[order],
        )
        return unknowns, place

    def _start(self, amplitude_misfit: Array, phase_misfit: Array) -> tuple[Array, Array]:
        typical = np.median(amplitude_misfit)
        clipped = np.clip(
            amplitude_misfit, typical - _LARGEST_START_MISFIT, typical + _LARGEST_START_MISFIT
        )
        phase = best_phases(self.phases, self._phase_loops, phase_misfit)
        return self._linear_amplitudes.solve(clipped), phase


def _stack(design: Design, single_columns: Array) -> Design:
    """`design` followed by rows that each read at most one unknown."""
    columns = np.full((len(single_columns), design.columns.shape[1]), -1)
    columns[:, :1] = single_columns
    values = np.vstack([design.values, np.ones(columns.shape)])
    return Design(np.vstack([design.columns, columns]), values)
