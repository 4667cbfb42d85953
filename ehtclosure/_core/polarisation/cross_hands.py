"""The posterior of the fractional polarisation m and the leakage, given Stokes I and the gains.

To first order, in the terms of ``jones.py``, the cross-hands are linear in m, D_R and D_L*:

    RL / g_i g_j*     = FT(I m)(u, v)   + (D_R,i e_i + D_L,j* e_j) FT(I)
    (LR / g_i g_j*)*  = FT(I m)(−u, −v) + (D_L,i* e_i + D_R,j e_j) FT(I)*

So with Gaussian priors, one linear solve draws them all, and its marginal likelihood chooses the
prior of m. The terms of higher order are small, and are subtracted at their estimate. A baseline
that sees the field as a point has an unknown of its own, for the polarised flux outside the field.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import minimize

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.correlations import Correlations
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.polarisation import jones
from ehtclosure._core.polarisation.field import FractionField
from ehtclosure._core.polarisation.receivers import gain_ratios
from ehtclosure._core.tuning import polarisation as tuned

_BLOCK_ROWS = 512  # so that memory does not grow with the data


class Given(NamedTuple):
    """Each row's model of Stokes I and its g_i g_j*; and the nodes' fluxes, or P if it is known."""

    stokes_i: Array
    gain: Array
    fluxes: Array | None = None
    polarised: Array | None = None


@dataclass(frozen=True, eq=False)
class Fit:
    """What the data chose once, for all draws.

    Attributes
    ----------
    size, length, modes
        Of the prior of m; and those of its modes that the data see.
    noise
        As in `tuned.NOISE`, with a fraction for each station.
    ratios
        What leakage had hidden of the R/L gain ratios: log(g_R / g_L) as (scan, station).
    higher_orders
        Their part in each row's four products, with the gains but without those ratios.
    """

    size: float
    length: float
    modes: Array
    noise: Array
    ratios: Array
    higher_orders: Array

    def named_noise(self, data: Visibilities) -> dict[str, Any]:
        floor, own, *fractions = self.noise.tolist()
        stations = {data.stations[k]: fractions[k] for k in np.flatnonzero(data.observing)}
        return {"floor": floor, "cross_hands": own, "stations": stations}


@dataclass(frozen=True, eq=False)
class Draw:
    """m on each node, D as (band, station, hand), and the `sky` matrix B of each row."""

    fraction: Array
    leakage: Array
    sky: Array


class _Normal(NamedTuple):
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
    """`short` marks the rows that see the field as a point. Without a `field`, P must be given."""

    def __init__(
        self, data: Visibilities, hands: Correlations, short: Array, field: FractionField | None
    ) -> None:
        self.data, self.hands, self._field = data, hands, field
        self.present = hands.weight[:, [0, 1], [1, 0]].T > 0  # RL, then LR
        self._shape = data.band.max() + 1, len(data.stations), 2
        self._short, self._extended = short, np.zeros(len(data), int)
        if short.any():
            self._extended[short] = label_rows(data.first[short], data.second[short])
        self._scan = label_rows(data.band, data.scan)
        self._largest = float(np.quantile(np.abs(data.vis), 0.98))

    def fitted(self, givens: Sequence[Given], rng: np.random.Generator) -> Fit:
        """In rounds over a few draws of Stokes I, since each part of a `Fit` bends the others."""
        floor, own, fraction = tuned.NOISE
        noise = np.r_[floor, own, np.full(self._shape[1], fraction)]
        ratios = np.zeros((self._scan.max() + 1, self._shape[1]), complex)
        fit = Fit(
            tuned.SIZE[0], tuned.LENGTH[2] * 2, np.arange(0), noise, ratios, 0 * self.hands.vis
        )
        if self._field:
            fit = replace(fit, modes=np.arange(np.prod(self._field.shape)))
            fit = replace(fit, modes=self._seen_modes(givens[0], fit))
        for number in range(tuned.ROUNDS):
            some = [givens[(2 * number + k) % len(givens)] for k in range(2)]
            normals = [self._normal(each, fit, self._left(each, fit)) for each in some]
            if self._field and number % 2:
                fit = self._with_likeliest_prior(fit, normals)
            draws = [self._drawn(*each, fit, 0, rng) for each in zip(some, normals, strict=True)]
            higher = [self._higher_orders(*each) for each in zip(some, draws, strict=True)]
            fit = replace(fit, higher_orders=np.mean(higher, axis=0))
            fit = replace(fit, ratios=fit.ratios + self._further_ratios(fit))
            fit = replace(fit, noise=self._likeliest_noise(some, draws, fit))
        return replace(fit, modes=self._seen_modes(givens[0], fit)) if self._field else fit

    def draw(self, given: Given, fit: Fit, rng: np.random.Generator) -> Draw:
        left, unseen = self._left(given, fit), np.zeros(1)
        if self._field:
            unseen = self._field.amplitudes(fit.size, fit.length)
            unseen = unseen * _unit_normals(len(unseen), rng)
            unseen[fit.modes] = 0
            assert given.fluxes is not None
            left = left - self._field.visibilities(given.fluxes, self._field.values(unseen))
        return self._drawn(given, self._normal(given, fit, left), fit, unseen, rng)

    def leakages(self, given: Given, fit: Fit, count: int, rng: np.random.Generator) -> Array:
        """Draws of D alone, for a known P."""
        normal = self._normal(given, fit, self._left(given, fit))
        return np.array([self._drawn(given, normal, fit, 0, rng).leakage for _ in range(count)])

    def expected(self, draw: Draw) -> Array:
        """The four products of each row, before the gains."""
        return jones.leaked(draw.sky, self.matrices(draw.leakage))

    def matrices(self, leakage: Array) -> Array:
        data = self.data
        return jones.leakage_matrices(
            leakage[data.band, [data.first, data.second]], self.hands.feeds
        )

    def variance(self, given: Given, noise: Array) -> Array:
        """Of each part of the calibrated RL and LR. It is infinite where they are missing."""
        floor, own, fraction = noise[0] * self._largest, noise[1], noise[2:] ** 2
        with np.errstate(divide="ignore"):
            thermal = 1 / self.hands.weight[:, [0, 1], [1, 0]].T
        variance = (thermal + own**2 * np.abs(_crossed(self.hands.vis)) ** 2) / np.abs(
            given.gain
        ) ** 2
        stations = fraction[self.data.first] + fraction[self.data.second]
        return variance + floor**2 + stations * np.abs(given.stokes_i) ** 2

    def balanced(self, fit: Fit) -> Correlations:
        """The data without the R/L gain ratios of the `fit`."""
        halves = (fit.ratios[self._scan, end] / 2 for end in (self.data.first, self.data.second))
        return self.hands.scaled(*(np.exp(np.c_[-half, half]) for half in halves))

    def residuals(self, given: Given, fit: Fit, draw: Draw) -> Array:
        """Of the calibrated RL and LR*, in Jy."""
        calibrated = self.balanced(fit).vis / given.gain[:, None, None]
        return _crossed(calibrated - self.expected(draw)) * self.present

    def _left(self, given: Given, fit: Fit) -> Array:
        """What the linear terms must explain."""
        left = _crossed((self.balanced(fit).vis - fit.higher_orders) / given.gain[:, None, None])
        return left if given.polarised is None else left - given.polarised

    def _further_ratios(self, fit: Fit) -> Array:
        hands = self.balanced(fit)
        hands = replace(hands, vis=hands.vis - fit.higher_orders)
        bands = (self.data.band == number for number in range(self._shape[0]))
        return np.vstack(
            [gain_ratios(self.data.select(rows), hands.select(rows)) for rows in bands]
        )

    def _normal(self, given: Given, fit: Fit, left: Array) -> _Normal:
        root = (2 * self.variance(given, fit.noise)) ** -0.5
        gram = right = np.zeros(1)
        for rows in _blocks(self.present[0] | self.present[1]):
            design = self._design(given, rows, fit.modes) * root[:, rows, None]
            design, values = (
                design[self.present[:, rows]],
                (left * root)[:, rows][self.present[:, rows]],
            )
            gram = gram + linalg.blas.zherk(1.0, design.T.conj(), lower=1)
            right = right + (values.conj() @ design).conj()
        return _Normal(gram, right)

    def _design(self, given: Given, rows: Array, modes: Array) -> Array:
        """As (RL or LR*, row, unknown): the modes of m, then D_R and D_L*, then extended flux."""
        data, count, each = self.data, int(np.prod(self._shape)), np.arange(len(rows))
        design = np.zeros((2, len(rows), len(modes) + count + self._extended.max() + 1), complex)
        if self._field:
            assert given.fluxes is not None
            design[0, :, : len(modes)] = self._field.design(given.fluxes, rows, modes)
            design[1] = design[0].conj()
        for hand, stokes_i in enumerate((given.stokes_i[rows], given.stokes_i[rows].conj())):
            for end, station in enumerate((data.first[rows], data.second[rows])):
                place = np.ravel_multi_index((data.band[rows], station, hand ^ end), self._shape)
                leak = 2**0.5 * tuned.LEAKAGE_WIDTH * self.hands.feeds[rows, end] * stokes_i
                design[hand, each, len(modes) + place] = leak
        design[:, each, len(modes) + count + self._extended[rows]] = self._extended_unit[rows]
        return design

    @property
    def _extended_unit(self) -> Array:
        return self._short * 2**0.5 * tuned.EXTENDED_WIDTH * self._largest

    def _drawn(
        self, given: Given, normal: _Normal, fit: Fit, unseen: Array | int, rng: np.random.Generator
    ) -> Draw:
        amplitudes = self._field.amplitudes(fit.size, fit.length) if self._field else np.empty(0)
        unit, lower, half = normal.factored(amplitudes[fit.modes])
        noisy = half + _unit_normals(len(half), rng)
        drawn = unit * linalg.solve_triangular(lower, noisy, lower=True, trans="C")
        seen, leakage, extended = np.split(drawn, np.cumsum([len(fit.modes), np.prod(self._shape)]))
        leakage = 2**0.5 * tuned.LEAKAGE_WIDTH * leakage.reshape(self._shape)
        leakage[..., 1] = leakage[..., 1].conj()
        fraction, polarised = np.empty(0), given.polarised
        if self._field:
            assert given.fluxes is not None
            modes = np.zeros(len(amplitudes), complex) + unseen
            modes[fit.modes] = seen
            fraction = self._field.values(modes)
            fraction /= np.maximum(np.abs(fraction) / tuned.HIGHEST_FRACTION, 1)
            polarised = self._field.visibilities(given.fluxes, fraction)
        polarised = polarised + extended[self._extended] * self._extended_unit
        return Draw(fraction, leakage, jones.brightness(given.stokes_i, polarised))

    def _higher_orders(self, given: Given, draw: Draw) -> Array:
        linear = jones.first_order(draw.sky, self.matrices(draw.leakage))
        return (self.expected(draw) - linear) * given.gain[:, None, None]

    def _seen_modes(self, given: Given, fit: Fit) -> Array:
        assert self._field and given.fluxes is not None
        weight = np.sum(0.5 / self.variance(given, fit.noise), axis=0)
        information = self._field.amplitudes(fit.size, fit.length)[fit.modes] ** 2 * sum(
            weight[rows] @ np.abs(self._field.design(given.fluxes, rows, fit.modes)) ** 2
            for rows in _blocks(weight > 0)
        )
        count = np.clip(np.sum(information > tuned.LEAST_INFORMATION), 1, tuned.MOST_MODES)
        return np.sort(fit.modes[np.argsort(-information)[:count]])

    def _with_likeliest_prior(self, fit: Fit, normals: Sequence[_Normal]) -> Fit:
        median, width, least, most = np.transpose([tuned.SIZE, tuned.LENGTH])

        def cost(logs: Array) -> float:
            assert self._field
            amplitudes = self._field.amplitudes(*np.exp(logs))[fit.modes]
            prior = np.sum(((logs - np.log(median)) / width) ** 2) / 2
            return float(np.mean([each.cost(amplitudes) for each in normals]) + prior)

        start, options = np.log([fit.size, fit.length]), {"xatol": 0.15, "fatol": 0.3}
        simplex = start + 0.5 * np.array([[0, 0], [-1, 0], [0, 1]])
        best = minimize(
            cost,
            start,
            method="Nelder-Mead",
            bounds=np.log([least, most]).T,
            options=options | {"initial_simplex": simplex},
        )
        return replace(fit, size=float(np.exp(best.x[0])), length=float(np.exp(best.x[1])))

    def _likeliest_noise(self, givens: Sequence[Given], draws: Sequence[Draw], fit: Fit) -> Array:
        """Of the residuals of draws, which unlike those of a best fit are as large as the noise."""
        pairs, data, given = zip(givens, draws, strict=True), self.data, givens[0]
        squares = np.mean(
            [np.abs(self.residuals(one, fit, draw)) ** 2 for one, draw in pairs], axis=0
        )
        median, least = (
            np.log(each)[np.minimum(np.arange(len(fit.noise)), 2)]
            for each in (tuned.NOISE, tuned.LEAST_NOISE)
        )
        own, power = np.abs(_crossed(self.hands.vis) / given.gain) ** 2, np.abs(given.stokes_i) ** 2

        def cost(logs: Array) -> tuple[float, Array]:
            variance = self.variance(given, np.exp(logs))
            slope = (1 - squares / variance / 2) / variance
            by_row = slope.sum(axis=0) * power
            by_station = sum(
                np.bincount(end, by_row, len(logs) - 2) for end in (data.first, data.second)
            )
            slopes = np.r_[slope.sum() * self._largest**2, np.sum(slope * own), by_station]
            value = np.sum((np.log(variance) + squares / variance / 2)[self.present])
            return value + np.sum((logs - median) ** 2) / 2, 2 * np.exp(
                2 * logs
            ) * slopes + logs - median

        return np.exp(minimize(cost, np.log(fit.noise), jac=True, bounds=np.c_[least, 0 * least]).x)


def measured_hands(data: Visibilities, hands: Correlations) -> Array:
    """Which D-terms any cross-hand depends on, as (band, station, hand)."""
    found = np.zeros((data.band.max() + 1, len(data.stations), 2), bool)
    for hand in (0, 1):
        rows = hands.weight[:, hand, 1 - hand] > 0
        found[data.band[rows], data.first[rows], hand] = True
        found[data.band[rows], data.second[rows], 1 - hand] = True
    return found


def _crossed(matrices: Array) -> Array:
    """RL and LR*."""
    return np.array([matrices[:, 0, 1], matrices[:, 1, 0].conj()])


def _unit_normals(count: int, rng: np.random.Generator) -> Array:
    return (rng.standard_normal(count) + 1j * rng.standard_normal(count)) / 2**0.5


def _blocks(wanted: Array) -> list[Array]:
    return np.array_split(np.flatnonzero(wanted), -(-wanted.sum() // _BLOCK_ROWS))
