"""The paper's two-Gaussian source, seen in one snapshot by N equal stations.

The paper gives no station positions. Those below are ours, chosen to give a similar range of S/N.
"""

import ehtim as eh
import numpy as np

from ehtclosure import matrices, minimal_sets

TRUTH = {"separation": 50.0, "angle": 75.0}  # µas, and degrees east of north
NOISE = 0.02  # Jy
POSITIONS = 1e9 * np.array(
    [
        (-2.7, 0.1),
        (2.3, -1.6),
        (-1.3, 3.6),
        (-2.3, -2.8),
        (-4.2, -2.3),
        (-0.4, -1.3),
        (5.6, -2.2),
        (-2.5, -0.4),
    ]
)


def visibility(u, v, separation, angle):
    total = 0
    for side in (1, -1):
        tilt, direction = np.radians(30 * side), np.radians(angle)
        major = 9 * (u * np.sin(tilt) + v * np.cos(tilt)) * eh.RADPERUAS
        minor = 6 * (u * np.cos(tilt) - v * np.sin(tilt)) * eh.RADPERUAS
        turns = (
            side * separation / 2 * eh.RADPERUAS * (u * np.sin(direction) + v * np.cos(direction))
        )
        total = total + 0.5 * np.exp(-2 * np.pi**2 * (major**2 + minor**2) + 2j * np.pi * turns)
    return total


def observe(stations, rng, gain_error=0.0, noise=NOISE):
    """One time stamp. Gains have unit mean and `gain_error` in each component."""
    first, second = matrices.baselines(stations).T
    array = np.zeros(stations, dtype=eh.DTARR)
    array["site"] = list("ABCDEFGH"[:stations])
    data = np.zeros(len(first), dtype=eh.DTPOL_STOKES)
    data["t1"], data["t2"] = array["site"][first], array["site"][second]
    data["u"], data["v"] = (POSITIONS[first] - POSITIONS[second]).T
    thermal = noise * (rng.normal(size=len(data)) + 1j * rng.normal(size=len(data)))
    gains = 1 + gain_error * (rng.normal(size=stations) + 1j * rng.normal(size=stations))
    factor = gains[first] * gains[second].conj()
    # The gains scale the noise too, so that one seed gives the same S/N with and without them.
    data["vis"] = factor * (visibility(data["u"], data["v"], **TRUTH) + thermal)
    data["sigma"] = noise * abs(factor)
    return eh.obsdata.Obsdata(12.5, 12.4, 230e9, 2e9, data, array)


def enclosed(posterior):
    """At each grid point, the probability of the region that is denser than it."""
    order = np.argsort(-posterior, axis=None)
    result = np.empty(posterior.size)
    result[order] = np.cumsum(posterior.flat[order]) - posterior.flat[order] / 2
    return result.reshape(posterior.shape)


def half_widths(stations, kind, noise=NOISE):
    """Five times the error that closures give each parameter, to first order."""
    first, second = matrices.baselines(stations).T
    u, v = (POSITIONS[first] - POSITIONS[second]).T
    truth = np.array(list(TRUTH.values()))
    centre = visibility(u, v, *truth)
    slopes = np.array(
        [np.log(visibility(u, v, *(truth + step)) / centre) for step in 1e-4 * np.eye(2)]
    )
    kernel = matrices.kernel_design(minimal_sets.by_svd(stations, kind), noise / abs(centre))
    whitened = kernel @ (slopes.imag if kind == "phase" else slopes.real).T / 1e-4
    return 5 * np.sqrt(np.diag(np.linalg.inv(whitened.T @ whitened)))
