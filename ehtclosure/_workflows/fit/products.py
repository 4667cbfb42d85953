"""From a fit and its draws to what users get: the products, and ``summary.json``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ehtclosure._core.arrays import Array, thinned
from ehtclosure._core.components.draws import Draws, rough_draws
from ehtclosure._core.components.maps import grid_around, image_of
from ehtclosure._core.components.refine import Fit
from ehtclosure._core.components.rivals import Alternative
from ehtclosure._core.components.shapes import PLACE, OtherShape
from ehtclosure._core.data.calibrated import Calibrated
from ehtclosure._core.gains.flux_scale import SCALE_ERROR, FluxScale
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.posterior.gain_table import gain_table
from ehtclosure._core.posterior.stations import StationErrors
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import Grid, east_first
from ehtclosure._core.sky.placement import Placement
from ehtclosure._results.products import Products, gathered_with_maps
from ehtclosure._workflows.fit.checks import review_fit
from ehtclosure._workflows.fit.find import Found
from ehtclosure._workflows.fit.kind import KIND
from ehtclosure._workflows.fit.summary import FitContents
from ehtclosure._workflows.fit.tables import RivalDraws, rival_entries, tabulated
from ehtclosure._workflows.model.stations import station_products

_MODELS = 100  # draws for the gains and the plots; they give an error to 7 %


def summarise(
    found: Found,
    draws: Draws,
    others: list[Alternative],
    order: list[int],
    settings: dict[str, Any],
    rng: np.random.Generator,
) -> FitContents:
    """Its warnings are given here. `order` has the numbers of the components, the core's first."""
    fit = found.fit
    observed = found.priors.observed
    beam = observed.beam
    grid = grid_around(fit.sky, beam)
    placement = Placement(found.is_measured, grid.middle)
    errors = StationErrors(fit.setup.gains, fit.noise)
    of_stations = station_products(errors, fit.setup.data, found.priors.settings)
    of_stations.values = _calibration(found, draws, rng)
    frequency = observed.target.frequency
    error = _calibration_error(fit, settings["flux_scale_error"])
    draws, scale = _with_flux_scale(fit, draws, error, rng)
    of_scale = _of_scale(error, scale / draws.factors)
    rivals = []
    for other in others:
        theirs = rough_draws(other.fit, max(round(other.share * len(draws.vectors)), 1), rng)
        theirs, own_scale = _with_flux_scale(other.fit, theirs, error, rng)
        # The gains' widths, and under closures the scale, were settled after it was fitted.
        level = np.abs(fit.model).mean() / np.abs(other.fit.model).mean()
        rivals.append(
            RivalDraws(replace(theirs, factors=level * theirs.factors), other.counterparts)
        )
        scale = np.r_[scale, own_scale]
    products = [
        tabulated(draws, rivals, scale, order, frequency, settings["redshift"]),
        of_scale,
        _of_misfit(fit),
        _of_maps(fit, grid, beam),
        of_stations,
    ]
    summary = KIND.summary(observed.target.source, [band.name for band in observed.bands]) | {
        "frequency": frequency,
        "settings": settings,
        "converged": draws.method != "approximate",
        "chosen": {
            "likelihood": "vis_marg" if fit.setup.method.fixes_scale else "closure",
            "resolution": observed.resolution,
        },
        "core": east_first(fit.sky.components[order[0]].place),
        "core_std": _position_error(found, draws.values[order[0]]),
        "log_evidence": fit.log_evidence,
        "evidence_by_number": {str(number): each for number, each in found.evidence.items()},
        "rivals": rival_entries(others, order[0]),
        "chi2": {"vis_marg": fit.reduced_chi2},
        "errors": {
            "method": draws.method,
            "draws": len(draws.vectors),
            "effective": draws.effective,
        },
        "notes": [
            *observed.notes,
            *found.priors.notes,
            *_notes(fit, draws),
            *_off_map(fit, grid, order),
        ],
    }
    contents = gathered_with_maps(summary, products, observed, beam, grid, placement)
    warnings, notes = review_fit(found, contents, of_stations.misfits)
    contents.summary["notes"] += notes
    contents.conclude(warnings, given=observed.warnings)
    return contents


def _calibration_error(fit: Fit, given: float | None) -> float:
    """As in a posterior, given fluxes or a given prior of the gains leave none by default."""
    usual = SCALE_ERROR if fit.setup.gains.estimated else 0.0
    return (usual if given is None else given) * fit.sky.can_scale


def _with_flux_scale(
    fit: Fit, draws: Draws, error: float, rng: np.random.Generator
) -> tuple[Draws, Array]:
    """With the `error` that all stations share; and each draw's whole factor, with the gains'."""
    factors = FluxScale(error).factors(len(draws.vectors), rng)
    of_gains = 1 + (draws.vectors - fit.sky.vector) @ fit.likelihood.level_slopes(fit.sky)
    return replace(draws, factors=factors), factors * of_gains / np.median(of_gains)


def _of_scale(error: float, of_gains: Array) -> Products:
    sizes = {"calibration": error, "gains": float(of_gains.std())}
    sizes["total"] = float(np.hypot(error, sizes["gains"]))
    return Products(summary={"flux_scale": sizes}, chosen={"flux_scale_error": error})


def _position_error(found: Found, core: Array) -> list[float] | None:
    """East and north, from the draws of the `core`; unless its position is only a convention."""
    if found.position_error is None:
        return None
    return east_first(np.hypot(found.position_error, core[:, PLACE].std(axis=0)))


def _off_map(fit: Fit, grid: Grid, order: list[int]) -> list[str]:
    outside = [n for n, k in enumerate(order, 1) if not grid.holds(fit.sky.components[k].place)]
    text = f"component {' and '.join(map(str, outside))} lies too far out to be in the maps"
    return [text] * bool(outside)


def _notes(fit: Fit, draws: Draws) -> list[str]:
    notes = []
    if fit.sky.can_scale and not fit.setup.method.fixes_scale:
        notes.append("closures hold no flux scale, so it is that of the amplitudes")
    if any(isinstance(each, OtherShape) for each in fit.sky):
        notes.append("the errors of a ring or the like hold only if the source has that profile")
    if draws.method == "approximate":
        notes.append(
            "a chain would be too slow, so the errors are Laplace's, which may be off by a fifth; "
            "--effective 400 waits for the chain"
        )
    return notes


def _calibration(found: Found, draws: Draws, rng: np.random.Generator) -> dict[str, Any]:
    """The gains and the calibrated data, over some draws of the sky with its misfit."""
    fit = found.fit
    data = fit.noisy_data
    vectors = thinned(draws.vectors, _MODELS)
    models = np.array([fit.likelihood.model(fit.sky.at(each), rng) for each in vectors])
    likelihood = fit.setup.method.likelihood(data, fit.setup.gains, fit.model)
    log_gains = np.array(
        [likelihood.draw_gains(each, rng.standard_normal(likelihood.size), rng) for each in models]
    )
    power = data.snr**2 - np.abs(fit.likelihood.leftover(fit.sky)) ** 2
    gains = gain_table(data, fit.setup.assumed_gains, log_gains, power)
    calibrated = Calibrated.of(data, GainGraph(data).factors(log_gains), models)
    return {"gains": found.priors.observed.by_band(gains), "calibrated": calibrated}


def _of_misfit(fit: Fit) -> Products:
    allowed = fit.setup.allowed
    sizes = {
        "lumpiness": fit.sizes.lumpiness * allowed.lumps,
        "lasting_baseline_error": fit.sizes.lasting * allowed.lasting,
        "sigma_scale": fit.noise.scale,
    }
    rows = [
        ("kind", "size"),
        ("substructure in the knots", f"{sizes['lumpiness']:.1%}"),
        ("baseline-based errors", f"{sizes['lasting_baseline_error']:.2%}"),
        ("noise over the file's", f"{fit.noise.scale:.2f}"),
        ("noise floor", f"{1e3 * fit.noise.floor:.2g} mJy"),
    ]
    return Products(chosen=sizes, details={"Misfit that the errors allow for": rows})


def _of_maps(fit: Fit, grid: Grid, beam: Beam) -> Products:
    """As in Difmap, the restored map is the components in the beam, plus the residual map."""
    data = fit.noisy_data
    self_calibrated = data.vis / np.exp(fit.likelihood.calibration.gains.of_rows)
    residual = grid.dirty_map(data, fit.calibrated_without_misfit() - fit.sky.visibilities)
    values = {
        "sharp": image_of(fit.sky, grid),
        "restored": image_of(fit.sky, grid, beam) + residual,
        "residual": residual,
        "unexplained": grid.dirty_map(data, self_calibrated - fit.model),
    }
    thermal = fit.setup.data.map_noise
    entries = {
        "rms": float(residual.std()),
        "peak": float(residual.max()),
        "thermal": float(thermal),
    }
    return Products(summary={"residual": entries}, values=values)
