"""The posterior of the fractional polarisation m and the leakage, given Stokes I and the gains.

To first order, in the terms of ``jones.py``, the cross-hands are linear in m, D_R and D_L*:

    RL / g_i g_j*     = FT(I m)(u, v)   + (D_R,i e_i + D_L,j* e_j) FT(I)
    (LR / g_i g_j*)*  = FT(I m)(−u, −v) + (D_L,i* e_i + D_R,j e_j) FT(I)*

So with Gaussian priors, one linear solve draws them all, and its marginal likelihood chooses the
prior of m. The terms of higher order are small, and are subtracted at their estimate. A baseline
that sees the field as a point has an unknown of its own, for the polarised flux outside the field.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.correlations import Correlations
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.polarisation import jones
from ehtclosure._core.polarisation.field import FractionField
from ehtclosure._core.tuning import polarisation as tuned

_BLOCK_ROWS = 512  # so that memory does not grow with the data


class Given(NamedTuple):
    """Each row's model of Stokes I and its g_i g_j*; and the nodes' fluxes, or P if it is known."""

    stokes_i: Array
    gain: Array
    fluxes: Array | None = None
    polarised: Array | None = None


@dataclass(frozen=True, eq=False)
class CrossHandFit:
    """What the data chose once, for all draws.

    Attributes
    ----------
    size, length, modes
        Of the prior of m; and those of its modes that the data see.
    noise
        As in `tuned.NOISE`, with a fraction for each station.
    power
        The model's squared RL and LR. Noise in proportion to the data's own would bias them low.
    ratios
        What leakage had hidden of the R/L gain ratios: log(g_R / g_L) as (scan, station).
    higher_orders
        Their part in each row's four products, with the gains but without those ratios.
    turns
        The part of those ratios that is one R − L phase for all stations of each band.
    misfit, mount_kinds
        Of each station, as `slips.station_misfits` gives them.
    """

    size: float
    length: float
    modes: Array
    noise: Array
    power: Array
    ratios: Array
    higher_orders: Array
    turns: Array
    misfit: Array
    mount_kinds: Array

    def named_noise(self, data: Visibilities) -> dict[str, Any]:
        floor, own, *fractions = self.noise.tolist()
        stations = {data.stations[k]: fractions[k] for k in np.flatnonzero(data.observing)}
        misfit = {data.stations[k]: float(self.misfit[k]) for k in np.flatnonzero(data.observing)}
        return {"floor": floor, "cross_hands": own, "stations": stations, "leakage_misfit": misfit}


@dataclass(frozen=True, eq=False)
class Draw:
    """m on each node, D as (band, station, hand), and the `sky` matrix B of each row."""

    fraction: Array
    leakage: Array
    sky: Array


class Normal(NamedTuple):
    """AᴴWA and AᴴWy, for unknowns of unit prior apart from the modes of m, which come first."""

    gram: Array
    right: Array

    def factored(self, amplitudes: Array) -> tuple[Array, Array, Array]:
        """With those modes whitened too: each unknown's unit, the factor L, and L⁻¹AᴴWy."""
        unit = np.r_[amplitudes, np.ones(len(self.right) - len(amplitudes))]
        matrix = self.gram * np.outer(unit, unit) + np.eye(len(unit))
        lower = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
        return unit, lower, linalg.solve_triangular(lower, unit * self.right, lower=True)

    def cost(self, amplitudes: Array) -> float:
        """Minus the log marginal likelihood, less what the prior does not change."""
        _, lower, half = self.factored(amplitudes)
        return float(2 * np.log(lower.diagonal().real).sum() - np.vdot(half, half).real)


class CrossHands:
    """The RL and LR data, as a linear problem in the polarised sky and the leakage.

    `short` marks the rows that see the field as a point. Without a `field`, P must be given.
    """

    def __init__(
        self, data: Visibilities, hands: Correlations, short: Array, field: FractionField | None
    ) -> None:
        self.data, self.hands, self.field = data, hands, field
        self.present = hands.weight[:, [0, 1], [1, 0]].T > 0  # RL, then LR
        self.shape = data.band.max() + 1, len(data.stations), 2
        self.short, self._extended = short, np.zeros(len(data), int)
        if short.any():
            self._extended[short] = label_rows(data.first[short], data.second[short])
        self.scan = label_rows(data.band, data.scan)
        self.largest = float(np.quantile(np.abs(data.vis), 0.98))

    def draw(self, given: Given, fit: CrossHandFit, rng: np.random.Generator) -> Draw:
        left, unseen = self.left(given, fit), np.zeros(1)
        if self.field:
            unseen = self.field.amplitudes(fit.size, fit.length)
            unseen = unseen * _unit_normals(len(unseen), rng)
            unseen[fit.modes] = 0
            assert given.fluxes is not None
            left = left - self.field.visibilities(given.fluxes, self.field.values(unseen))
        return self.drawn(given, self.normal(given, fit, left), fit, unseen, rng)

    def leakages(
        self, given: Given, fit: CrossHandFit, count: int, rng: np.random.Generator
    ) -> Array:
        """Draws of D alone, for a known P."""
        normal = self.normal(given, fit, self.left(given, fit))
        return np.array([self.drawn(given, normal, fit, 0, rng).leakage for _ in range(count)])

    def expected(self, draw: Draw) -> Array:
        """The four products of each row, before the gains."""
        return jones.leaked(draw.sky, self.matrices(draw.leakage))

    def matrices(self, leakage: Array) -> Array:
        data = self.data
        return jones.leakage_matrices(
            leakage[data.band, [data.first, data.second]], self.hands.feeds
        )

    def variance(self, given: Given, fit: CrossHandFit) -> Array:
        """Of each part of the calibrated RL and LR. It is infinite where they are missing."""
        floor, own, fraction = fit.noise[0] * self.largest, fit.noise[1], fit.noise[2:] ** 2
        with np.errstate(divide="ignore"):
            thermal = 1 / self.hands.weight[:, [0, 1], [1, 0]].T
        variance = thermal / np.abs(given.gain) ** 2 + own**2 * fit.power
        stations = fraction[self.data.first] + fraction[self.data.second]
        return variance + floor**2 + stations * np.abs(given.stokes_i) ** 2

    def balanced(self, fit: CrossHandFit) -> Correlations:
        """The data without the R/L gain ratios of the `fit`."""
        halves = (fit.ratios[self.scan, end] / 2 for end in (self.data.first, self.data.second))
        return self.hands.scaled(*(np.exp(np.c_[-half, half]) for half in halves))

    def residuals(self, given: Given, fit: CrossHandFit, draw: Draw) -> Array:
        """Of the calibrated RL and LR*, in Jy."""
        calibrated = self.balanced(fit).vis / given.gain[:, None, None]
        return crossed(calibrated - self.expected(draw)) * self.present

    def left(self, given: Given, fit: CrossHandFit) -> Array:
        """What the linear terms must explain."""
        left = crossed((self.balanced(fit).vis - fit.higher_orders) / given.gain[:, None, None])
        return left if given.polarised is None else left - given.polarised

    def normal(self, given: Given, fit: CrossHandFit, left: Array) -> Normal:
        root = (2 * self.variance(given, fit)) ** -0.5
        gram = right = np.zeros(1)
        for rows in blocks(self.present[0] | self.present[1]):
            design = self.design(given, rows, fit.modes) * root[:, rows, None]
            design, values = (
                design[self.present[:, rows]],
                (left * root)[:, rows][self.present[:, rows]],
            )
            gram = gram + linalg.blas.zherk(1.0, design.T.conj(), lower=1)
            right = right + (values.conj() @ design).conj()
        return Normal(gram, right)

    def design(self, given: Given, rows: Array, modes: Array) -> Array:
        """As (RL or LR*, row, unknown): the modes of m, then D_R and D_L*, then extended flux."""
        data, count, each = self.data, int(np.prod(self.shape)), np.arange(len(rows))
        design = np.zeros((2, len(rows), len(modes) + count + self._extended.max() + 1), complex)
        if self.field:
            assert given.fluxes is not None
            design[0, :, : len(modes)] = self.field.design(given.fluxes, rows, modes)
            design[1] = design[0].conj()
        for hand, stokes_i in enumerate((given.stokes_i[rows], given.stokes_i[rows].conj())):
            for end, station in enumerate((data.first[rows], data.second[rows])):
                place = np.ravel_multi_index((data.band[rows], station, hand ^ end), self.shape)
                leak = 2**0.5 * tuned.LEAKAGE_WIDTH * self.hands.feeds[rows, end] * stokes_i
                design[hand, each, len(modes) + place] = leak
        design[:, each, len(modes) + count + self._extended[rows]] = self._extended_unit[rows]
        return design

    @property
    def _extended_unit(self) -> Array:
        return self.short * 2**0.5 * tuned.EXTENDED_WIDTH * self.largest

    def drawn(
        self,
        given: Given,
        normal: Normal,
        fit: CrossHandFit,
        unseen: Array | int,
        rng: np.random.Generator,
    ) -> Draw:
        amplitudes = self.field.amplitudes(fit.size, fit.length) if self.field else np.empty(0)
        unit, lower, half = normal.factored(amplitudes[fit.modes])
        noisy = half + _unit_normals(len(half), rng)
        drawn = unit * linalg.solve_triangular(lower, noisy, lower=True, trans="C")
        seen, leakage, extended = np.split(drawn, np.cumsum([len(fit.modes), np.prod(self.shape)]))
        leakage = 2**0.5 * tuned.LEAKAGE_WIDTH * leakage.reshape(self.shape)
        leakage[..., 1] = leakage[..., 1].conj()
        fraction, polarised = np.empty(0), given.polarised
        if self.field:
            assert given.fluxes is not None
            modes = np.zeros(len(amplitudes), complex) + unseen
            modes[fit.modes] = seen
            fraction = self.field.values(modes)
            fraction /= np.maximum(np.abs(fraction) / tuned.HIGHEST_FRACTION, 1)
            polarised = self.field.visibilities(given.fluxes, fraction)
        polarised = polarised + extended[self._extended] * self._extended_unit
        return Draw(fraction, leakage, jones.brightness(given.stokes_i, polarised))


def measured_hands(data: Visibilities, hands: Correlations) -> Array:
    """Which D-terms any cross-hand depends on, as (band, station, hand)."""
    found = np.zeros((data.band.max() + 1, len(data.stations), 2), bool)
    for hand in (0, 1):
        rows = hands.weight[:, hand, 1 - hand] > 0
        found[data.band[rows], data.first[rows], hand] = True
        found[data.band[rows], data.second[rows], 1 - hand] = True
    return found


def crossed(matrices: Array) -> Array:
    """RL and LR*."""
    return np.array([matrices[:, 0, 1], matrices[:, 1, 0].conj()])


def _unit_normals(count: int, rng: np.random.Generator) -> Array:
    return (rng.standard_normal(count) + 1j * rng.standard_normal(count)) / 2**0.5


def blocks(wanted: Array) -> list[Array]:
    return np.array_split(np.flatnonzero(wanted), -(-wanted.sum() // _BLOCK_ROWS))
