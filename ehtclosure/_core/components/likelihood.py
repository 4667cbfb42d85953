"""The likelihood of a sky of components, with the gains and the misfit marginalised.

It is Gaussian in the sky's visibilities, and holds near the fit about which it was made. A fit is
refined by making it again about each better sky.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.misfit import Misfit, Sizes
from ehtclosure._core.components.sky import ComponentSky
from ehtclosure._core.covariance import Marginalised
from ehtclosure._core.gains.self_calibration import SelfCalibration, halves, joined
from ehtclosure._core.least_squares import NormalEquations

# Data with unknown gains hold no position, and closures no flux. Those are pinned where they are,
# to this share of the resolution or of the flux. Any value that leaves the shape alone would do.
_PINNED = 1e-3


class _Solution(NamedTuple):
    """A sky's χ², the inverse covariance times its residual, and how far it is off the pins."""

    chi2: float
    weighted: Array
    off_pins: Array


class ComponentLikelihood:
    """The likelihood of skies that lie near the one that it is made about.

    Parameters
    ----------
    sky
        The components of the model that `calibration` is linear about.
    sizes
        Where the search for the sizes of the misfit begins.
    free_position, free_scale
        Whether the gains can take up any shift of the sky, and any factor.
    """

    def __init__(
        self,
        calibration: SelfCalibration,
        sky: ComponentSky,
        misfit: Misfit,
        sizes: Sizes,
        free_position: bool,
        free_scale: bool,
    ) -> None:
        self.calibration = calibration
        self._reciprocal = 1 / calibration.model
        self._origin = halves(sky.visibilities * self._reciprocal)
        weight = calibration.weight
        self._unit = halves(np.ones(len(weight), complex))
        self._level = self._unit * np.tile(weight, 2)
        self._level /= self._level @ self._origin

        pins = [self._level] * (free_scale and sky.can_scale)
        if free_position and sky.can_move:
            k = sky.coverage.k * sky.resolution
            pins += [halves(1j * weight * each) / (weight @ np.sum(k**2, axis=0)) for each in k]
        self._pins = np.reshape(pins, (-1, len(self._unit))) / _PINNED

        self._design = calibration.columns(misfit.terms)
        matrix = calibration.products(self._design)
        self.sizes = misfit.likeliest_sizes(self._of_misfit(sky, matrix), sizes)
        self._widths = misfit.widths(self.sizes)
        self._covariance = Marginalised(calibration, self._design, matrix, self._widths)
        self.log_det = self._covariance.log_det
        # A climb and its evidence ask for the same things, which are kept while their sky is.
        self._solutions = WeakKeyDictionary[ComponentSky, _Solution]()
        self._equations = WeakKeyDictionary[ComponentSky, NormalEquations]()

    def chi2(self, sky: ComponentSky) -> float:
        return self._solved(sky).chi2

    def chi2_and_pull(self, sky: ComponentSky) -> tuple[float, Array]:
        """χ², and how fast χ²/2 falls with each parameter."""
        chi2, weighted, off_pins = self._solved(sky)
        relative = halves(sky.visibilities * self._reciprocal)
        level = self._level @ relative
        through_level = weighted @ (self._unit - relative / level)
        by_relative = (weighted + through_level * self._level) / level + off_pins @ self._pins
        by_model = joined(by_relative).conj() * self._reciprocal
        return chi2, (sky.slopes @ by_model).real

    def equations(self, sky: ComponentSky) -> NormalEquations:
        """Gauss–Newton's, for a step of the parameters."""
        if sky not in self._equations:
            self._equations[sky] = self.equations_along(sky, sky.slopes)
        return self._equations[sky]

    def equations_along(self, sky: ComponentSky, slopes: Array) -> NormalEquations:
        """Those for a step from the `sky` along any `slopes` of its visibilities."""
        columns, on_pins = self._jacobian(sky, slopes)
        _, weighted, off_pins = self._solved(sky)
        by_gains = self.calibration.weigh(columns)
        matrix = columns.T @ by_gains - self._covariance.explained_products(by_gains)
        return NormalEquations(
            matrix + on_pins.T @ on_pins, weighted @ columns + off_pins @ on_pins
        )

    def model(self, sky: ComponentSky, rng: np.random.Generator | None = None) -> Array:
        """The `sky` with its misfit: the best one, or with `rng` a draw."""
        coefficients = self._covariance.unknowns(self._residuals(sky)[0], rng)
        misfit = self.level(sky) * joined(self._design @ coefficients) * self.calibration.model
        return sky.visibilities + misfit

    def level(self, sky: ComponentSky) -> float:
        """How many times as bright the `sky` is as the one that this is linear about."""
        return float(self._level @ halves(sky.visibilities * self._reciprocal))

    def level_slopes(self, sky: ComponentSky) -> Array:
        """The derivatives of the log of the `level`."""
        return halves(sky.slopes * self._reciprocal) @ self._level / self.level(sky)

    def leftover(self, sky: ComponentSky) -> Array:
        """What no gain or misfit explains, in sigmas, with the amplitude's part real."""
        return joined(self._solved(sky).weighted) / np.sqrt(self.calibration.weight)

    def pull(self, sky: ComponentSky) -> Array:
        """How fast χ²/2 falls with each row's visibility. Its map shows what the `sky` lacks."""
        return self.leftover(sky) * np.sqrt(self.calibration.weight) * self._reciprocal.conj()

    def dof(self, sky: ComponentSky) -> Array:
        """How many degrees of freedom each row's `leftover` has. All rows share the sky's cost."""
        dof = np.maximum(2 - self.calibration.leverage, 0)
        return dof * max(1 - (self._misfit_dof + len(sky.vector)) / dof.sum(), 0.01)

    def reduced_chi2(self, sky: ComponentSky) -> float:
        return float(np.sum(np.abs(self.leftover(sky)) ** 2) / self.dof(sky).sum())

    @cached_property
    def _misfit_dof(self) -> float:
        """How many of the misfit's coefficients the data decide."""
        return float(np.sum(1 - self._covariance.variances() / self._widths**2))

    def _solved(self, sky: ComponentSky) -> _Solution:
        if sky not in self._solutions:
            residual, off_pins = self._residuals(sky)
            chi2, weighted = self._covariance.misfit(residual)
            self._solutions[sky] = _Solution(chi2 + float(off_pins @ off_pins), weighted, off_pins)
        return self._solutions[sky]

    def _residuals(self, sky: ComponentSky) -> tuple[Array, Array]:
        """Those of the data, and of the pins.

        The sky's overall level is taken out as a log. The gains can change it by far more than the
        noise, and the misfit must scale with it.
        """
        relative = halves(sky.visibilities * self._reciprocal)
        level = max(self._level @ relative, 1e-9)
        residual = self.calibration.residual + (1 - np.log(level)) * self._unit - relative / level
        return residual, self._pins @ (self._origin - relative)

    def _jacobian(self, sky: ComponentSky, slopes: Array) -> tuple[Array, Array]:
        """How fast both `_residuals` fall, with a column for each of the `slopes`."""
        relative = halves(sky.visibilities * self._reciprocal)
        level = self._level @ relative
        columns = self.calibration.columns(slopes)
        through_level = np.outer(self._unit - relative / level, self._level @ columns)
        return (columns + through_level) / level, self._pins @ columns

    def _of_misfit(self, sky: ComponentSky, matrix: Array) -> NormalEquations:
        """The equations of the misfit's coefficients, with the sky's parameters marginalised."""
        columns, on_pins = self._jacobian(sky, sky.slopes * sky.spans[:, None])
        residual = self._residuals(sky)[0]
        both = np.column_stack([columns, residual])
        weighted = self.calibration.weigh(both)
        products = both.T @ weighted
        own = products[:-1, :-1] + on_pins.T @ on_pins + np.eye(len(sky.spans))
        pulls = weighted.T @ self._design
        # The ridge is for parameters that do exactly the same, as those of twin components do.
        root = linalg.cholesky(own + 1e-9 * np.diag(np.diag(own)), check_finite=False)
        taken = linalg.solve_triangular(root, np.c_[pulls[:-1], products[:-1, -1]], trans="T")
        taken, right = taken[:, :-1], taken[:, -1]
        return NormalEquations(matrix - taken.T @ taken, pulls[-1] - right @ taken)
