"""The components of a model: elliptical Gaussians, and shapes that someone else computes.

Fluxes are in Jy, lengths in µas, and angles in radians east of north. A wavevector `k` is
2π (v, u) in radians per µas, as an array of (2, row).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import between_sites, widest_fringe
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.sky.images import FWHM_PER_SIGMA

# Every component's values begin with the first three. The rest are a Gaussian's.
FLUX, NORTH, EAST, VARIANCE, SQUARED_RATIO, ANGLE = range(6)
PLACE = slice(NORTH, EAST + 1)
SHAPE = slice(EAST + 1, None)

# A scale-free prior over four decades has a density of about 1 / (10 x) at x.
_SCALE_FREE = 10.0
_NEARLY_ROUND = 0.9  # a squared ratio at which the angle has an effect, so that it can turn
_DIFFERENCE = 1e-7  # of a parameter's span, for a derivative by a finite difference


class Parameter(NamedTuple):
    """One parameter of a component. Its `span` is one over its prior's density, at its value."""

    name: str
    lowest: float
    highest: float
    span: float
    is_angle: bool = False


class Scales(NamedTuple):
    """What the data can tell: their resolution, and the most flux and FWHM of one component."""

    resolution: float
    most_flux: float
    most_fwhm: float

    @classmethod
    def of(cls, data: Visibilities) -> Scales:
        """A Gaussian as wide as the widest fringe shows 3 % of its flux, so it could have any."""
        # Baselines within a site see all the flux. Without those, most of it may be hidden.
        hidden = 10.0 if between_sites(data).all() else 1.2
        return cls(data.resolution, hidden * np.abs(data.vis).max(), widest_fringe(data))


@dataclass(frozen=True, eq=False)
class Component(ABC):
    """One component of a sky. `free` marks the `values` that are fitted."""

    values: Array
    free: Array

    @property
    def flux(self) -> float:
        return float(self.values[FLUX])

    @property
    def place(self) -> Array:
        return self.values[PLACE]

    @property
    def is_free_gaussian(self) -> bool:
        """Whether it is a Gaussian whose flux, place and size are all fitted."""
        return isinstance(self, Gaussian) and bool(self.free[: VARIANCE + 1].all())

    @property
    @abstractmethod
    def sigma(self) -> float:
        """Its rms extent along its longest axis."""

    @property
    def mean_variance(self) -> float:
        """Its variance, averaged over the directions."""
        return self.sigma**2

    @abstractmethod
    def profile(self, k: Array) -> Array:
        """Its visibilities, for unit flux and at the origin."""

    @abstractmethod
    def profile_slopes(self, k: Array, profile: Array) -> list[Array]:
        """The derivatives of the `profile` by each free parameter of the shape."""

    @abstractmethod
    def shape_parameters(self, scales: Scales) -> list[Parameter]: ...

    def parameters(self, scales: Scales, origin: Array) -> list[Parameter]:
        """Places near the `origin` are the likelier, as they are near the core of a jet."""
        distance = np.hypot(np.linalg.norm(self.place - origin), max(scales.resolution, self.sigma))
        place_span = _SCALE_FREE * distance / 2
        return [
            Parameter("flux", 0.0, max(scales.most_flux, self.flux), _SCALE_FREE * self.flux),
            Parameter("north", -np.inf, np.inf, place_span),
            Parameter("east", -np.inf, np.inf, place_span),
            *self.shape_parameters(scales),
        ]

    def with_values(self, which: int | slice | Array, values: Array | float) -> Self:
        changed = self.values.copy()
        changed[which] = values
        return replace(self, values=changed)


@dataclass(frozen=True, eq=False)
class Gaussian(Component):
    """Its shape is the variance along its major axis, its squared axial ratio, and the angle.

    The squares are used because the visibilities of a small source are nearly linear in them, down
    to a size of zero.
    """

    @classmethod
    def of(
        cls,
        flux: float,
        place: Sequence[float] | Array,
        fwhm: float,
        ratio: float = 1.0,
        angle: float = 0.0,
        free: Sequence[bool] = (True, True, True, True, False, False),
    ) -> Gaussian:
        if ratio > 1:  # the other axis is the major one
            return cls.of(flux, place, fwhm * ratio, 1 / ratio, angle + np.pi / 2, free)
        squared_ratio = min(ratio**2, _NEARLY_ROUND) if free[SQUARED_RATIO] else ratio**2
        values = [flux, *place, (fwhm / FWHM_PER_SIGMA) ** 2, squared_ratio, angle]
        return cls(np.array(values, float), np.array(free, bool))

    @property
    def sigma(self) -> float:
        return float(np.sqrt(self.values[VARIANCE]))

    @property
    def mean_variance(self) -> float:
        return float(self.values[VARIANCE] * (1 + self.values[SQUARED_RATIO]) / 2)

    @property
    def fwhm(self) -> float:
        return FWHM_PER_SIGMA * self.sigma

    @property
    def ratio(self) -> float:
        return float(np.sqrt(self.values[SQUARED_RATIO]))

    @property
    def angle(self) -> float:
        return float(self.values[ANGLE])

    @property
    def covariance(self) -> Array:
        """Its second moments, in north and east."""
        along, across = self.along_and_across(np.eye(2))
        shape = np.outer(along, along) + self.values[SQUARED_RATIO] * np.outer(across, across)
        return self.values[VARIANCE] * shape

    @property
    def is_ellipse(self) -> bool:
        """Whether its axial ratio is fitted."""
        return bool(self.free[SQUARED_RATIO])

    def along_and_across(self, k: Array) -> tuple[Array, Array]:
        """The parts of `k` along its major and its minor axis."""
        sine = np.sin(self.angle)
        cosine = np.cos(self.angle)
        return cosine * k[0] + sine * k[1], cosine * k[1] - sine * k[0]

    def profile(self, k: Array) -> Array:
        along, across = self.along_and_across(k)
        squared = along**2 + self.values[SQUARED_RATIO] * across**2
        # Far below any noise, and clear of the slow arithmetic of tiny numbers.
        return np.exp(np.maximum(-0.5 * self.values[VARIANCE] * squared, -100))

    def profile_slopes(self, k: Array, profile: Array) -> list[Array]:
        along, across = self.along_and_across(k)
        variance, squared_ratio, _ = self.values[SHAPE]
        slopes = []
        if self.free[VARIANCE]:
            slopes.append(-0.5 * (along**2 + squared_ratio * across**2) * profile)
        if self.free[SQUARED_RATIO]:
            slopes.append(-0.5 * variance * across**2 * profile)
        if self.free[ANGLE]:
            slopes.append(variance * (squared_ratio - 1) * along * across * profile)
        return slopes

    def shape_parameters(self, scales: Scales) -> list[Parameter]:
        variance = self.values[VARIANCE]
        unresolved = (scales.resolution / 2 / FWHM_PER_SIGMA) ** 2
        largest = max((scales.most_fwhm / FWHM_PER_SIGMA) ** 2, variance)
        return [
            Parameter("variance", 0.0, largest, _SCALE_FREE * (variance + unresolved)),
            Parameter("squared_ratio", 0.0, 1.0, 1.0),
            Parameter("angle", -np.inf, np.inf, np.pi),
        ]


@dataclass(frozen=True, eq=False)
class OtherShape(Component):
    """Such as a ring.

    Attributes
    ----------
    kind
        Its name for users.
    function
        Gives the profile, from `k` and the values of the shape.
    shape
        A `Parameter` for each of those values.
    """

    kind: str
    function: Callable[[Array, Array], Array]
    shape: tuple[Parameter, ...]

    @property
    def sigma(self) -> float:
        """From how fast the visibilities fall on very short baselines."""
        length = 1e-3 / max(each.span for each in self.shape)
        lowest = np.abs(self.profile(length * np.eye(2))).min()
        return float(np.sqrt(max(-2 * np.log(lowest), 0)) / length)

    def profile(self, k: Array) -> Array:
        return self.function(k, self.values[SHAPE])

    def profile_slopes(self, k: Array, profile: Array) -> list[Array]:
        slopes = []
        for number in np.flatnonzero(self.free[SHAPE]):
            parameter = self.shape[number]
            moved = self.values[SHAPE].copy()
            step = _DIFFERENCE * parameter.span
            if moved[number] + step > parameter.highest:
                step = -step
            moved[number] += step
            slopes.append((self.function(k, moved) - profile) / step)
        return slopes

    def shape_parameters(self, scales: Scales) -> list[Parameter]:
        return list(self.shape)
