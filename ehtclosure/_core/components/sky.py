"""A sky that is a sum of components, as a function of their free parameters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.shapes import (
    EAST,
    FLUX,
    NORTH,
    PLACE,
    Component,
    Parameter,
    Scales,
)
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.sky.images import FWHM_PER_SIGMA
from ehtclosure._core.units import MICROARCSECOND

_PER_MICROARCSECOND = 2 * np.pi * MICROARCSECOND  # from wavelengths to radians of phase
NEAREST = 0.2  # resolutions; a nearer component is only a change of its neighbour's shape


@dataclass(frozen=True, eq=False)
class Coverage:
    """Where the rows sample the sky's transform.

    Attributes
    ----------
    k
        Their wavevectors.
    spread
        The covariance of the wavevectors that were averaged into each row, as (row, 2, 2).
    """

    k: Array
    spread: Array

    @classmethod
    def of(cls, data: Visibilities, uv_spread: Array | None = None) -> Coverage:
        spread = np.zeros((len(data), 2, 2)) if uv_spread is None else uv_spread
        return cls(
            _PER_MICROARCSECOND * np.array([data.v, data.u]),
            _PER_MICROARCSECOND**2 * spread[:, ::-1, ::-1],
        )

    def fringe(self, place: Array, steady: Array) -> Array:
        """A point's visibilities, less what averaging costs it so far from the `steady` place.

        That loss is under 2 %, but at a high S/N it would pass for a size.
        """
        offset = place - steady
        loss = 0.5 * self.spread.reshape(-1, 4) @ np.outer(offset, offset).ravel()
        return np.exp(1j * (place @ self.k) - loss)


@dataclass(frozen=True, eq=False)
class ComponentSky:
    """A sky of a few components, with their visibilities on some rows.

    `steady` is the place whose fringe the data's phases follow within an average.
    """

    components: tuple[Component, ...]
    coverage: Coverage
    scales: Scales
    steady: Array

    def __iter__(self) -> Iterator[Component]:
        return iter(self.components)

    def __len__(self) -> int:
        return len(self.components)

    @property
    def resolution(self) -> float:
        return self.scales.resolution

    @cached_property
    def vector(self) -> Array:
        """The free parameters, component after component."""
        return np.concatenate([each.values[each.free] for each in self])

    @cached_property
    def starts(self) -> Array:
        """Where each component's parameters begin in `vector`."""
        return np.cumsum([0, *(each.free.sum() for each in self)])[:-1]

    @cached_property
    def parameters(self) -> list[Parameter]:
        """One for each entry of `vector`."""
        origin = self.brightest.place
        return [
            parameter
            for each in self
            for parameter, free in zip(each.parameters(self.scales, origin), each.free, strict=True)
            if free
        ]

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        lowest = np.array([each.lowest for each in self.parameters])
        return lowest, np.array([each.highest for each in self.parameters])

    @cached_property
    def spans(self) -> Array:
        return np.array([each.span for each in self.parameters])

    @property
    def brightest(self) -> Component:
        return max(self, key=self.peak_of)

    def peak_of(self, component: Component) -> float:
        """Its brightness at half the nominal resolution, on no set scale."""
        return component.flux / (component.sigma**2 + (self.resolution / 2 / FWHM_PER_SIGMA) ** 2)

    @property
    def radius(self) -> float:
        """How far from the `steady` place it has detail that averaging could smear.

        A large component shows only on short baselines, whose fringes move less.
        """
        return max(
            float(
                np.linalg.norm(each.place - self.steady) / max(1, 2 * each.sigma / self.resolution)
            )
            for each in self
        )

    @property
    def extent(self) -> float:
        """How far its components lie from the brightest."""
        return max(float(np.linalg.norm(each.place - self.brightest.place)) for each in self)

    @property
    def can_move(self) -> bool:
        return all(each.free[PLACE].all() for each in self)

    @property
    def can_scale(self) -> bool:
        return all(each.free[FLUX] for each in self)

    def of(self, components: Sequence[Component]) -> ComponentSky:
        return ComponentSky(tuple(components), self.coverage, self.scales, self.steady)

    def at(self, vector: Array) -> ComponentSky:
        values = np.split(vector, self.starts[1:])
        return self.of(
            [each.with_values(each.free, own) for each, own in zip(self, values, strict=True)]
        )

    def moved(self, shift: Array) -> ComponentSky:
        moved = tuple(each.with_values(PLACE, each.place + shift) for each in self)
        return ComponentSky(moved, self.coverage, self.scales, self.steady + shift)

    def fringe_of(self, component: Component) -> Array:
        return self.coverage.fringe(component.place, self.steady)

    def visibilities_of(self, component: Component) -> Array:
        return component.flux * self.fringe_of(component) * component.profile(self.coverage.k)

    @cached_property
    def visibilities(self) -> Array:
        return np.sum(
            [each.flux * fringe * profile for each, fringe, profile in self._factors], axis=0
        )

    @cached_property
    def slopes(self) -> Array:
        """The derivatives of the `visibilities`, as (parameter, row).

        The loss in averaging changes too slowly with the place to count here.
        """
        k = self.coverage.k
        rows = []
        for each, fringe, profile in self._factors:
            unit = fringe * profile
            if each.free[FLUX]:
                rows.append(unit)
            for axis, number in enumerate((NORTH, EAST)):
                if each.free[number]:
                    rows.append(1j * each.flux * k[axis] * unit)
            rows += [each.flux * slope * fringe for slope in each.profile_slopes(k, profile)]
        return np.array(rows)

    @cached_property
    def _factors(self) -> list[tuple[Component, Array, Array]]:
        return [(each, self.fringe_of(each), each.profile(self.coverage.k)) for each in self]
