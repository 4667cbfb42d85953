"""Slow, direct formulas and random arrays, written apart from the package to check it."""

import itertools
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

import ehtclosure


@dataclass
class Case:
    time: np.ndarray
    first: np.ndarray
    second: np.ndarray
    vis: np.ndarray
    sigma: np.ndarray
    model: np.ndarray

    def term(self, name, prior=None, **options):
        columns = self.time, self.first, self.second, self.vis, self.sigma
        return ehtclosure.likelihood(name, *columns, gain_prior=prior, **options)

    def take(self, rows):
        return Case(*(column[rows] for column in vars(self).values()))

    @property
    def variance(self):
        return (self.sigma / abs(self.vis)) ** 2

    @property
    def nodes(self):
        return sorted(
            {
                (t, s)
                for end in (self.first, self.second)
                for t, s in zip(self.time, end, strict=True)
            }
        )

    def design(self, sign):
        column = {node: k for k, node in enumerate(self.nodes)}
        matrix = np.zeros((len(self.time), len(column)))
        for row, (t, i, j) in enumerate(zip(self.time, self.first, self.second, strict=True)):
            matrix[row, column[t, i]], matrix[row, column[t, j]] = 1, sign
        return matrix

    def residual(self, sign):
        ratio = self.vis / self.model
        return np.log(abs(ratio)) if sign > 0 else np.angle(ratio)

    def with_gains(self, log_amplitude, phase):
        """The same data seen through gains, given for each node."""
        gain = np.exp(self.design(1) @ log_amplitude + 1j * (self.design(-1) @ phase))
        return replace(self, vis=self.vis * gain, sigma=self.sigma * abs(gain))

    def with_noise(self, rng):
        return replace(self, vis=self.vis + self.sigma * complex_normal(rng, len(self.vis)))


def complex_normal(rng, size):
    return rng.normal(size=size) + 1j * rng.normal(size=size)


def random_case(rng, stations=7, stamps=3, keep=0.75, snr=(1, 1e4), misfit=0.3, edges=None):
    """Random baselines, in random order and direction, whose data miss the model by `misfit`."""
    pairs = edges or list(itertools.combinations(range(stations), 2))
    rows = [
        (t, *rng.permutation(pair))
        for t in np.sort(rng.uniform(0, 5, stamps))
        for pair in pairs
        if edges or rng.random() < keep
    ]
    time, first, second = np.array(rows)[rng.permutation(len(rows))].T
    first, second = (np.array([f"S{int(k)}" for k in end]) for end in (first, second))
    model = rng.uniform(0.2, 2, len(rows)) * np.exp(1j * rng.uniform(-np.pi, np.pi, len(rows)))
    vis = model * np.exp(misfit * complex_normal(rng, len(rows)))
    sigma = abs(vis) / np.exp(rng.uniform(*np.log(snr), len(rows)))
    return Case(time, first, second, vis, sigma, model)


def exact(values):
    return np.vectorize(Fraction, otypes=[object])(np.asarray(values, dtype=float))


def row_reduce(matrix):
    """Reduced row echelon form in rational arithmetic, and the pivot columns."""
    matrix, pivots = matrix.copy(), []
    for column in range(matrix.shape[1]):
        row = len(pivots)
        candidates = row + np.flatnonzero(matrix[row:, column] != 0)
        if len(candidates):
            matrix[[row, candidates[0]]] = matrix[[candidates[0], row]]
            matrix[row] = matrix[row] / matrix[row, column]
            for other in np.flatnonzero(matrix[:, column] != 0):
                if other != row:
                    matrix[other] = matrix[other] - matrix[other, column] * matrix[row]
            pivots.append(column)
    return matrix, pivots


def annihilator(design):
    """Rational rows C that span all solutions of C · design = 0."""
    size = len(design)
    if design.shape[1] == 0:
        return exact(np.eye(size))
    reduced, pivots = row_reduce(exact(design.T))
    free = [k for k in range(size) if k not in pivots]
    rows = exact(np.eye(size))[free]
    rows[:, pivots] = -reduced[: len(pivots)][:, free].T
    return rows


def dense_chi2(case, sign, widths=None):
    """χ² and dof by the paper's formulas, cᵀ (C Σ Cᵀ)⁻¹ c, in exact rational arithmetic."""
    chi2, dof = 0, 0
    for time in np.unique(case.time):
        part = case.take(case.time == time)
        design = part.design(sign)
        width = np.array([(widths or {}).get(station, np.inf) for _, station in part.nodes])
        known = np.isfinite(width)
        closure = annihilator(design[:, ~known])
        if len(closure):
            covariance = (closure * exact(part.variance)) @ closure.T
            if known.any():
                reach = closure @ exact(design[:, known] * width[known])
                covariance = covariance + reach @ reach.T
            values = closure @ exact(part.residual(sign))
            chi2 += values @ row_reduce(np.column_stack([covariance, values]))[0][:, -1]
            dof += len(closure)
    return float(chi2), dof


def gain_covariance(case, width, timescale=None, offset=0.0, scan_of=None):
    """The dense prior covariance of the log amplitude of every node."""
    time = np.array([t for t, _ in case.nodes])
    station = np.array([s for _, s in case.nodes])
    lag = abs(time[:, None] - time)
    if timescale == "track":
        correlation = np.ones_like(lag)
    elif timescale == "scan":
        correlation = scan_of(time)[:, None] == scan_of(time)
    else:
        correlation = np.exp(-lag / timescale) if timescale else lag == 0

    def per_node(value):
        return np.array([value[s] if isinstance(value, dict) else value for s in station])

    same = station[:, None] == station
    return same * (per_node(width) ** 2 * correlation + per_node(offset) ** 2)


def assert_gradient(function, point, gradient, rng, step=1e-6, tolerance=1e-6):
    """Compare with central differences along random directions."""
    for _ in range(3):
        size = len(point)
        direction = complex_normal(rng, size) if np.iscomplexobj(point) else rng.normal(size=size)
        change = function(point + step * direction) - function(point - step * direction)
        error = change / (2 * step) - np.vdot(gradient, direction).real
        assert abs(error) < tolerance * np.linalg.norm(gradient)
