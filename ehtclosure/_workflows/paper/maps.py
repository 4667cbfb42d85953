"""A result's map in a beam of the user's choice."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.images import best_shift
from ehtclosure._core.sky.placement import Placement
from ehtclosure._errors import InputError
from ehtclosure._io.fits_image import append_errors, write_image
from ehtclosure._plots.contours import Restored
from ehtclosure._results.ownership import ResultGuard
from ehtclosure._workflows.options.beam import checked_beam, chosen_beam
from ehtclosure._workflows.paper.inputs import Imaged, imaged


@dataclass(frozen=True, eq=False)
class RestoredMap:
    """An image in Jy per beam, with north up and east left."""

    _image: Restored = field(repr=False)
    _of: Imaged = field(repr=False)

    def __repr__(self) -> str:
        return f"<RestoredMap of {self._of.target.source}, with a peak of {self.pixels.max():.3g}>"

    @property
    def pixels(self) -> Array:
        """In Jy per beam."""
        return self._image.pixels

    @property
    def std(self) -> Array | None:
        """A posterior's standard deviation, or the scatter of a stack's epochs."""
        return self._image.std

    @property
    def beam(self) -> tuple[float, float, float]:
        """Its two FWHMs in µas, and its angle in degrees east of north."""
        beam = self._image.beam
        return beam.major, beam.minor, beam.angle

    @property
    def coordinates(self) -> tuple[Array, Array]:
        """East and north of each pixel in µas: from the phase centre, or from a stack's core."""
        north, east = np.moveaxis(self._image.grid.places, -1, 0)
        return east, north

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a FITS image, with any `std` as the extension STD."""
        path = Path(path).expanduser()
        guard = ResultGuard(overwrite, self._of.inputs, kind="map")
        with guard.staged(path.parent) as scratch:
            write_map(self, scratch / path.name)


def write_map(restored: RestoredMap, path: Path) -> None:
    image, origin = restored._image, restored._of
    position = Placement(origin.is_measured, image.field.middle).entry()
    record = {"kind": "map", "position": position, "warnings": list(origin.warnings)}
    write_image(path, image.pixels, image.field.fov, origin.target, record, "Jy/beam", image.beam)
    if image.std is not None:
        append_errors(path, image.std)


def restore(result: Any, beam: Any = None) -> RestoredMap:
    """A result's map in any beam, without fitting again.

    Parameters
    ----------
    result
        A `Posterior`, a `ComponentFit` or an `ImageResult`; or its folder or its FITS file.
    beam
        ``"fitted"``, which is the default; ``"round"``, of the same area; one FWHM; or the major
        and the minor one and the angle. Widths are in µas unless they carry a unit.
    """
    if isinstance(result, RestoredMap):
        if beam is not None:
            raise InputError("this map has its beam already; restore the result itself")
        return result
    origin = imaged(result)
    return RestoredMap(origin.restored(common_beam([origin], beam)), origin)


def common_beam(origins: Sequence[Imaged], beam: Any) -> Beam:
    """The fitted beam of several results is the smallest that holds them all."""
    choice = checked_beam(beam)
    fitted = [each.beam for each in origins if each.beam]
    if not (fitted or isinstance(choice, tuple)):
        raise InputError("a quick image of an earlier release has no beam on record; give its axes")
    widest = reduce(Beam.enclosing, fitted or [Beam(1, 1, 0)])
    return chosen_beam(choice, widest, max(each.resolution for each in origins))


def restored_alike(origins: Mapping[str, Imaged], beam: Any) -> dict[str, RestoredMap]:
    """In one beam, and aligned on the first."""
    common = common_beam([*origins.values()], beam)
    images = {name: each.restored(common) for name, each in origins.items()}
    first = next(iter(images.values()))
    maps = {}
    for name, image in images.items():
        rough = first.grid.sampled(image.pixels, replace(image.grid, middle=first.grid.middle))
        shift = best_shift(rough, first.pixels) * first.grid.step
        pixels = first.grid.sampled(rough, first.grid.moved(-shift))
        maps[name] = RestoredMap(replace(first, pixels=pixels, sharp=None, std=None), origins[name])
    return maps
