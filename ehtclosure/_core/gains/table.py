"""A gain solution as users read it: one row for each station and interval, with errors."""

from __future__ import annotations

import statistics

import numpy as np
import pandas as pd
from scipy import sparse

from ehtclosure._core.arrays import Array, mean_per_label, ranges, value_per_label, wrap
from ehtclosure._core.data.calibrated import Calibrated
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.gains.prior import UNCALIBRATED, GainPrior
from ehtclosure._core.gains.solver import GainSolution, GainSolver
from ehtclosure._core.gains.space import GainSpace

_WEAK = 1.0  # an error of an e-fold or a radian
# A free gain fitted to noise alone reaches S/N 3 or 4. Fringe fitting draws the line here too.
_DETECTION_SNR = 5.0
_MOST_EXCESS_NOISE = 9.0  # in χ²/dof; beyond it the model is wrong, not the weights


def tabulate(solver: GainSolver, solution: GainSolution) -> tuple[pd.DataFrame, sparse.csr_array]:
    """The gains, and the covariance of their log amplitudes followed by their phases.

    Rows are the nodes of ``solver.phases.graph``. The covariance holds the pairs of gains that
    share a solution interval.
    """
    data, phases, amplitudes = solver.data, solver.phases, solver.amplitudes
    graph = phases.graph
    log_amplitude, degenerate = _log_amplitudes(solver, solution)
    phase = phases.nodes.matrix(phases.size) @ solution.phase

    per_group = np.bincount(graph.group)
    left = np.repeat(np.arange(graph.size), per_group[graph.group])
    right = ranges((np.cumsum(per_group) - per_group)[graph.group], per_group[graph.group])
    amplitude_pairs, phase_pairs = (
        factor.covariance(nodes.take(left), nodes.take(right))
        for factor, nodes in zip(
            solver.curvature(solution), (amplitudes.nodes_of(graph), phases.nodes), strict=True
        )
    )
    own = left == right
    amplitude_pairs[degenerate[left] | degenerate[right]] = 0.0
    amplitude_pairs[own & degenerate[left]] = np.inf
    places = np.r_[left, left + graph.size], np.r_[right, right + graph.size]
    covariance = sparse.csr_array((np.r_[amplitude_pairs, phase_pairs], places))

    log_error, phase_error = np.sqrt(amplitude_pairs[own]), np.sqrt(phase_pairs[own])
    fixed = sum(solver.widths.values()) == 0
    conditions = {
        "fixed": np.asarray(fixed)[graph.station],
        "degenerate": degenerate,
        "unconverged": ~solution.converged[graph.group],
        "weak": weak_gains(log_error, phase_error, _detected_power(solver, solution), graph),
    }
    time = mean_per_label(solver.interval, data.time)
    logs, errors = log_amplitude + 1j * phase, (log_error, phase_error)
    table = gain_columns(data, phases, time, logs, errors, conditions)
    return table, covariance


def gain_columns(
    data: Visibilities,
    phases: GainSpace,
    time: Array,
    log_gains: Array,
    errors: tuple[Array, Array],
    conditions: dict[str, Array],
) -> pd.DataFrame:
    """A row for each node of the `phases`, whose groups have this `time`.

    The `errors` are those of the log amplitudes and of the phases. The first of the `conditions`
    that a gain meets is its status.
    """
    graph = phases.graph
    names = np.array(data.stations, dtype=object)[graph.station]
    amplitude = np.exp(log_gains.real)
    columns = {
        "time": time[graph.group],
        "station": names,
        "amp": amplitude,
        "phase": wrap(log_gains.imag),
        "amp_err": amplitude * errors[0],
        "phase_err": errors[1],
        "reference": np.append(names[phases.anchors], "")[phases.gauge.part],
        "status": np.select(list(conditions.values()), list(conditions), "ok"),
    }
    return pd.DataFrame(columns)


def node_gains(solver: GainSolver, solution: GainSolution) -> Array:
    """The complex gain of each node of ``solver.phases.graph``."""
    phase = solver.phases.nodes.matrix(solver.phases.size) @ solution.phase
    return np.exp(_log_amplitudes(solver, solution)[0] + 1j * phase)


def self_calibrated(data: Visibilities, prior: GainPrior | None, models: Array) -> Calibrated:
    """`data` with the gains divided out that best fit the mean of `models`."""
    solver = GainSolver(data, prior or GainPrior(UNCALIBRATED))
    gains = node_gains(solver, solver.solve(models.mean(axis=0)))
    return Calibrated.of(data, solver.phases.graph.factors(np.log(gains))[None], models)


def weak_gains(log_error: Array, phase_error: Array, power: Array, graph: GainGraph) -> Array:
    """Which gains are too uncertain to use, or were fitted to noise.

    `power` is how far the calibrated model lowers each row's χ², against no source at all.
    """
    summed = sum(np.bincount(end, power, graph.size) for end in (graph.first, graph.second))
    return (np.maximum(log_error, phase_error) > _WEAK) | (summed < _DETECTION_SNR**2)


def _detected_power(solver: GainSolver, solution: GainSolution) -> Array:
    """Where the scatter exceeds the sigmas, it is the measure of the noise."""
    cost = solution.fit.cost[: len(solver.data)]
    return (solver.data.snr**2 - cost) / np.clip(
        cost.sum() / max(solver.dof, 1), 1, _MOST_EXCESS_NOISE
    )


def merge_pieces(gains: pd.DataFrame) -> pd.DataFrame:
    """One row for each band, time and station, from those of the pieces of an average."""
    keys = ["band", "time", "station"]
    if not gains.duplicated(keys).any():
        return gains
    parts = gains.assign(cosine=np.cos(gains["phase"]), sine=np.sin(gains["phase"]))
    means = dict.fromkeys(("amp", "amp_err", "phase_err", "cosine", "sine"), "mean")
    usual = dict.fromkeys(("reference", "status"), statistics.mode)
    merged = parts.groupby(keys, sort=False, as_index=False).agg(means | usual)
    return merged.assign(phase=np.arctan2(merged["sine"], merged["cosine"]))[list(gains)]


def band_of_gains(solver: GainSolver) -> Array:
    """The band of each row of the table."""
    return value_per_label(solver.interval, solver.data.band)[solver.phases.graph.group]


def _log_amplitudes(solver: GainSolver, solution: GainSolution) -> tuple[Array, Array]:
    """Each log amplitude, and whether only its products with others are determined."""
    space = solver.amplitudes
    values = space.nodes.matrix(space.size) @ solution.amplitude
    free = space.gauge.part >= 0
    part, direction = space.gauge.part[free], space.gauge.direction[free]
    # Of all equally good solutions, take the one nearest to unit gains.
    values[free] -= direction * mean_per_label(part, direction * values[free])[part]
    parent = space.parents(solver.phases.graph)
    return values[parent], free[parent]
