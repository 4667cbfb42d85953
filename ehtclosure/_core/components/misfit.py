"""What components leave unexplained, as linear errors whose sizes the data decide.

A real knot is lumpy. The coefficient of a term of order n in ``lumps.py`` has the variance

    lumpiness² × decay^(n − 2).

A clump of N equal lumps has a lumpiness of 1/√N, and a decay near 1 if the lumps are small.

Beside these are the errors that a baseline keeps through the track, and any extended flux that only
the baselines within a site can see.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import minimize

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.lumps import ORDERS, Lumps, Shapelets, halo, harmonics
from ehtclosure._core.components.shapes import Component, Gaussian
from ehtclosure._core.components.sky import ComponentSky
from ehtclosure._core.data.sites import between_sites, largest_amplitude
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.baseline_errors import baseline_masks, baseline_slopes
from ehtclosure._core.least_squares import NormalEquations

# The time goes as the square of the terms. Those that are left out pass for white noise.
_MOST_TERMS = 300
_MOST_VALUES = 3_000_000  # terms times rows, which bounds the memory
_LEAST_EXTENDED = 0.03  # of the total flux; the gains alone change that by more
_HALO = 0.2  # of the largest amplitude between sites
_LEAST_SNR = 0.3  # a term that the data see less well than this changes nothing


class Sizes(NamedTuple):
    """The rms sizes of the errors that a fit marginalises.

    `lasting` is that of a baseline's error, in log amplitude and in phase.
    """

    lumpiness: float
    decay: float
    lasting: float


# Their log-normal prior is wide but for the decay, which a barely resolved knot cannot tell.
USUAL = Sizes(lumpiness=0.1, decay=0.85, lasting=0.003)
_LOG_WIDTHS = Sizes(lumpiness=2.0, decay=0.15, lasting=2.0)
_LEAST = Sizes(lumpiness=1e-4, decay=0.4, lasting=1e-5)
_MOST = Sizes(lumpiness=0.5, decay=1.0, lasting=0.1)  # beyond these, nothing stays linear
# Terms are chosen as if the knots were at least this lumpy, or lumps could never be found again.
_PRESUMED = Sizes(lumpiness=0.03, decay=0.8, lasting=0.0)


class Allowed(NamedTuple):
    """Which kinds of misfit a fit allows for."""

    lumps: bool
    lasting: bool


@dataclass(frozen=True, eq=False)
class Misfit:
    """The errors beyond gains and noise that a fit marginalises, as linear terms.

    Attributes
    ----------
    terms
        The visibilities that each adds for a unit coefficient, as (term, row).
    powers
        A term's prior standard deviation is the product of the `Sizes` to these powers.
    """

    terms: Array
    powers: Array

    @classmethod
    def of(
        cls, sky: ComponentSky, model: Array, data: Visibilities, sizes: Sizes, allowed: Allowed
    ) -> Misfit:
        """`model` is the sky with its last misfit. The sigmas of `data` hold all white noise."""
        parts = [_extended_flux(data, sky)]
        if allowed.lumps:
            parts += [_halo(data, sky, each) for each in sky if not isinstance(each, Gaussian)]
            for terms, order in _lumps(sky, data.sigma**-2, Sizes(*np.maximum(sizes, _PRESUMED))):
                parts.append(cls(terms, np.c_[np.ones(len(order)), order / 2 - 1, 0 * order]))
        if allowed.lasting:
            parts.append(_lasting_errors(data, model))
        return cls(
            np.vstack([each.terms for each in parts]), np.vstack([each.powers for each in parts])
        )

    def widths(self, sizes: Sizes) -> Array:
        return np.exp(self.powers @ np.log(sizes))

    def likeliest_sizes(self, equations: NormalEquations, start: Sizes) -> Sizes:
        """Those of the highest evidence, given the normal `equations` of the coefficients."""
        if not self.powers.any():
            return start

        def cost(scaled: Array) -> tuple[float, Array]:
            logs = np.log(USUAL) + scaled * _LOG_WIDTHS
            value, by_log_width = _evidence_cost(equations, np.exp(self.powers @ logs))
            return value + float(scaled @ scaled) / 2, _LOG_WIDTHS * (
                by_log_width @ self.powers
            ) + scaled

        first, lowest, highest = np.log(np.divide([start, _LEAST, _MOST], USUAL)) / _LOG_WIDTHS
        # It need not settle, since the components and the noise improve in turn with it.
        options = {"maxfun": 5, "gtol": 0.5}
        best = minimize(cost, first, jac=True, bounds=np.c_[lowest, highest], options=options)
        return Sizes(*(USUAL * np.exp(best.x * _LOG_WIDTHS)).tolist())


def log_prior(sizes: Sizes, allowed: Allowed) -> float:
    scaled = Sizes(*np.log(np.divide(sizes, USUAL)) / _LOG_WIDTHS)
    of_lumps = scaled.lumpiness**2 + scaled.decay**2
    return -0.5 * float(allowed.lumps * of_lumps + allowed.lasting * scaled.lasting**2)


def _evidence_cost(equations: NormalEquations, widths: Array) -> tuple[float, Array]:
    """Minus the log evidence, less a constant; and its gradient by the log of each width."""
    matrix = equations.matrix * np.outer(widths, widths) + np.eye(len(widths))
    root = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    inverse = linalg.lapack.dtrtri(root, lower=1)[0]
    half = inverse @ (widths * equations.right)
    coefficients = half @ inverse
    variances = np.einsum("ij,ij->j", inverse, inverse)
    return float(np.log(np.diag(root)).sum() - half @ half / 2), 1 - variances - coefficients**2


def _extended_flux(data: Visibilities, sky: ComponentSky) -> Misfit:
    """Its prior is only as wide as what the `sky` leaves, since it cannot be negative."""
    within = ~between_sites(data)
    if not within.any():
        return Misfit(np.empty((0, len(data))), np.empty((0, 3)))
    total = np.median(np.abs(data.vis[within]))
    width = max(total - sum(each.flux for each in sky), _LEAST_EXTENDED * total)
    return Misfit(width * within[None], np.zeros((1, 3)))


def _halo(data: Visibilities, sky: ComponentSky, component: Component) -> Misfit:
    """Its size does not follow the component's flux, or the two could grow and cancel."""
    terms = halo(sky, component, _HALO * largest_amplitude(data.select(between_sites(data))))
    return Misfit(terms, np.zeros((len(terms), 3)))


def _lasting_errors(data: Visibilities, model: Array) -> Misfit:
    terms = baseline_slopes(baseline_masks(data, by_band=True), model)
    return Misfit(terms, np.tile([0.0, 0.0, 1.0], (len(terms), 1)))


def _lumps(sky: ComponentSky, weight: Array, sizes: Sizes) -> list[Lumps]:
    """The terms that the data see best, over all components."""
    gaussians = [Shapelets.of_knot(sky, each) for each in sky if isinstance(each, Gaussian)]
    parts = [harmonics(sky, each) for each in sky if not isinstance(each, Gaussian)]
    if not gaussians:
        return parts
    widths = sizes.lumpiness * sizes.decay ** (ORDERS / 2 - 1)
    snr = widths * np.array([each.snr(weight) for each in gaussians])
    count = min(_MOST_TERMS, _MOST_VALUES // len(weight), snr.size)
    least = max(_LEAST_SNR, np.partition(snr, -count, axis=None)[-count])
    return parts + [each.lumps(own >= least) for each, own in zip(gaussians, snr, strict=True)]
