"""The components that `fit` found in each epoch, measured from one core."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.shapes import PLACE, Component, Gaussian
from ehtclosure._core.data.calibrated import Calibrated
from ehtclosure._core.kinematics.detections import UNLINKED, Detections
from ehtclosure._core.sky.images import FWHM_PER_SIGMA

# An upstream component within so many resolutions, and with this share of the flux, is the core.
_CORE_REACH, _CORE_SHARE = 1.0, 0.25
SAME = 0.35  # resolutions; this near, or within half its FWHM, a component is an expected one


class Epoch(NamedTuple):
    """What `fit` found on one day. Its `components` begin with the core.

    Their `errors` are of each coordinate of their places.
    """

    time: float
    calibrated: Calibrated
    components: tuple[Component, ...]
    errors: Array

    def kept(self, which: Array) -> Epoch:
        """With the core, and some components after it, by a mask or by their numbers."""
        kept = np.r_[0, np.arange(1, len(self.components))[which]]
        components = tuple(self.components[k] for k in kept)
        return self._replace(components=components, errors=self.errors[kept])


class Linked(NamedTuple):
    """Epochs, and for each the feature of every component after the core, or `UNLINKED`."""

    epochs: list[Epoch]
    numbers: list[Array]

    @property
    def number(self) -> Array:
        return np.concatenate(self.numbers)

    @property
    def has_features(self) -> bool:
        return bool((self.number >= 0).any())

    def kept(self, masks: Sequence[Array]) -> Linked:
        """With the core, and the components that the `masks` mark or number."""
        epochs = [epoch.kept(mask) for epoch, mask in zip(self.epochs, masks, strict=True)]
        return Linked(epochs, [own[mask] for own, mask in zip(self.numbers, masks, strict=True)])

    def without(self, feature: int) -> Linked:
        return self.kept([own != feature for own in self.numbers])

    def with_tails_swapped(self, one: int, other: int, first: int) -> Linked:
        """Two features trade their components from the `first` epoch on."""
        tails = [np.select([n == one, n == other], [other, one], n) for n in self.numbers[first:]]
        return Linked(self.epochs, self.numbers[:first] + tails)

    def with_feature(
        self, knots: Mapping[int, Gaussian], resolution: float, feature: int | None = None
    ) -> Linked:
        """By default a new one. Its `knots` count from the core, and oust unlinked neighbours."""
        feature = self.number.max(initial=UNLINKED) + 1 if feature is None else feature
        epochs, numbers = [*self.epochs], [*self.numbers]
        for index, knot in knots.items():
            core, *others = epochs[index].components
            placed = knot.with_values(PLACE, core.place + knot.place)
            gaps = np.array([np.linalg.norm(each.place - placed.place) for each in others])
            is_kept = (numbers[index] >= 0) | (gaps > max(SAME * resolution, knot.fwhm / 2))
            epoch = epochs[index].kept(is_kept)
            errors = np.r_[epoch.errors, 0]
            epochs[index] = epoch._replace(components=(*epoch.components, placed), errors=errors)
            numbers[index] = np.r_[numbers[index][is_kept], feature]
        return Linked(epochs, numbers)

    def renumbered(self, fewest: int) -> Linked:
        """From 0. A feature in under the `fewest` epochs is unlinked."""
        is_kept = np.bincount(self.number[self.number >= 0]) >= fewest
        new = np.r_[np.where(is_kept, np.cumsum(is_kept) - 1, UNLINKED), UNLINKED]
        return Linked(self.epochs, [new[own] for own in self.numbers])


def detections_of(epochs: Sequence[Epoch]) -> Detections:
    rows = [
        (number, each.flux, *(each.place - epoch.components[0].place), mean_fwhm(each), error)
        for number, epoch in enumerate(epochs)
        for each, error in zip(epoch.components[1:], epoch.errors[1:], strict=True)
    ]
    number, flux, north, east, fwhm, error = np.reshape(rows, (-1, 6)).T
    times = np.array([each.time for each in epochs])
    given = np.full(len(flux), UNLINKED)
    return Detections(times, number.astype(int), flux, np.c_[north, east], fwhm, error, given)


def with_common_core(epochs: Sequence[Epoch]) -> list[Epoch]:
    """A bright new knot can pass for the core in one epoch. The others show the way upstream."""
    found = detections_of(epochs)
    if not len(found):
        return list(epochs)
    result = []
    for epoch in epochs:
        core = epoch.components[0]
        offsets = np.array([each.place - core.place for each in epoch.components])
        is_near = np.hypot(*offsets.T) < _CORE_REACH * epoch.calibrated.data.resolution
        is_bright = np.array([each.flux for each in epoch.components]) > _CORE_SHARE * core.flux
        upstream = int(
            np.where(is_near & is_bright, offsets @ found.jet_direction, np.inf).argmin()
        )
        order = [upstream, *(k for k in range(len(offsets)) if k != upstream)]
        components = tuple(epoch.components[k] for k in order)
        errors = np.hypot(epoch.errors[order], epoch.errors[upstream])
        result.append(epoch._replace(components=components, errors=errors))
    return result


def mean_fwhm(component: Component) -> float:
    return FWHM_PER_SIGMA * float(np.sqrt(component.mean_variance))
