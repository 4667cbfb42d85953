"""Newton's method for gains, on many independent blocks at once.

With ρ the data's S/N, q that of the model times the gains, and Δ the phase between them, a row
costs (ρ − q)² + 2 ρ q (1 − cos Δ). Each block takes its own step length, and falls back on a
positive curvature wherever its own Hessian is not positive definite.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ehtclosure._core.arrays import Array, sine_and_versine
from ehtclosure._core.gains.normal_equations import Cholesky, Design, NormalMatrix

_MOST_STEPS = 200
_MOST_HALVINGS = 20
_LONGEST_STEP = 1.5  # in radians or e-folds
# A block has converged once a step promises less than this; that step is still taken.
_TOLERANCE = 1e-9
_ALTERNATING_TOLERANCE = 1e-13
_ROUNDING = 1e-12
# Carrying on with the unconverged blocks alone pays once it spares this many rows.
_ROWS_WORTH_SPARING = 2000


@dataclass(frozen=True, eq=False)
class Rows:
    """For each row: ρ, and log q and Δ before any gain is applied."""

    snr: Array
    log_model_snr: Array
    phase_misfit: Array

    def take(self, rows: Array) -> Rows:
        return Rows(self.snr[rows], self.log_model_snr[rows], self.phase_misfit[rows])

    def shifted(self, log_amplitude: Array | float, phase: Array | float) -> Rows:
        return Rows(self.snr, self.log_model_snr + log_amplitude, self.phase_misfit - phase)


class RowCosts:
    """The cost of each row, and the pieces of its derivatives."""

    def __init__(self, rows: Rows) -> None:
        model_snr = np.exp(rows.log_model_snr)
        sine, versine = sine_and_versine(rows.phase_misfit)
        self.power = model_snr * model_snr
        self.product = rows.snr * model_snr
        decorrelation = self.product * versine
        self.in_phase = self.product - decorrelation
        self.quadrature = self.product * sine
        self.cost = (rows.snr - model_snr) ** 2 + 2 * decorrelation


class Unknowns:
    """Log amplitudes, phases or both, sorted into blocks that share no row.

    Parameters
    ----------
    amplitude, phase
        Maps from the unknowns to each row's log amplitude and phase.
    prior
        Rows that whiten the unknowns.
    row_block, block
        The block of each row and of each unknown.
    """

    def __init__(
        self,
        amplitude: Design | None,
        phase: Design | None,
        prior: Design,
        row_block: Array,
        block: Array,
        border: int = 0,
    ) -> None:
        self._designs = amplitude, phase, prior
        self.row_block, self.block, self._border = row_block, block, border
        self.block_count = int(row_block.max()) + 1
        self._bounds = np.searchsorted(block, np.arange(self.block_count + 1))
        self._amplitude = amplitude.matrix(len(block)) if amplitude else None
        self._phase = phase.matrix(len(block)) if phase else None
        self._prior = prior.matrix(len(block))
        self._prior_block = block[prior.columns[:, 0]]
        self._transposed = [
            None if matrix is None else matrix.T
            for matrix in (self._amplitude, self._phase, self._prior)
        ]

    @cached_property
    def _normal(self) -> NormalMatrix:
        amplitude, phase, prior = self._designs
        pairs = [(amplitude, amplitude), (phase, phase), (amplitude, phase)]
        products = [(left, right) for left, right in pairs if left and right]
        return NormalMatrix(products, prior, len(self.block), self._border)

    def shifts(self, values: Array) -> tuple[Array | float, Array | float]:
        """What the unknowns add to each row's log amplitude and phase."""
        amplitude = 0.0 if self._amplitude is None else self._amplitude @ values
        return amplitude, 0.0 if self._phase is None else self._phase @ values

    def evaluate(self, rows: Rows, values: Array) -> tuple[RowCosts, Array]:
        """The fit, and each block's cost."""
        fit = RowCosts(rows.shifted(*self.shifts(values)))
        cost = np.bincount(self.row_block, fit.cost, self.block_count)
        if len(self._prior_block):
            cost += np.bincount(self._prior_block, (self._prior @ values) ** 2, self.block_count)
        return fit, cost

    def downhill(self, fit: RowCosts, values: Array) -> Array:
        """Minus half the gradient of the cost."""
        forces = fit.in_phase - fit.power, fit.quadrature, -(self._prior @ values)
        pairs = zip(self._transposed, forces, strict=True)
        first, *others = (matrix @ force for matrix, force in pairs if matrix is not None)
        return sum(others, first)

    def factor(self, fit: RowCosts, *, bounded: bool = False) -> Cholesky:
        """Half the Hessian. `bounded` keeps a phase's Gaussian volume from exceeding the circle."""
        exact = 2 * fit.power - fit.in_phase, fit.in_phase, -fit.quadrature
        band, border = self._assemble(exact, bounded)
        fallback: list[Array] = []

        def positive() -> tuple[Array, Array]:
            weights = np.maximum(exact[0], fit.power), fit.product, np.zeros_like(fit.power)
            return self._assemble(weights, bounded)

        def repair(band: Array, column: int) -> int:
            if not fallback:
                fallback.append(positive()[0])
            start, stop = self._bounds[self.block[column] : self.block[column] + 2]
            band[start:stop] = fallback[0][start:stop]
            return start

        if not self._border:
            return Cholesky(band, border, repair)
        try:
            return Cholesky(band, border)
        except ValueError:
            return Cholesky(*positive())

    def restricted(self, blocks: Array) -> tuple[Unknowns, Array, Array]:
        """The problem of the masked blocks alone, with the rows and unknowns that it keeps."""
        rows, kept = np.flatnonzero(blocks[self.row_block]), blocks[self.block]
        column, number = np.cumsum(kept) - 1, np.cumsum(blocks) - 1
        amplitude, phase, prior = self._designs
        part = Unknowns(
            amplitude and amplitude.take(rows).renumber(column),
            phase and phase.take(rows).renumber(column),
            prior.take(blocks[self._prior_block]).renumber(column),
            number[self.row_block[rows]],
            number[self.block[kept]],
        )
        return part, rows, kept

    def _assemble(self, weights: Sequence[Array], bounded: bool) -> tuple[Array, Array]:
        has_amplitude, has_phase = (design is not None for design in self._designs[:2])
        wanted = has_amplitude, has_phase, has_amplitude and has_phase
        band, border = self._normal.assemble(
            [w for w, on in zip(weights, wanted, strict=True) if on]
        )
        diagonal = band[:, 0]
        # The ridge covers gains that only a null of the model touches.
        diagonal += 1e-13 * diagonal + 1e-12
        if bounded:
            diagonal += np.exp(-np.abs(diagonal)) / (2 * np.pi)
        return band, border


def minimise(
    unknowns: Unknowns, rows: Rows, values: Array, steps: int = _MOST_STEPS
) -> tuple[Array, RowCosts, Array]:
    """The unknowns at a minimum, the fit there, and whether each block converged."""
    fit, cost = unknowns.evaluate(rows, values)
    converged = np.zeros(unknowns.block_count, dtype=bool)
    row_counts = np.bincount(unknowns.row_block)
    for taken in range(1, steps + 1):
        values, fit, cost, promised = _step(unknowns, rows, values, fit, cost)
        converged = promised < _TOLERANCE + _ROUNDING * cost
        if converged.all():
            break
        left = row_counts[~converged].sum()
        if len(rows.snr) > max(_ROWS_WORTH_SPARING + left, 3 * left):
            part, part_rows, kept = unknowns.restricted(~converged)
            values[kept], _, converged[~converged] = minimise(
                part, rows.take(part_rows), values[kept], steps - taken
            )
            return values, unknowns.evaluate(rows, values)[0], converged
    return values, fit, converged


def alternate(
    kinds: Sequence[Unknowns], rows: Rows, values: list[Array]
) -> tuple[list[Array], RowCosts, Array]:
    """Step amplitudes and phases in turn, for priors that tie amplitudes across time.

    Convergence is linear but quick, because such amplitudes barely respond to any one phase.
    """
    for _ in range(_MOST_STEPS):
        settled = []
        for this, other in ((1, 0), (0, 1)):
            held = rows.shifted(*kinds[other].shifts(values[other]))
            state = kinds[this].evaluate(held, values[this])
            values[this], fit, cost, promised = _step(kinds[this], held, values[this], *state)
            settled.append(promised < _ALTERNATING_TOLERANCE * (1 + cost))
        converged = settled[0] & settled[1]
        if converged.all():
            break
    return values, fit, converged


def _step(
    unknowns: Unknowns, rows: Rows, values: Array, fit: RowCosts, cost: Array
) -> tuple[Array, RowCosts, Array, Array]:
    """One damped Newton step: new values, fit and costs, and the decrease a full step promised."""
    block, count = unknowns.block, unknowns.block_count
    downhill = unknowns.downhill(fit, values)
    step = unknowns.factor(fit).solve(downhill)
    promised = np.bincount(block, step * downhill, count)
    longest = np.full(count, _LONGEST_STEP)
    np.maximum.at(longest, block, np.abs(step))
    length = _LONGEST_STEP / longest
    allowed = cost * (1 + _ROUNDING) + _TOLERANCE
    for halvings in range(_MOST_HALVINGS + 1):
        trial = values + length[block] * step
        fit, new_cost = unknowns.evaluate(rows, trial)
        worse = ~(new_cost <= allowed - 0.1 * length * promised)
        if not worse.any():
            break
        length[worse] *= 0.4 if halvings < _MOST_HALVINGS - 1 else 0.0
    return trial, fit, new_cost, promised
