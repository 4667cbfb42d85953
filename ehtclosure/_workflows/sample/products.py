"""From the draws of each mode to what users get: the parts' products, and ``summary.json``."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np

from ehtclosure._errors import kind_of
from ehtclosure._results.products import Labels, Products, Values, gathered_with_maps, reported
from ehtclosure._workflows.pilots.runs import Search
from ehtclosure._workflows.sample import ring as rings
from ehtclosure._workflows.sample.checks import review_posterior
from ehtclosure._workflows.sample.kind import KIND
from ehtclosure._workflows.sample.mode import Mode
from ehtclosure._workflows.sample.parts.choose import Parts
from ehtclosure._workflows.sample.parts.part import Part
from ehtclosure._workflows.sample.summary import PosteriorContents
from ehtclosure._workflows.sample.weighing import Modes


def summarise(parts: Parts, search: Search, modes: Modes) -> list[PosteriorContents]:
    """One for each mode. The first speaks for the whole run, and its warnings are given here."""
    described = modes.described()
    numbered = enumerate(modes.kept, 1)
    products = [_products(parts, search, mode, str(number)) for number, mode in numbered]
    contents = [_contents(*each, described) for each in zip(modes.kept, products, strict=True)]

    summary = contents[0].summary
    summary["converged"] = all(mode["converged"] for mode in described)
    misfits = [text for each in products[0] for text in each.misfits]
    warnings, notes = review_posterior(parts.sky, modes, summary, misfits)
    summary["notes"] += [*modes.notes, *notes]
    contents[0].conclude(warnings, given=modes.kept[0].observed.warnings)
    for other in contents[1:]:
        other.summary["warning_kinds"] = [*map(kind_of, other.summary["warnings"])]
    return contents


def _products(parts: Parts, search: Search, mode: Mode, name: str) -> list[Products]:
    products = []
    values: dict[str, Any] = {}
    for part in (*parts, _Ring()):
        products.append(part.products(search, mode, name, values))
        values |= products[-1].values
    return products


class _Ring(Part):
    """A ring's parameters, if they were asked for."""

    labels: ClassVar[Labels] = {
        "diameter": ("diameter", " µas"),
        "width": ("width", " µas"),
        "orientation": ("orientation", "°"),
    }

    def products(self, search: Search, mode: Mode, name: str, earlier: Values) -> Products:
        if not mode.settings.measure:
            return Products()
        ring = reported(mode.ring, self.labels)
        return Products(
            summary={"ring": ring.summary},
            values={"ring": mode.ring},
            quantities=[each._replace(label=f"ring {each.label}") for each in ring.quantities],
            warnings=rings.ring_warnings(rings.estimates(mode.ring)),
        )


def _contents(
    mode: Mode, products: list[Products], modes: list[dict[str, Any]]
) -> PosteriorContents:
    summary = _common_entries(mode)
    summary["modes"] = modes
    contents = gathered_with_maps(
        summary, products, mode.observed, mode.beam, mode.grid, mode.placement
    )
    # Where the draws are dark, the data still allow emission at the level of the map's noise.
    noise = max(mode.observed.data.map_noise, summary.get("residual", {}).get("rms", 0.0))
    least = noise * contents.grid.step**2 / mode.beam.area
    for name, images in contents.stokes.items():
        contents.values[name] = images._replace(std=np.maximum(contents.values[name].std, least))
    return contents


def _common_entries(mode: Mode) -> dict[str, Any]:
    observed = mode.observed
    return KIND.summary(observed.target.source, [band.name for band in observed.bands]) | {
        "settings": mode.settings.as_dict(),
        "converged": mode.convergence.reached,
        "chosen": {
            "likelihood": mode.model.method.name,
            "nodes": list(mode.model.sky.layout.mesh.shape),
            "envelope": "ring" if mode.model.sky.layout.ring else "peak",
            "resolution": mode.resolution,
        },
        "chi2": {name: float(values.mean()) for name, values in mode.traces("chi2").items()},
        "diagnostics": _diagnostics(mode),
        "notes": [*observed.notes, *mode.placement.notes(mode.grid.step, mode.resolution)],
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
