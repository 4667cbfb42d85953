"""Coordinates in which the posterior of blended Gaussians is nearly straight.

Where components overlap, the data fix only the moments of their sum. A flux can then trade against
its neighbour's place and size, along a narrow, curved valley. The visibilities are nearly linear in
each Gaussian's own moments, which are its flux times its shift, and its flux times its variance.
"""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.shapes import EAST, NORTH, VARIANCE
from ehtclosure._core.components.sky import ComponentSky
from ehtclosure._core.inference.target import Potential

_CLEAR_OF_ZERO = 2.0  # standard deviations


class Moments:
    """About the best fit, `sky`, whose parameters have the standard deviations `std`.

    A shift adds to the second moment too. But that would bend the bound of the variance, so it is
    left out for a Gaussian whose size may well be zero.
    """

    def __init__(self, sky: ComponentSky, std: Array) -> None:
        self._best = sky.vector
        is_free = np.array([each.is_free_gaussian for each in sky])
        self._flux = sky.starts[is_free]
        self._place = self._flux + np.array([[NORTH], [EAST]])
        self._variance = self._flux + VARIANCE
        is_round = np.array([not each.free[VARIANCE + 1 :].any() for each in sky])[is_free]
        is_wide = self._best[self._variance] > _CLEAR_OF_ZERO * std[self._variance]
        self._shift_counts = is_round & is_wide

    def linearised(self, vectors: Array) -> Array:
        """The moments of rows of parameters, to first order in their distance from the best."""
        moments = vectors.copy()
        flux = self._best[self._flux]
        more_flux = vectors[:, self._flux] - flux
        moments[:, self._place] = flux * (vectors - self._best)[:, self._place]
        moments[:, self._variance] *= flux
        moments[:, self._variance] += more_flux * self._best[self._variance]
        return moments

    def parameters(self, moments: Array) -> Array:
        flux = moments[self._flux]
        shift = moments[self._place] / flux
        vector = moments.copy()
        vector[self._place] = self._best[self._place] + shift
        vector[self._variance] /= flux
        vector[self._variance] -= self._shift_counts * np.sum(shift**2, axis=0) / 2
        return vector

    def potential(self, of_parameters: Potential) -> Potential:
        """That of the moments, with the Jacobian."""

        def at(moments: Array) -> tuple[float, Array]:
            flux = moments[self._flux]
            if (
                not (flux > 0).all()
                or ((vector := self.parameters(moments))[self._variance] < 0).any()
            ):
                return np.inf, np.zeros(len(moments))
            value, gradient = of_parameters(vector)
            shift = moments[self._place] / flux
            by_variance = gradient[self._variance]
            by_shift = gradient[self._place] - self._shift_counts * shift * by_variance
            through_ratios = np.sum(by_shift * shift, axis=0)
            through_ratios += by_variance * moments[self._variance] / flux
            gradient[self._flux] += (3 - through_ratios) / flux
            gradient[self._place] = by_shift / flux
            gradient[self._variance] = by_variance / flux
            return value + 3 * float(np.log(flux).sum()), gradient

        return at
