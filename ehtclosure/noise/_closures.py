"""Densities of closure quantities, as Fourier series.

The coefficients are products of each baseline's characteristic function, found by the trapezoid
rule on that baseline's own scale. So S/N 1 and 10⁶ can meet in one loop. Values below about 10⁻¹³
of the peak are rounding noise.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ehtclosure._core.arrays import Array, wrap
from ehtclosure.noise._densities import checked_points, checked_snr, log_rice_pdf, phase_pdf

_REACH = 10.0  # noise beyond this many σ is negligible
_GAUSSIAN_TAILS = 14.0  # above this S/N, so is the chance of a small amplitude
_LOG_TAIL = 18.0  # e-folds of log ρ below its mode that matter at lower S/N
_CHUNK = 2000

Nodes = tuple[Array, Array]


def closure_phase_pdf(phase: ArrayLike, snr: ArrayLike) -> Array:
    """The density of a closure phase's error; the last axis of `snr` holds the three baselines."""

    def density(points: Array, snr: Array) -> Array:
        half_widths = np.minimum(np.pi, 1.2 * _REACH / np.maximum(snr, 1))
        grids = [np.linspace(-half, half, 512, endpoint=False) for half in half_widths]
        nodes = [(grid, phase_pdf(grid, each)) for grid, each in zip(grids, snr, strict=True)]
        return _sum_density(wrap(points), nodes, min(np.pi, half_widths.sum()), snr.min())

    return _for_each_loop(density, phase, checked_snr(snr, 3))


def log_closure_amplitude_pdf(value: ArrayLike, snr: ArrayLike) -> Array:
    """The density of log(ρ₁ρ₂ / ρ₃ρ₄); the last axis of `snr` holds the four baselines."""
    signs = np.array([1, 1, -1, -1])

    def density(points: Array, snr: Array) -> Array:
        scale = np.maximum(snr, 1)
        highest = np.log1p(_REACH / scale)
        lowest = [
            np.log1p(-_REACH / each) if each > _GAUSSIAN_TAILS else -_LOG_TAIL for each in scale
        ]
        nodes = []
        for low, high, sign, each in zip(lowest, highest, signs, snr, strict=True):
            grid = np.linspace(low, high, 400 if each > _GAUSSIAN_TAILS else 1500)
            nodes.append((sign * grid, log_rice_pdf(grid + np.log(max(each, 1)), each)))
        half_width = highest.sum() - min(lowest)
        return _sum_density(points - signs @ np.log(scale), nodes, half_width, snr.min())

    return _for_each_loop(density, value, checked_snr(snr, 4))


def _for_each_loop(density: Callable[[Array, Array], Array], at: ArrayLike, snr: Array) -> Array:
    loops, number = np.unique(snr.reshape(-1, snr.shape[-1]), axis=0, return_inverse=True)
    points, number = np.broadcast_arrays(checked_points(at), number.reshape(snr.shape[:-1]))
    result = np.empty(points.shape)
    for k, loop in enumerate(loops):
        result[number == k] = density(points[number == k], loop)
    return result[()]


def _sum_density(points: Array, nodes: list[Nodes], half_width: float, weakest: float) -> Array:
    """The density of a sum that lies within ±`half_width`; the weakest baseline smooths it."""
    step = np.pi / half_width
    frequencies = step * np.arange(1, 9 * (weakest + 4) / step + 1)
    coefficients = np.prod(
        [
            np.exp(1j * np.outer(frequencies, grid)) @ weight / weight.sum()
            for grid, weight in nodes
        ],
        axis=0,
    )
    series = [
        (np.exp(-1j * np.outer(chunk, frequencies)) @ coefficients).real
        for chunk in np.split(points, range(_CHUNK, len(points), _CHUNK))
    ]
    density = (0.5 + np.concatenate(series)) / half_width
    return np.where(np.abs(points) <= half_width * (1 + 1e-12), np.maximum(density, 0), 0.0)
