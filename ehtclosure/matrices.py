"""The design and covariance matrices of one time stamp, as dense arrays.

An `array` is a number of stations N, which stands for all baselines in the order (0, 1), (0, 2),
…, (1, 2), …; or it is a list of station pairs. `sigma` is the error of each baseline's phase or
log amplitude, the reciprocal of its S/N.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ehtclosure import minimal_sets
from ehtclosure._core.arrays import Array
from ehtclosure._core.closures.snapshot import (
    baseline_pairs,
    checked_spread,
    gain_design,
    maximal_design,
    station_count,
)
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE

__all__ = [
    "amplitude_design",
    "amplitude_redundancy_factor",
    "baselines",
    "closure_amplitude_design",
    "closure_covariance",
    "closure_phase_design",
    "closure_precision",
    "kernel_design",
    "mixed_amplitude_design",
    "mixed_phase_design",
    "phase_design",
    "phase_redundancy_factor",
    "visibility_covariance",
]


def baselines(stations: int) -> Array:
    """The station pair of each baseline of a complete array."""
    return baseline_pairs(stations)


def phase_design(array: ArrayLike) -> Array:
    """Φ, which maps gain phases to baseline phases."""
    return gain_design(baseline_pairs(array), PHASE)


def amplitude_design(array: ArrayLike) -> Array:
    """A, which maps log gain amplitudes to baseline log amplitudes."""
    return gain_design(baseline_pairs(array), AMPLITUDE)


def closure_phase_design(array: ArrayLike, *, maximal: bool = False) -> Array:
    """Ψ: every triangle, or a minimal set, which for a complete array is that through station 0."""
    if maximal:
        return maximal_design(baseline_pairs(array, 3), PHASE)
    if np.ndim(array):
        return minimal_sets.by_reduction(array, "phase")
    return minimal_sets.by_reference(station_count(array, 3))


def closure_amplitude_design(array: ArrayLike, *, maximal: bool = False) -> Array:
    """C: every quadrangle, or a minimal set, which for a complete array is the staged one."""
    if maximal:
        return maximal_design(baseline_pairs(array, 4), AMPLITUDE)
    if np.ndim(array):
        return minimal_sets.by_reduction(array, "amplitude")
    return minimal_sets.by_stages(station_count(array, 4))


def mixed_phase_design(stations: int) -> Array:
    """Ψ₊: the first N − 1 baseline phases, then the minimal closure phases. It is invertible."""
    return _below_identity(minimal_sets.by_reference(stations))


def mixed_amplitude_design(stations: int) -> Array:
    """C₊: the first N log amplitudes, then the minimal log closure amplitudes. It is invertible."""
    return _below_identity(minimal_sets.by_stages(stations))


def visibility_covariance(design: ArrayLike, sigma: ArrayLike, gain_sigma: ArrayLike) -> Array:
    """S + D Σ_g Dᵀ, for D = Φ or A and the finite gain error of each station."""
    matrix = np.asarray(design, dtype=float)
    reach = matrix * checked_spread(gain_sigma, matrix.shape[1], "gain_sigma", or_zero=True)
    return np.diag(checked_spread(sigma, len(matrix), "sigma", or_zero=True) ** 2) + reach @ reach.T


def closure_covariance(design: ArrayLike, sigma: ArrayLike) -> Array:
    """C S Cᵀ, for any closure design matrix."""
    matrix = np.asarray(design, dtype=float)
    scaled = matrix * checked_spread(sigma, matrix.shape[1], "sigma", or_zero=True)
    return scaled @ scaled.T


def closure_precision(design: ArrayLike, sigma: ArrayLike) -> Array:
    """The pseudo-inverse of C S Cᵀ, for minimal and redundant sets alike."""
    rotation = _decorrelation(np.asarray(design, dtype=float), sigma)
    return rotation.T @ rotation


def kernel_design(design: ArrayLike, sigma: ArrayLike) -> Array:
    """Rows that map baselines to gain-free quantities that are independent and of unit variance.

    From Ψ these are kernel phases, and from C their amplitude counterpart.
    """
    matrix = np.asarray(design, dtype=float)
    return _decorrelation(matrix, sigma) @ matrix


def phase_redundancy_factor(stations: int) -> float:
    """Triangles per degree of freedom, N/3."""
    return station_count(stations, 3) / 3


def amplitude_redundancy_factor(stations: int) -> float:
    """Quadrangles per degree of freedom, (N − 1)(N − 2)/4."""
    count = station_count(stations, 4)
    return (count - 1) * (count - 2) / 4


def _below_identity(closures: Array) -> Array:
    rows, columns = closures.shape
    return np.vstack([np.eye(columns - rows, columns), closures])


def _decorrelation(design: Array, sigma: ArrayLike) -> Array:
    """U, with U C S Cᵀ Uᵀ = I. The rank comes from C alone, so the spread of S cannot hide it."""
    span = linalg.orth(design).T
    scaled = span @ design * checked_spread(sigma, design.shape[1], "sigma")
    rotation, errors, _ = linalg.svd(scaled, full_matrices=False)
    return (rotation / errors).T @ span
