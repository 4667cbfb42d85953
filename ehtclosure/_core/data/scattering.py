"""The interstellar blur of Sgr A*, by the dipole model of Johnson et al. (2018, ApJ 865, 104).

    kernel = exp(−D / 2)

Along each axis of the blur, the structure function D grows as the square of a short baseline, which
gives a Gaussian, and as its power α beyond the screen's inner scale. So long baselines see much
less blur than the Gaussian would give. We join those two limits by the paper's closed form.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.constants import speed_of_light
from scipy.optimize import brentq
from scipy.special import gamma

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Band
from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._errors import InputError

_ANGLES = (np.arange(400) + 0.5) * np.pi / 400  # for means over the direction of the turbulence
_FAINTEST = 0.05  # where the kernel is lower, refraction and noise are all that is left


class Screen(NamedTuple):
    """An interstellar screen that blurs the source.

    Attributes
    ----------
    major, minor, angle
        The Gaussian's widths in µas at a wavelength of 1 cm, and degrees east of north.
    slope, inner_scale, magnification
        α; r_in in metres; and the screen's distance from us over its distance from the source.
    refractive_noise
        The rms on a visibility between sites, as a share of the total flux.
    """

    major: float
    minor: float
    angle: float
    slope: float
    inner_scale: float
    magnification: float
    refractive_noise: float


SCREENS = {"sgra": Screen(1380.0, 703.0, 81.9, 1.38, 8e5, 0.53, 0.004)}


def kernel(screen: Screen, u: Array, v: Array, frequency: Array) -> Array:
    wavelength, direction = speed_of_light / frequency, np.arctan2(u, v) - np.radians(screen.angle)
    reach = wavelength / (1 + screen.magnification) / (2 * screen.inner_scale)
    weights, alpha, x = _anisotropy(screen), screen.slope, reach * np.hypot(u, v)
    total = np.zeros(len(u))
    for along in (np.cos, np.sin):
        near = weights @ along(_ANGLES) ** 2
        far = (
            weights
            @ np.abs(along(_ANGLES)) ** alpha
            * np.sqrt(np.pi)
            / alpha
            / gamma((1 + alpha) / 2)
        )
        bend = (2 * near / (alpha * far)) ** (2 / (2 - alpha))
        total += (
            along(direction) ** 2 * far * ((1 / bend + x * x) ** (alpha / 2) - bend ** (-alpha / 2))
        )
    major = screen.major * MICROARCSECOND * (100 * wavelength) ** 2
    return np.exp(
        -((np.pi * major / reach) ** 2) / (4 * np.log(2)) * total / (weights @ np.cos(_ANGLES) ** 2)
    )


def deblurred(band: Band, screen: Screen) -> Band:
    """Dividing data and noise by the kernel gives the likelihood that multiplying a model would."""
    data = band.data
    factor = kernel(screen, data.u, data.v, data.frequency)
    flux = np.median(np.abs(data.vis[data.uv_distance <= np.quantile(data.uv_distance, 0.03)]))
    refractive, kept = (
        screen.refractive_noise * flux / 2**0.5 * between_sites(data),
        factor >= _FAINTEST,
    )
    if not (kept & between_sites(data)).any():
        raise InputError(f"scattering hides the source from all baselines of {band.name}")
    factor = np.maximum(factor, _FAINTEST)
    sigma = np.hypot(data.sigma, refractive) / factor
    band = replace(band, data=replace(data, vis=data.vis / factor, sigma=sigma))
    if hands := band.correlations:
        ones = np.ones((len(data), 2))
        band = replace(band, correlations=hands.scaled(ones / factor[:, None], ones))
    note = (
        f"left out {np.sum(~kept)} averages of {band.name}, from which scattering hides the source"
    )
    return band.select(kept).noting(
        "the image is that before the interstellar blur", *[note] * (not kept.all())
    )


@cache
def _anisotropy(screen: Screen) -> Array:
    """P(φ) ∝ (1 + k sin²φ)^(−1 − α/2), with the k that gives the Gaussian's axes."""

    def weights(k: float) -> Array:
        return (1 + k * np.sin(_ANGLES) ** 2) ** (-1 - screen.slope / 2)

    excess = np.cos(_ANGLES) ** 2 - (screen.major / screen.minor * np.sin(_ANGLES)) ** 2
    return weights(brentq(lambda k: weights(k) @ excess, 0, 1e3))
