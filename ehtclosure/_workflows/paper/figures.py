"""A result's figures for a journal. Each draws on the axes that it is given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from matplotlib.axes import Axes

from ehtclosure._core import units
from ehtclosure._errors import InputError
from ehtclosure._plots import journal
from ehtclosure._plots.contours import draw_outlines
from ehtclosure._plots.images import angle_unit
from ehtclosure._plots.kinematics import Tracks
from ehtclosure._workflows.kinematics.kind import Kinematics
from ehtclosure._workflows.options.cosmology import CosmologyOptions
from ehtclosure._workflows.paper.maps import RestoredMap
from ehtclosure._workflows.paper.ridge import Ridge
from ehtclosure._workflows.spectrum.kind import Spectrum
from ehtclosure._workflows.spectrum.report import restored_of

_IN_A_COLUMN = 0.6  # the size of the outlines' lines and labels, over those of a report


def with_lowest(restored: RestoredMap, lowest: float | None) -> RestoredMap:
    if lowest is None:
        return restored
    image = replace(restored._image, lowest=units.positive(lowest, "lowest", "Jy"))
    if image.lowest >= (peak := image.pixels.max()):
        raise InputError(f"lowest must be under the peak of {peak:.3g} Jy per beam")
    return RestoredMap(image, replace(restored._of, is_ring=False))  # its contours now double


def contours(
    axes: Axes, restored: RestoredMap, cosmology: CosmologyOptions, components: bool = False
) -> None:
    image = restored._image
    if components and not image.outlines:
        raise InputError("only a fit has components")
    journal.contour_map(axes, image, restored._of.is_ring, cosmology.parsecs_per_microarcsecond)
    if components:
        draw_outlines(axes, image.outlines, angle_unit(image.field.fov)[1], _IN_A_COLUMN)


def ridge(axes: Axes, found: Ridge, cosmology: CosmologyOptions) -> None:
    contours(axes, found._map, cosmology)
    journal.ridge_line(axes, found._map._image, found.table, found._map._of.core)


def widths(axes: Axes, found: Ridge) -> None:
    journal.width_law(axes, found.table, found._law)


def distances(axes: Axes, kinematics: Kinematics) -> None:
    Tracks.of(kinematics.features, kinematics.components).distances(axes)


def index(axes: Axes, spectrum: Spectrum, cosmology: CosmologyOptions) -> None:
    image = restored_of(spectrum._contents)
    journal.index_map(axes, image, spectrum.index, cosmology.parsecs_per_microarcsecond)


def methods(axes: Axes, maps: Mapping[str, RestoredMap], cosmology: CosmologyOptions) -> None:
    images = {name: each._image for name, each in maps.items()}
    is_ring = next(iter(maps.values()))._of.is_ring
    journal.method_contours(axes, images, is_ring, cosmology.parsecs_per_microarcsecond)
