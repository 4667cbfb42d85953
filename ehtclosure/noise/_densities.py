"""Densities for one baseline, written with scaled special functions so that none overflows."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfcx, i0e, ndtr

from ehtclosure._core.arrays import Array
from ehtclosure._errors import InputError

ROOT_TWO_PI = np.sqrt(2 * np.pi)
_FAR = 1e100  # every density is zero beyond this amplitude


def checked_snr(snr: ArrayLike, baselines: int | None = None) -> Array:
    values = np.asarray(snr, dtype=float)
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError("the S/N must be finite and not negative")
    if baselines and values.shape[-1:] != (baselines,):
        raise InputError(f"snr needs {baselines} baselines along its last axis, not {values.shape}")
    return values


def checked_points(points: ArrayLike) -> Array:
    values = np.asarray(points, dtype=float)
    if np.isnan(values).any():
        raise InputError("a density was asked for at NaN")
    return np.clip(values, -_FAR, _FAR)


def phase_pdf(phase: ArrayLike, snr: ArrayLike) -> Array:
    """The exact density of the phase error, in radians."""
    angle, snr = checked_points(phase), checked_snr(snr)
    along, across = snr * np.cos(angle), snr * np.sin(angle)
    floor = np.exp(-0.5 * snr**2) / (2 * np.pi)
    near = floor + along * np.exp(-0.5 * across**2) * ndtr(along) / ROOT_TWO_PI
    away = np.abs(along) / np.sqrt(2)
    far = floor * np.maximum(1 - np.sqrt(np.pi) * away * erfcx(away), 0)
    return np.where(along >= 0, near, far)[()]


def phase_normal_pdf(phase: ArrayLike, snr: ArrayLike) -> Array:
    """The normal approximation, of standard deviation 1/snr."""
    snr = checked_snr(snr)
    return snr * np.exp(-0.5 * (checked_points(phase) * snr) ** 2) / ROOT_TWO_PI


def phase_von_mises_pdf(phase: ArrayLike, snr: ArrayLike) -> Array:
    """The von Mises approximation, of concentration snr²."""
    concentration = checked_snr(snr) ** 2
    exponent = -2 * concentration * np.sin(checked_points(phase) / 2) ** 2
    return np.exp(exponent) / (2 * np.pi * i0e(concentration))


def rice_pdf(amplitude: ArrayLike, snr: ArrayLike) -> Array:
    """The density of ρ."""
    rho, snr = np.maximum(checked_points(amplitude), 0), checked_snr(snr)
    return rho * np.exp(-0.5 * (rho - snr) ** 2) * i0e(rho * snr)


def reciprocal_rice_pdf(reciprocal: ArrayLike, snr: ArrayLike) -> Array:
    """The density of 1/ρ. Its tail is so heavy that it has no variance."""
    rho = 1 / np.maximum(checked_points(reciprocal), 1 / _FAR)
    return rice_pdf(rho, snr) * rho**2


def log_rice_pdf(log_amplitude: ArrayLike, snr: ArrayLike) -> Array:
    """The density of log ρ."""
    rho = np.exp(np.minimum(checked_points(log_amplitude), np.log(_FAR)))
    return rice_pdf(rho, snr) * rho
