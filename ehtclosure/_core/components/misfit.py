"""What components leave unexplained, as linear errors whose sizes the data decide.

A real knot is lumpy. The coefficient of a term of order n in ``lumps.py`` has the variance

    lumpiness² × decay^(n − 2).

A clump of N equal lumps has a lumpiness of 1/√N, and a decay near 1 if the lumps are small.

Beside these are the errors that a baseline keeps through the track, the smooth jet between the
knots, and any extended flux that only the baselines within a site can see.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import minimize

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.core import find_core
from ehtclosure._core.components.lumps import ORDERS, Shapelets, halo, harmonics
from ehtclosure._core.components.shapes import Component, Gaussian
from ehtclosure._core.components.sky import ComponentSky
from ehtclosure._core.components.smooth_jet import smooth_jet
from ehtclosure._core.data.sites import between_sites, largest_amplitude
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.baseline_errors import baseline_masks, baseline_slopes
from ehtclosure._core.least_squares import NormalEquations

# The time goes as the square of the terms. Those that are left out pass for white noise, and twice
# as many find no more knots.
_MOST_TERMS = 150
_MOST_VALUES = 3_000_000  # terms times rows, which bounds the memory
_LEAST_EXTENDED = 0.03  # of the total flux; the gains alone change that by more
_HALO = 0.2  # of the largest amplitude between sites
# The smooth jet's flux over the largest amplitude. It is not estimated: once the Gaussians have
# taken that flux up, the evidence would shrink it to nothing.
_JET = 0.08
_LEAST_SNR = 0.3  # a term that the data see less well than this changes nothing


class Sizes(NamedTuple):
    """The rms sizes of the errors that a fit marginalises.

    The core's lumpiness is its own, since a core is no clump. With that of the knots, it could hide
    a neighbour at no cost. `lasting` is the size of a baseline's error, in log amplitude and in
    phase.
    """

    lumpiness: float
    of_core: float
    decay: float
    lasting: float


# Their log-normal prior is wide but for the decay, which a barely resolved knot cannot tell.
USUAL = Sizes(lumpiness=0.1, of_core=0.03, decay=0.85, lasting=0.003)
_LOG_WIDTHS = Sizes(lumpiness=2.0, of_core=1.0, decay=0.15, lasting=2.0)
_LEAST = Sizes(lumpiness=1e-4, of_core=1e-4, decay=0.4, lasting=1e-5)
# Beyond these, nothing stays linear.
_MOST = Sizes(lumpiness=0.4, of_core=0.3, decay=1.0, lasting=0.1)
# Terms are chosen as if the knots were at least this lumpy, or lumps could never be found again.
_PRESUMED = Sizes(lumpiness=0.03, of_core=0.03, decay=0.8, lasting=0.0)


class Allowed(NamedTuple):
    """Which kinds of misfit a fit allows for."""

    lumps: bool
    lasting: bool
    jet: bool = False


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
        cls,
        sky: ComponentSky,
        model: Array,
        data: Visibilities,
        sizes: Sizes,
        allowed: Allowed,
        smooth: Collection[Component] = (),
    ) -> Misfit:
        """`model` is the sky with its last misfit. The sigmas of `data` hold all white noise.

        The `smooth` components get no lumps.
        """
        parts = [_extended_flux(data, sky)]
        if allowed.lumps:
            parts += [_halo(data, sky, each) for each in sky if not isinstance(each, Gaussian)]
            parts += _lumps(sky, data.sigma**-2, Sizes(*np.maximum(sizes, _PRESUMED)), smooth)
        if allowed.jet:
            parts.append(cls.sized(_JET * largest_amplitude(data) * smooth_jet(sky)))
        if allowed.lasting:
            parts.append(_lasting_errors(data, model))
        return cls.joined(parts)

    @classmethod
    def joined(cls, parts: list[Misfit]) -> Misfit:
        return cls(
            np.vstack([each.terms for each in parts]), np.vstack([each.powers for each in parts])
        )

    @classmethod
    def sized(cls, terms: Array, **powers: Array | float) -> Misfit:
        """With these powers of the `Sizes` that are named, and none of the others."""
        columns = (np.broadcast_to(powers.get(name, 0.0), len(terms)) for name in Sizes._fields)
        return cls(terms, np.column_stack([*columns]))

    def widths(self, sizes: Sizes) -> Array:
        return np.exp(self.powers @ np.log(sizes))

    def likeliest_sizes(self, equations: NormalEquations, start: Sizes) -> Sizes:
        """Those of the highest evidence, given the normal `equations` of the coefficients."""
        if not self.powers.any():
            return start

        def cost(scaled: Array) -> tuple[float, Array]:
            logs = np.log(USUAL) + scaled * _LOG_WIDTHS
            value, by_log_width = _evidence_cost(equations, np.exp(self.powers @ logs))
            gradient = _LOG_WIDTHS * (by_log_width @ self.powers) + scaled
            return value + float(scaled @ scaled) / 2, gradient

        first, lowest, highest = np.log(np.divide([start, _LEAST, _MOST], USUAL)) / _LOG_WIDTHS
        # It need not settle, since the components and the noise improve in turn with it.
        options = {"maxfun": 5, "gtol": 0.5}
        best = minimize(cost, first, jac=True, bounds=np.c_[lowest, highest], options=options)
        return Sizes(*(USUAL * np.exp(best.x * _LOG_WIDTHS)).tolist())


def log_prior(sizes: Sizes, allowed: Allowed) -> float:
    scaled = np.log(np.divide(sizes, USUAL)) / _LOG_WIDTHS
    counts = Sizes(allowed.lumps, allowed.lumps, allowed.lumps, allowed.lasting)
    return -0.5 * float(np.dot(counts, scaled**2))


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
        return Misfit.sized(np.empty((0, len(data))))
    total = np.median(np.abs(data.vis[within]))
    width = max(total - sum(each.flux for each in sky), _LEAST_EXTENDED * total)
    return Misfit.sized(width * within[None])


def _halo(data: Visibilities, sky: ComponentSky, component: Component) -> Misfit:
    """Its size does not follow the component's flux, or the two could grow and cancel."""
    terms = halo(sky, component, _HALO * largest_amplitude(data.select(between_sites(data))))
    return Misfit.sized(terms)


def _lasting_errors(data: Visibilities, model: Array) -> Misfit:
    terms = baseline_slopes(baseline_masks(data, by_band=True), model)
    return Misfit.sized(terms, lasting=1)


def _lumps(
    sky: ComponentSky, weight: Array, sizes: Sizes, smooth: Collection[Component]
) -> list[Misfit]:
    """The terms that the data see best, over all components."""
    core = sky.components[find_core(sky)]
    found = {each: harmonics(sky, each) for each in sky if not isinstance(each, Gaussian)}
    size_of = {each: "lumpiness" for each in sky}
    if isinstance(core, Gaussian):
        size_of[core] = "of_core"
    knots = {
        each: Shapelets.of_knot(sky, each)
        for each in sky
        if isinstance(each, Gaussian) and each not in smooth
    }
    if knots:
        decay = sizes.decay ** (ORDERS / 2 - 1)
        snr = [
            getattr(sizes, size_of[each]) * decay * own.snr(weight) for each, own in knots.items()
        ]
        count = min(_MOST_TERMS, _MOST_VALUES // len(weight), np.size(snr))
        least = max(_LEAST_SNR, np.partition(snr, -count, axis=None)[-count])
        found |= {
            each: knots[each].lumps(own >= least) for each, own in zip(knots, snr, strict=True)
        }
    return [
        Misfit.sized(terms, decay=order / 2 - 1, **{size_of[each]: 1.0})
        for each, (terms, order) in found.items()
    ]
