"""How close each normalised residual comes to a unit normal variable."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.power import debiased_power
from ehtclosure._errors import require_known
from ehtclosure.noise._cumulants import log_amplitude_cumulants
from ehtclosure.noise._densities import ROOT_TWO_PI, checked_snr, rice_pdf

QUANTITIES = ("phase", "von_mises", "amplitude", "reciprocal", "log_amplitude")
ESTIMATORS = ("true", "measured", "debiased")

# Consecutive Fibonacci numbers make a lattice that covers (amplitude, phase) evenly.
_POINTS, _STRIDE = 196_418, 121_393
_REACH = 8.0
_SMALLEST_AMPLITUDE = 1e-3
_QUANTILES = ndtr(np.linspace(-5.5, 5.5, 221))


def approximation_quality(
    snr: ArrayLike, quantity: str, estimator: str = "true"
) -> tuple[Array, Array]:
    """The expected χ² of a normalised residual, and its KL divergence from the unit normal.

    With s the true S/N and ŝ its estimate, the residuals are:

    =================  ==========================  =======================
    `quantity`         ``"true"``                  measured or debiased
    =================  ==========================  =======================
    ``phase``          s φ                         ŝ φ
    ``von_mises``      2 s sin(φ/2)                2 ŝ sin(φ/2)
    ``amplitude``      ρ − √(s² + 1)               ŝ − s
    ``reciprocal``     s² (1/ρ − 1/√(s² + 1))      ŝ² (1/ŝ − 1/s)
    ``log_amplitude``  s (log ρ − E[log ρ])        ŝ (log ρ − log s)
    =================  ==========================  =======================

    The `estimator` ``"measured"`` is ŝ = ρ, and ``"debiased"`` is √(ρ² − 1), held at min(ρ, 1) or
    above as in the data terms. Amplitudes ρ below 0.001 are left out, since 1/ρ would otherwise
    have no variance. The divergence is good to about 10⁻³, and is infinite where S/N 0 leaves the
    residual constant or undefined.
    """
    require_known(quantity, QUANTITIES, "quantity")
    require_known(estimator, ESTIMATORS, "estimator")
    snr = checked_snr(snr)
    scores = [_score(*_residuals(each, quantity, estimator)) for each in snr.ravel()]
    chi2, divergence = np.reshape(scores, (-1, 2)).T
    return chi2.reshape(snr.shape)[()], divergence.reshape(snr.shape)[()]


def _residuals(snr: float, quantity: str, estimator: str) -> tuple[Array, Array]:
    """The residual at each point of a quadrature, and the points' weights."""
    rho = np.linspace(max(snr - _REACH, _SMALLEST_AMPLITUDE), snr + _REACH, _POINTS)
    debiased = np.sqrt(debiased_power(rho**2))
    estimate = {"true": np.full_like(rho, snr), "measured": rho, "debiased": debiased}[estimator]
    if quantity in ("phase", "von_mises"):
        fraction = (np.arange(_POINTS) * _STRIDE % _POINTS + 0.5) / _POINTS
        phase = (2 * fraction - 1) * (np.arcsin(_REACH / snr) if snr > _REACH else np.pi)
        chord = 2 * np.sin(phase / 2)
        weight = rho * np.exp(-0.5 * ((rho - snr) ** 2 + rho * snr * chord**2))
        return estimate * (phase if quantity == "phase" else chord), weight
    if estimator == "true":
        options = {
            "amplitude": rho - np.hypot(snr, 1),
            "reciprocal": snr**2 * (1 / rho - 1 / np.hypot(snr, 1)),
            "log_amplitude": snr * (np.log(rho) - log_amplitude_cumulants(snr, order=1)[0]),
        }
    else:
        with np.errstate(divide="ignore"):
            options = {
                "amplitude": estimate - snr,
                "reciprocal": estimate * (snr - estimate) / snr,
                "log_amplitude": estimate * np.log(rho / snr),
            }
    return options[quantity], rice_pdf(rho, snr)


def _score(residual: Array, weight: Array) -> tuple[float, float]:
    if not np.isfinite(residual).all():
        return np.inf, np.inf
    order = np.argsort(residual)
    residual, weight = residual[order], weight[order] / weight.sum()
    chi2 = float(weight @ residual**2)
    # The entropy, from bins between quantiles: they follow any scale and any tail.
    widths = np.diff(np.interp(_QUANTILES, np.cumsum(weight) - weight / 2, residual))
    shares, resolved = np.diff(_QUANTILES), widths > 0
    if shares[resolved].sum() < 0.5:
        return chi2, np.inf
    entropy = shares[resolved] @ np.log(widths[resolved] / shares[resolved])
    return chi2, max(0.0, chi2 / 2 + np.log(ROOT_TWO_PI) - entropy)
