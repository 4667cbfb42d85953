"""The pieces that a command makes of a result, and how they are joined."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Protocol, cast

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Target
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.placement import Placement
from ehtclosure._results.contents import Contents, MapContents, Quantity, Row, chi2_quantities
from ehtclosure._results.estimate import Estimate, described
from ehtclosure._results.summary import Summary

Labels = Mapping[str, tuple[str, str]]  # the label and the unit of each number, by its name
Values = Mapping[str, Any]  # by the keys of the outputs


@dataclass
class Products:
    """One piece of a result.

    Attributes
    ----------
    summary, chosen
        Entries for ``summary.json``, and for its ``chosen``.
    values
        Under the keys of the outputs. They may replace those of an earlier piece.
    quantities, details
        Lines of the results, and further tables under their titles.
    grid
        That of its images, if it has given them a wider one than the chains have.
    misfits
        Signs that the model does not fit, which join those of the other pieces in one warning.
    """

    summary: dict[str, Any] = field(default_factory=dict)
    chosen: dict[str, Any] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)
    quantities: list[Quantity] = field(default_factory=list)
    details: dict[str, Sequence[Row]] = field(default_factory=dict)
    misfits: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    grid: Grid | None = None


class Origin(Protocol):
    """What a result with maps takes from the data or the results that it was made of."""

    @property
    def target(self) -> Target: ...
    @property
    def resolution(self) -> float: ...
    @property
    def inputs(self) -> tuple[Path, ...]: ...


def reported(draws: Mapping[str, Array], labels: Labels) -> Products:
    """The median and the interval of each of these numbers."""
    summary = {name: described(Estimate(values.ravel())) for name, values in draws.items()}
    quantities = []
    for name, values in summary.items():
        label, unit = labels.get(name, (name.replace("_", " "), ""))
        quantities.append(Quantity(label, values, unit))
    return Products(summary, quantities=quantities)


def gathered(
    summary: dict[str, Any], products: Sequence[Products], inputs: tuple[Path, ...] = ()
) -> Contents:
    """The `products` as one, with their entries added to the `summary`."""
    values: dict[str, Any] = {}
    details: dict[str, Any] = {}
    quantities: dict[str, Quantity] = {}
    for each in products:
        summary |= each.summary
        summary["chosen"] |= each.chosen
        summary["warnings"] += each.warnings
        summary["notes"] += each.notes
        values |= each.values
        details |= each.details
        quantities |= {quantity.label: quantity for quantity in each.quantities}
    lines = [*quantities.values(), *chi2_quantities(summary.get("chi2", {}))]
    return Contents(
        summary=cast(Summary, summary),
        values=values,
        inputs=inputs,
        quantities=lines,
        details=details,
    )


def gathered_with_maps(
    summary: dict[str, Any],
    products: Sequence[Products],
    origin: Origin,
    beam: Beam,
    grid: Grid,
    placement: Placement,
) -> MapContents:
    """The same, with the entries that say where and when the maps are."""
    contents = gathered(summary, products, origin.inputs)
    grid = next((each.grid for each in reversed(products) if each.grid), grid)
    summary["chosen"] |= {"fov": grid.fov, "npix": grid.npix}
    summary |= origin.target.date_entries()
    summary |= {"beam": asdict(beam), "position": placement.entry()}
    return MapContents(
        **vars(contents),
        target=origin.target,
        beam=beam,
        grid=grid,
        placement=placement,
        resolution=origin.resolution,
    )
