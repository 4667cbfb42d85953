"""One epoch's likelihood, with its features held near their tracks.

The epoch keeps its own gains, fluxes and core. The likelihood is that of `fit`, made about the
model that `fit` found, less the steady jet that all epochs share.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.likelihood import ComponentLikelihood
from ehtclosure._core.components.misfit import Allowed, Misfit, Sizes, log_prior
from ehtclosure._core.components.shapes import EAST, FLUX, NORTH, VARIANCE, Gaussian
from ehtclosure._core.components.sky import ComponentSky
from ehtclosure._core.components.smooth_jet import Cone
from ehtclosure._core.gains.self_calibration import SelfCalibration, halves
from ehtclosure._core.least_squares import NormalEquations
from ehtclosure._core.sky.images import FWHM_PER_SIGMA

_ALLOWED = Allowed(lumps=True, lasting=True)
_UNSTEADY = 0.1  # the share of the steady jet's prior by which it may differ in one epoch
_SMALLEST = 0.15  # a FWHM in resolutions, added in quadrature so that a point has a log size
_AXES = np.array([NORTH, EAST, FLUX, VARIANCE])  # the parameter behind each axis of a track


def looks_of(flux: Array, fwhm: Array, resolution: float) -> Array:
    """The log flux and the log size, as (component, 2)."""
    return np.log(np.c_[flux, np.hypot(fwhm, _SMALLEST * resolution)])


def knot_of(values: Array, resolution: float) -> Gaussian:
    """From its place and its looks."""
    flux, size = np.exp(values[2:])
    return Gaussian.of(flux, values[:2], np.sqrt(max(size**2 - (_SMALLEST * resolution) ** 2, 0)))


class SteadyJet(NamedTuple):
    """The smooth emission that all epochs share: `values` of the terms of a cone, in `unit` Jy."""

    cone: Cone
    unit: float
    values: Array

    def terms(self, sky: ComponentSky) -> Array:
        return self.unit * self.cone.terms(sky.coverage.k) * sky.fringe_of(sky.components[0])


class Expected(NamedTuple):
    """What the tracks say of the first components after the core.

    Attributes
    ----------
    values, covariance
        The place from the core and the looks, as (component, 4); and the covariance of them all.
    resolution
        That of the looks.
    """

    values: Array
    covariance: Array
    resolution: float


class Held:
    """The likelihood times the prior. The `calibration` is about a model on which `sky` lies."""

    def __init__(
        self,
        calibration: SelfCalibration,
        sky: ComponentSky,
        sizes: Sizes,
        expected: Expected,
        jet: SteadyJet,
    ) -> None:
        self._expected = expected
        self._precision = np.linalg.inv(expected.covariance)
        self._own = sky.starts[1 : len(expected.values) + 1, None] + _AXES
        self._jet = jet
        self._terms = jet.terms(sky)
        less_jet = copy.copy(calibration)
        less_jet.residual = less_jet.residual - halves(jet.values @ self._terms / less_jet.model)
        misfit = Misfit.of(sky, calibration.model, calibration.data, sizes, _ALLOWED)
        misfit = Misfit.joined([misfit, Misfit.sized(_UNSTEADY * self._terms)])
        self.likelihood = ComponentLikelihood(
            less_jet, sky, misfit, sizes, free_position=True, free_scale=False
        )

    def chi2(self, sky: ComponentSky) -> float:
        offset = self._expected.values.ravel() - self._tracked(sky)[0]
        return self.likelihood.chi2(sky) + float(offset @ self._precision @ offset)

    def equations(self, sky: ComponentSky) -> NormalEquations:
        return self.with_prior(self.likelihood.equations(sky), sky)

    def with_prior(self, step: NormalEquations, sky: ComponentSky) -> NormalEquations:
        """For a `step` whose first unknowns are the sky's."""
        values, slopes = self._tracked(sky)
        slopes = np.pad(slopes, ((0, 0), (0, len(step.right) - len(sky.vector))))
        weighted = slopes.T @ self._precision
        right = step.right + weighted @ (self._expected.values.ravel() - values)
        return NormalEquations(self._bounded(step, sky) + weighted @ slopes, right)

    def log_evidence(self, sky: ComponentSky) -> float:
        """By Laplace's method. What is not expected has the prior of `fit`."""
        slopes = self._tracked(sky)[1]
        own = self._own.ravel()
        spans = np.delete(sky.spans, own)
        deviance = self.chi2(sky) + self.likelihood.log_det
        deviance += np.linalg.slogdet(self._expected.covariance)[1]
        deviance -= 2 * np.log(np.diag(slopes[:, own])).sum()
        deviance += np.linalg.slogdet(self.equations(sky).matrix)[1]
        deviance += np.log(spans**2 / (2 * np.pi)).sum()
        return float(log_prior(self.likelihood.sizes, _ALLOWED) - deviance / 2)

    def of_tracks(self, sky: ComponentSky) -> NormalEquations:
        """What the data alone say of the expected values and the steady jet."""
        step = self.likelihood.equations_along(sky, np.vstack([sky.slopes, self._terms]))
        values, slopes = self._tracked(sky)
        own = self._own.ravel()
        forward = np.eye(len(step.right))
        forward[own, : len(sky.vector)] = slopes
        change = np.linalg.inv(forward)
        step = NormalEquations(change.T @ self._bounded(step, sky) @ change, step.right @ change)
        # A size that rests on its bound is not free to follow.
        others = np.setdiff1d(np.flatnonzero(sky.vector > sky.bounds[0]), own)
        matrix, right = step.given(others, np.r_[own, len(sky.vector) : len(change)])
        return NormalEquations(matrix, right + matrix @ np.r_[values, self._jet.values])

    def significance(self, sky: ComponentSky) -> Array:
        """Each flux in its own errors, with no help from the flux that was expected."""
        flux = sky.vector[sky.starts]
        precision = flux**2 / np.diag(self.equations(sky).covariance())[sky.starts]
        pull = precision.copy()
        own = slice(1, len(self._own) + 1)
        of_prior = np.diag(self._precision)[2::4]
        precision[own] = np.maximum(precision[own] - of_prior, 1e-3)
        pull[own] = precision[own] - of_prior * (self._expected.values[:, 2] - np.log(flux[own]))
        return np.asarray(pull / np.sqrt(precision))

    def _tracked(self, sky: ComponentSky) -> tuple[Array, Array]:
        """The values that the tracks speak of, in a row; and their slopes by the parameters."""
        north, east, flux, variance = sky.vector[self._own].T
        looks = looks_of(flux, FWHM_PER_SIGMA * np.sqrt(variance), self._expected.resolution)
        values = np.c_[np.c_[north, east] - sky.components[0].place, looks]
        slopes = np.eye(len(sky.vector))[self._own]
        slopes[:, 0, NORTH] = slopes[:, 1, EAST] = -1
        slopes[:, 2] /= flux[:, None]
        slopes[:, 3] *= FWHM_PER_SIGMA**2 / 2 * np.exp(-2 * looks[:, 1:])
        return values.ravel(), slopes.reshape(-1, len(sky.vector))

    def _bounded(self, step: NormalEquations, sky: ComponentSky) -> Array:
        """Its matrix, with what neither data nor tracks see held within its prior's span."""
        precision = np.zeros(len(step.right))
        precision[: len(sky.spans)] = sky.spans**-2.0
        precision[self._own] *= 1e-4  # only so that the matrix stays positive
        return step.matrix + np.diag(precision)
