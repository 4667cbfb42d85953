"""From the draws of each mode to what users get: the parts' products, and ``summary.json``."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np

from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.placement import Placement
from ehtclosure._errors import warn
from ehtclosure._results.contents import Contents, Quantity, chi2_quantities
from ehtclosure._version import __version__
from ehtclosure._workflows.data.observed import Observed
from ehtclosure._workflows.pilots.runs import Search
from ehtclosure._workflows.sample import ring as measures
from ehtclosure._workflows.sample.checks import review_posterior
from ehtclosure._workflows.sample.mode import Mode
from ehtclosure._workflows.sample.parts.base import Part, Parts, Products
from ehtclosure._workflows.sample.weighing import Modes

FORMAT_VERSION = 2


def summarise(parts: Parts, search: Search, modes: Modes) -> list[Contents]:
    """One for each mode. The first speaks for the whole run, and its warnings are given here."""
    described = modes.described()
    products = [
        [part.products(search, mode, str(number)) for part in (*parts, _Ring())]
        for number, mode in enumerate(modes.kept, 1)
    ]
    contents = [_contents(*each, described) for each in zip(modes.kept, products, strict=True)]

    summary = contents[0].summary
    summary["converged"] = all(mode["converged"] for mode in described)
    misfits = [text for each in products[0] for text in each.misfits]
    warnings, notes = review_posterior(parts.sky, modes, summary, misfits)
    summary["notes"] += [*modes.notes, *notes]
    summary["warnings"] += warnings
    for text in summary["warnings"]:
        warn(text)
    summary["warnings"][:0] = modes.kept[0].observed.warnings  # these have been given already
    return contents


class _Ring(Part):
    """Its parameters, if they were asked for. They are measured on the draws of any sky."""

    labels: ClassVar[Mapping[str, tuple[str, str]]] = {
        "diameter": ("diameter", " µas"),
        "width": ("width", " µas"),
        "orientation": ("orientation", "°"),
    }

    def products(self, search: Search, mode: Mode, name: str) -> Products:
        if not mode.settings.measure:
            return Products()
        ring = self.reported(mode.ring)
        return Products(
            summary={"ring": ring.summary},
            values={"ring": mode.ring},
            quantities=[each._replace(label=f"ring {each.label}") for each in ring.quantities],
            warnings=measures.ring_warnings(measures.estimates(mode.ring)),
        )


def _contents(mode: Mode, products: list[Products], modes: list[dict[str, Any]]) -> Contents:
    summary = _common_entries(mode)
    summary["modes"] = modes
    return gathered(summary, products, mode.observed, mode.beam, mode.grid, mode.placement)


def gathered(
    summary: dict[str, Any],
    products: list[Products],
    observed: Observed | Contents,
    beam: Beam,
    grid: Grid,
    placement: Placement,
) -> Contents:
    """The `products` of all parts as one, with their entries added to the `summary`."""
    values: dict[str, Any] = {}
    details: dict[str, Any] = {}
    quantities: dict[str, Quantity] = {}
    for each in products:
        summary |= each.summary
        summary["chosen"] |= each.chosen
        summary["warnings"] += each.warnings
        values |= each.values
        details |= each.details
        summary["notes"] += each.notes
        quantities |= {quantity.label: quantity for quantity in each.quantities}
        grid = each.grid or grid
    summary["chosen"] |= asdict(grid)
    summary |= observed.target.date_entries()
    summary["beam"] = asdict(beam)
    return Contents(
        summary=summary,
        target=observed.target,
        beam=beam,
        grid=grid,
        placement=placement,
        resolution=observed.resolution,
        values=values,
        inputs=observed.inputs,
        quantities=[*quantities.values(), *chi2_quantities(summary.get("chi2", {}))],
        details=details,
    )


def _common_entries(mode: Mode) -> dict[str, Any]:
    observed = mode.observed
    return {
        "version": FORMAT_VERSION,
        "kind": "posterior",
        "ehtclosure": __version__,
        "source": observed.target.source,
        "data": [band.name for band in observed.bands],
        "settings": mode.settings.as_dict(),
        "converged": mode.convergence.reached,
        "chosen": {
            "likelihood": mode.model.method.name,
            **asdict(mode.grid),
            "nodes": list(mode.model.sky.layout.mesh.shape),
            "resolution": mode.resolution,
            "beam": mode.resolution,  # an older name
        },
        "chi2": {name: float(values.mean()) for name, values in mode.traces("chi2").items()},
        "diagnostics": _diagnostics(mode),
        "position": mode.placement.entry(),
        "notes": [*observed.notes, *mode.placement.notes(mode.grid.step, mode.resolution)],
        "warnings": [],
    }


def _diagnostics(mode: Mode) -> dict[str, Any]:
    acceptance = mode.column("statistics")["acceptance_rate"]
    unthinned = np.concatenate(mode.joined("statistics"))
    flux = mode.convergence.scalars.get("flux", {"rhat": 1.0, "bulk": float(acceptance.size)})
    return asdict(mode.convergence) | {
        "draws": acceptance.size,
        "gradients": int(unthinned["n_steps"].sum()),
        "starts": mode.starts,
        "retried_share": float(unthinned["retried"].mean()),
        "acceptance": acceptance.mean(axis=1).tolist(),
        "flux_rhat": flux["rhat"],
        "flux_effective": flux["bulk"],
    }
