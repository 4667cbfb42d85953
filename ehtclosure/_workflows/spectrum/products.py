"""From the draws of a spectrum to what users get: its maps, its tables and ``summary.json``."""

from __future__ import annotations

from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import east_first
from ehtclosure._core.sky.placement import Placement
from ehtclosure._core.spectrum.core_shift import K_RANGE, CoreShift, PowerLaw
from ehtclosure._core.spectrum.index import IndexMaps
from ehtclosure._core.units import angle_text
from ehtclosure._results.contents import Quantity, Row
from ehtclosure._results.estimate import Estimate, described
from ehtclosure._results.products import Products, gathered_with_maps
from ehtclosure._results.text import with_error
from ehtclosure._workflows.sample.summary import PosteriorContents
from ehtclosure._workflows.spectrum.checks import doubts_of_inputs, doubts_of_shift, gigahertz
from ehtclosure._workflows.spectrum.inputs import scale_error
from ehtclosure._workflows.spectrum.kind import KIND
from ehtclosure._workflows.spectrum.options import SpectrumSettings
from ehtclosure._workflows.spectrum.summary import SpectrumContents

_CURVED = 3.0  # sigmas of curvature, beyond which a single index does not fit
_LOOSE_K = 0.6  # of the prior's range in the log, for the 95 % interval


def summarise(
    posteriors: list[PosteriorContents],
    errors: list[float | None],
    settings: SpectrumSettings,
    beam: Beam,
    shift: CoreShift,
    maps: IndexMaps,
    rng: np.random.Generator,
) -> SpectrumContents:
    """Its warnings are given here. The `posteriors` are in the order of their frequencies."""
    highest = posteriors[-1]
    hertz = np.array([each.target.frequency for each in posteriors])
    north, east = maps.grid.middle
    placement = Placement(bool(highest.placement and highest.placement.measured), (north, east))
    summary = KIND.summary(
        highest.summary["source"], [name for each in posteriors for name in each.summary["data"]]
    ) | {
        "frequencies": hertz.tolist(),
        "settings": settings.as_dict(),
        "converged": all(each.summary["converged"] for each in posteriors),
        "chosen": {
            "resolution": max(each.resolution for each in posteriors),
            "beam": asdict(beam),
            "flux_scale_error": [*map(scale_error, posteriors, errors)],
            "draws": len(maps.index),
        },
        "core": east_first(shift.core),
        "warnings": [*doubts_of_inputs(posteriors, beam), *doubts_of_shift(posteriors, shift)],
    }
    products = [_of_shift(posteriors, shift), _of_index(maps, shift.core, beam)]
    if len(hertz) > 2:
        products += [_of_power_law(hertz, shift, rng), _of_curvature(maps, shift.core)]
    # The maps lie in the frame of the highest frequency, and the contours are the lowest one's.
    about = replace(
        posteriors[0],
        target=replace(highest.target, frequency=hertz[0], dates=_joint_dates(posteriors)),
        inputs=tuple(path for each in posteriors for path in each.inputs),
    )
    contents = gathered_with_maps(summary, products, about, beam, maps.grid, placement)
    contents.conclude()
    return contents


def _joint_dates(posteriors: list[PosteriorContents]) -> tuple[float, float]:
    """Folders of earlier releases give only their day."""
    first, mean = np.transpose([each.target.dates or (each.target.mjd,) * 2 for each in posteriors])
    return float(first.min()), float(mean.mean())


def _of_shift(posteriors: list[PosteriorContents], shift: CoreShift) -> Products:
    offsets = Estimate(shift.offsets.transpose(1, 0, 2))
    north, east = offsets.median.T
    north_std, east_std = offsets.std.T
    table = pd.DataFrame(
        {
            "frequency": [each.target.frequency for each in posteriors],
            "east": east,
            "north": north,
            "east_std": east_std,
            "north_std": north_std,
        }
    )
    rows: list[Row] = [("frequency", "shift east (µas)", "shift north (µas)")]
    for k, each in enumerate(posteriors[:-1]):
        cells = (with_error(table[name][k], table[f"{name}_std"][k]) for name in ("east", "north"))
        rows.append((gigahertz(each.target), *cells))
    registration = [
        {
            "east": float(np.median(own[:, 1])),
            "north": float(np.median(own[:, 0])),
            "left_to_prior": float(found.left_to_prior),
            "index_scatter": found.index_scatter,
        }
        for own, found in zip(shift.shifts, shift.registrations, strict=False)
    ]
    title = f"The core, from that at {gigahertz(posteriors[-1].target)}, with 1σ errors"
    return Products(
        {"registration": registration},
        values={"core_shift": table, "offsets": shift.offsets},
        details={title: rows},
    )


def _of_index(maps: IndexMaps, core: Array, beam: Beam) -> Products:
    index = Estimate(maps.index)
    distances, draws = maps.along_jet(core, beam.minor / 2)
    along = Estimate(draws)
    low, high = along.interval()
    columns = {"index": along.median, "index_std": along.std, "index_low": low, "index_high": high}
    values = {
        "index": maps.image(index.median),
        "index_std": maps.image(index.std),
        "restored": maps.restored,
        "along_jet": pd.DataFrame({"distance": distances, **columns}),
    }
    nearest = np.linalg.norm(maps.grid.places[maps.is_measured] - core, axis=1).argmin()
    at_core = described(Estimate(maps.index[:, nearest]))
    north, east = maps.jet_direction(core)
    angle = float(np.degrees(np.arctan2(east, north)))
    quantities = [
        Quantity("index at the core", at_core),
        Quantity("direction of the jet", {"median": round(angle)}, "°"),
    ]
    return Products(
        {"core_index": at_core, "jet_angle": angle}, values=values, quantities=quantities
    )


def _of_power_law(hertz: Array, shift: CoreShift, rng: np.random.Generator) -> Products:
    law = PowerLaw.fitted(hertz, shift.offsets, rng)
    k, apex = described(Estimate(law.k)), described(Estimate(law.apex))
    north, east = law.direction
    is_measured = np.log(k["high"] / k["low"]) < _LOOSE_K * np.ptp(np.log(K_RANGE))
    entries = {
        "k": k,
        "apex": apex,
        "angle": float(np.degrees(np.arctan2(east, north))),
        "measured": bool(is_measured),
    }
    products = Products({"power_law": entries}, values={"power_law": law})
    products.quantities = [Quantity("k of the shift", k), Quantity("apex, upstream", apex, " µas")]
    if not is_measured:
        products.notes.append("the shifts hardly fix their power law, so k is mostly its prior's")
    return products


def _of_curvature(maps: IndexMaps, core: Array) -> Products:
    assert maps.curvature is not None
    curvature = Estimate(maps.curvature)
    is_curved = np.abs(curvature.median) > _CURVED * curvature.std
    values = {"curvature": maps.image(curvature.median), "curvature_std": maps.image(curvature.std)}
    values["is_curved"] = maps.image(is_curved) == 1
    note = "a single index fits everywhere"
    if is_curved.any():
        distances = np.linalg.norm(maps.grid.places[maps.is_measured][is_curved] - core, axis=1)
        note = (
            f"a single index does not fit {is_curved.mean():.1%} of the measured pixels, "
            f"{angle_text(distances.min())} to {angle_text(distances.max())} from the core; see "
            "curvature.fits"
        )
    return Products({"curved_share": float(is_curved.mean())}, values=values, notes=[note])
