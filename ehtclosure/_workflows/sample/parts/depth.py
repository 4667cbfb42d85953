"""What the chains leave: faint emission, which completes their draws, and the residual map."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.detection import is_weak
from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.prior import UNCALIBRATED
from ehtclosure._core.posterior.completion import CompletedDraws
from ehtclosure._core.sky.clean import Cleaned
from ehtclosure._core.sky.draws import RegriddedDraws
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.layout import pixels_across
from ehtclosure._core.tuning.mesh import PIXELS
from ehtclosure._core.tuning.sampler import FEWEST_EFFECTIVE
from ehtclosure._core.units import angle_text
from ehtclosure._results.contents import Images, Quantity
from ehtclosure._results.outputs import BeamMap, Output
from ehtclosure._results.products import Products, Values, reported
from ehtclosure._workflows.model.faint import Faint, gain_prior_of, search_faint
from ehtclosure._workflows.model.review import left_in_map
from ehtclosure._workflows.pilots.runs import Search
from ehtclosure._workflows.sample.mode import Mode
from ehtclosure._workflows.sample.parts.part import Part
from ehtclosure._workflows.sample.parts.sky import FieldSky
from ehtclosure._workflows.sample.summary import PosteriorContents

_FAR_WORSE = 4.0  # times the rms of the other baselines' lasting errors


@dataclass(frozen=True)
class Depth(Part):
    """Unless it `completes` the draws, it warns of the faint emission that they lack."""

    outputs: ClassVar[tuple[Output, ...]] = (
        BeamMap("residual"),
        BeamMap("restored_with_residuals"),
    )
    labels = FieldSky.labels
    completes: bool = True

    def products(self, search: Search, mode: Mode, name: str, earlier: Values) -> Products:
        if name != "1":  # a folder keeps only the mean of a further mode
            return Products()
        # Gains that are fitted to weak data line their noise up with the image.
        if mode.settings.faint == "ignore" or is_weak(mode.observed.data):
            return _maps_of_chains(mode)
        search.progress("searching for faint emission")
        faint = _search(mode)
        is_added = faint.is_worthwhile and self.completes
        products = self._completed(mode, faint, earlier) if is_added else _maps_of_chains(mode)
        _add_errors(products, faint)
        if faint.is_worthwhile and not is_added:
            products.warnings.append(
                f"the image lacks faint emission of {_extent(faint)}; a plain ehtclosure sample "
                "shows it"
            )
        return products

    def pages(self, contents: PosteriorContents) -> Iterator[Any]:
        from ehtclosure._plots.residual_maps import residual_maps_page  # slow to load
        from ehtclosure._results.report import field_of

        entries = contents.summary["residual"]
        title = (
            f"Dynamic range {entries['dynamic_range']:.0f}, thermal rms "
            f"{1e3 * entries['thermal']:.2g} mJy/beam. Data less the mean"
        )
        yield residual_maps_page(field_of(contents), {title: contents.values["residual"]})

    def _completed(self, mode: Mode, faint: Faint, earlier: Values) -> Products:
        settings = mode.settings
        margin = 0 if settings.fov else faint.margin
        grid = _grown(mode, margin)
        rng = np.random.default_rng(settings.seed)
        chains = mode.some(2 * max(settings.effective, FEWEST_EFFECTIVE))
        if "Q" in earlier:  # only some draws have a polarisation
            chains = earlier["I"].draws
        draws = CompletedDraws.of(chains, faint.fit, margin, grid, rng)
        if settings.flux:
            draws = replace(draws, scale=draws.scale * settings.flux / draws.fluxes())
        mean, std = draws.moments()

        calibration = faint.fit.calibration
        data = replace(calibration.data, sigma=calibration.natural_weight**-0.5)
        weighted = calibration.weighted_residual
        level = float(draws.scale.mean())  # from the search's flux scale to that of the draws
        products = _maps(mode, grid, mean, data, level * weighted * data.sigma**2)
        flux = reported({"flux": draws.fluxes()}, self.labels)
        products.summary |= flux.summary
        products.quantities += flux.quantities
        products.grid = grid
        products.values["I"] = Images(mean, std, draws)
        # The faint emission is far too faint to show any polarisation.
        for name in earlier.keys() & {"Q", "U"}:
            wider = RegriddedDraws(earlier[name].draws, grid)
            products.values[name] = Images(*wider.moments(), wider)
        products.notes.append(f"added faint emission of {_extent(faint)} (see --faint)")
        products.summary["faint"] = {
            "flux": level * float(faint.fit.result.apart(mode.resolution).flux.sum()),
            "left_outside": faint.outside if settings.fov else 0.0,
        }
        if text := left_in_map(data, weighted, grid.fov / 2, "the middle"):
            products.warnings.append(text)
        return products


def _search(mode: Mode) -> Faint:
    widths = mode.model.instrument.hyperparameters
    phase = mode.settings.given_prior().phase
    prior = gain_prior_of(widths, mode.model.data.stations, phase)
    if not mode.model.method.fixes_scale or not np.isfinite(widths["drift"]).all():
        prior = replace(prior, amp=UNCALIBRATED, amp_offset=0.0)

    start = Cleaned.starting(mode.moments[0], mode.grid, mode.resolution, keeps_haze=True)
    return search_faint(
        mode.observed, mode.settings, prior, start, lambda cleaned, _: cleaned.has_faint_feature
    )


def _grown(mode: Mode, margin: int) -> Grid:
    """It keeps the chains' pixels, unless they would be too many."""
    npix = mode.grid.npix + 2 * margin
    fov = round(npix * mode.grid.step, 6)
    if npix > PIXELS[1]:
        npix = pixels_across(fov / mode.resolution, mode.grid.step / mode.resolution, *PIXELS)
    return Grid(fov, mode.settings.npix or npix) if margin else mode.grid


def _maps_of_chains(mode: Mode) -> Products:
    calibrated = mode.calibrated
    left = calibrated.data.vis - calibrated.models.mean(axis=0)
    return _maps(mode, mode.grid, mode.moments[0], calibrated.data, left)


def _maps(mode: Mode, grid: Grid, mean: Array, data: Visibilities, left: Array) -> Products:
    """Of what is `left` of each row of the calibrated `data`."""
    residual = grid.dirty_map(data, left)
    restored = mode.beam.restore(mean, grid.step) + residual
    thermal = mode.observed.data
    entries = {
        "rms": float(residual.std()),
        "peak": float(residual.max()),
        "thermal": thermal.select(between_sites(thermal)).map_noise,
        "dynamic_range": float(restored.max() / residual.std()),
    }
    quantities = [
        Quantity("residual rms", {"median": 1e3 * entries["rms"]}, " mJy/beam"),
        Quantity("thermal rms", {"median": 1e3 * entries["thermal"]}, " mJy/beam"),
        Quantity("dynamic range", {"median": entries["dynamic_range"]}),
    ]
    values = {"residual": residual, "restored_with_residuals": restored}
    return Products({"residual": entries}, values=values, quantities=quantities)


def _add_errors(products: Products, faint: Faint) -> None:
    """The sizes that the search has found for the errors, and any baseline that is far worse."""
    errors = faint.fit.result.errors
    data = faint.fit.calibration.data
    sizes = np.abs(faint.fit.baseline_errors)
    worst = sizes.argmax()
    name = f"{data.stations[data.first[worst]]}-{data.stations[data.second[worst]]}"
    others = np.unique(sizes)[:-1]
    is_far_worse = len(others) and sizes[worst] > _FAR_WORSE * np.sqrt(np.mean(others**2))
    if is_far_worse:
        products.notes.append(
            f"baseline {name} keeps an error of {sizes[worst]:.1%}, far above the rest"
        )
    products.summary["errors"] = {
        "sigma_scale": errors.weight_scale,
        "white_fraction": errors.fraction,
        "lasting_amplitude": errors.baseline_amplitude,
        "lasting_phase": errors.baseline_phase,
        "detail": errors.patches,
        "worst_baseline": name if is_far_worse else None,
    }
    products.details["Errors that the search for faint emission found"] = [
        ("kind", "size of the errors"),
        ("noise over the file's", f"{errors.weight_scale:.2f}"),
        ("white share of the amplitude", f"{errors.fraction:.2%}"),
        ("baseline-based in amplitude", f"{errors.baseline_amplitude:.2%}"),
        ("baseline-based in phase", f"{np.degrees(errors.baseline_phase):.2f}°"),
        ("detail in the bright part", f"{errors.patches:.0%}"),
    ]


def _extent(faint: Faint) -> str:
    spots = faint.fit.result.apart(faint.observed.resolution)
    north, east = spots.places[np.linalg.norm(spots.places, axis=1).argmax()]
    return (
        f"{1e3 * spots.flux.sum():.3g} mJy, out to {angle_text(spots.radius)} at "
        f"{np.degrees(np.arctan2(east, north)):.0f}°"
    )
