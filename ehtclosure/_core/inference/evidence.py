"""How much of the posterior lies in one mode."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq

from ehtclosure._core.arrays import Array
from ehtclosure._core.inference.target import TargetDensity

_ENOUGH_POSITIONS = 50  # their mean χ² then scatters by less than the volume does
_FEWEST_PROBES = 128  # about twice the directions that the EHT's files fix
_MOST_PROBES = 2048  # their eigenvalues then take a second
_ALL_PROBES = 512  # spread over several positions; they cost as much as 400 gradients
_LEAST_UNUSED = 0.25  # of the probes; with fewer to spare, the estimate scatters by over 1
_LARGEST_STRETCH = 50.0


def log_evidence(
    target: TargetDensity,
    positions: Sequence[Array],
    rng: np.random.Generator,
    flat: slice = slice(0),
    gains: slice = slice(0),
) -> float:
    """The Laplace approximation for the mode of these draws, less the likelihood's constant.

        −2 log Z ≈ χ² + Σ [w (z² − 1) + log(1 + λ)],    w = λ / (1 + λ)

    The sum is over the directions of the data's curvature, with eigenvalues λ, and z is the
    position along each. The log density itself would not serve: thousands of directions that the
    data never see make it scatter by more than most modes differ.

    Parameters with a `flat` prior count as z = 0, wherever they are. Their curvature must be high.
    Sampled `gains` have had their volume counted by the likelihood.
    """
    positions = positions[:: -max(1, len(positions) // _ENOUGH_POSITIONS)][::-1]
    chi2 = [_chi2(target, each, flat, gains) for each in positions]
    volumes = []
    spent = 0
    for position in positions[:: -max(2, len(positions) * _FEWEST_PROBES // _ALL_PROBES)]:
        volume, count = _volume(target, position, flat, rng)
        volumes.append(volume)
        if (spent := spent + count) >= _ALL_PROBES:
            break
    return -0.5 * float(np.mean(chi2) + np.mean(volumes))


def _chi2(target: TargetDensity, position: Array, flat: slice, gains: slice) -> float:
    """Less what the gains add by their scatter.

    That is z² for a gain that the data fix, but nothing for the phase of a station that sees only
    noise. z times the slope is right for both.
    """
    value, gradient = target(position)
    slope = _from_prior(position, flat)
    slope[gains] = gradient[gains]
    return float(2 * value - position @ slope)


def _from_prior(position: Array, flat: slice) -> Array:
    offset = position.copy()
    offset[flat] = 0
    return offset


def _volume(
    target: TargetDensity, position: Array, flat: slice, rng: np.random.Generator
) -> tuple[float, int]:
    """The sum over the directions, and how many random probes of the curvature it took.

    The covariance S of m probes spreads its eigenvalues wider than the curvature H does, so its log
    determinant is too low. The theory of random matrices gives the cure. Stretch S by t = 1 / δ,
    where δ is the share of the probes that the directions leave unused. Then I + tS has the inverse
    of I + H, and log det(I + H) = log det(I + tS) − m (δ − 1 − log δ).
    """
    probes = target.curvature_probes(position, _FEWEST_PROBES, rng).astype(float)
    while True:
        count = len(probes)
        curvatures, mixtures = np.linalg.eigh(probes @ probes.T / count)
        curvatures = np.maximum(curvatures, 0)
        stretch = _stretch(curvatures)
        if stretch < 1 / _LEAST_UNUSED or count >= _MOST_PROBES:
            break
        probes = np.vstack([probes, target.curvature_probes(position, count, rng)])
    curvatures *= stretch
    # Each is z √λ.
    along = mixtures.T @ (probes @ _from_prior(position, flat)) * np.sqrt(stretch / count)
    terms = (along**2 - curvatures) / (1 + curvatures) + np.log1p(curvatures)
    return float(terms.sum() - count * (1 / stretch - 1 + np.log(stretch))), count


def _stretch(curvatures: Array) -> float:
    def excess(stretch: float) -> float:
        unused = np.mean(1 / (1 + stretch * curvatures))
        return float(stretch * unused - 1)

    if excess(_LARGEST_STRETCH) <= 0:
        return _LARGEST_STRETCH
    return brentq(excess, 1, _LARGEST_STRETCH)
