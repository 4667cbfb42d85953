"""Stokes Q and U and the leakage, which are drawn given each draw of Stokes I."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from ehtclosure._core.polarisation.cross_hands import CrossHandFit
from ehtclosure._core.posterior.polarised import (
    PolarisedDraws,
    cross_hands_of,
    draw_polarisation,
    fit_polarisation,
)
from ehtclosure._core.tuning import polarisation as tuned
from ehtclosure._errors import warn
from ehtclosure._results.contents import Images, chi2_quantities
from ehtclosure._results.outputs import Output, StokesFiles, Table
from ehtclosure._results.products import Labels, Products, Values, reported
from ehtclosure._workflows.data.checks import poor_cross_hands
from ehtclosure._workflows.data.observed import Observed
from ehtclosure._workflows.data.receivers import (
    mounts_from_leakage,
    other_feeds,
    remounted,
    shared_phases,
)
from ehtclosure._workflows.options.polarisation import FeedOptions
from ehtclosure._workflows.pilots.runs import Candidate, Search
from ehtclosure._workflows.sample.mode import Mode
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.sample.parts.linear_maps import LinearMaps
from ehtclosure._workflows.sample.parts.part import Part
from ehtclosure._workflows.sample.summary import PosteriorContents

_JOBS = 16  # each keeps the model of its last draw, for the report


class Polarisation(Part):
    outputs: ClassVar[tuple[Output, ...]] = (
        StokesFiles("Q"),
        StokesFiles("U"),
        Table("leakage", ("band", "station", "hand"), ("real", "imag", "real_error", "imag_error")),
    )
    labels: ClassVar[Labels] = {
        "net_fraction": ("net fractional polarisation", ""),
        "net_angle": ("its angle", "°"),
        "mean_fraction": ("mean fractional polarisation", ""),
        "beta2_amplitude": ("|β₂|", ""),
        "beta2_angle": ("angle of β₂", "°"),
    }

    def feeds(self, settings: SampleSettings) -> FeedOptions | None:
        return settings

    def before_chains(
        self, search: Search, candidates: list[Candidate]
    ) -> tuple[Search, list[Candidate]]:
        return _without_leakage(search, candidates)

    def products(self, search: Search, mode: Mode, name: str, earlier: Values) -> Products:
        maps = _drawn(search, mode, name)
        products = reported(maps.measured(ring=bool(mode.settings.measure)), self.labels)
        own = products.summary | maps.summary()
        products.summary = {"polarisation": own}
        products.quantities += chi2_quantities(own["chi2"])
        products.values = {
            "I": Images(*mode.moments, maps.stokes["I"]),  # only the draws that have Q and U
            "Q": Images(*maps.moments["Q"], maps.stokes["Q"]),
            "U": Images(*maps.moments["U"], maps.stokes["U"]),
            "leakage": maps.leakage,
            "linear_maps": maps,
        }
        if finding := poor_cross_hands(own["chi2"], own["noise"]):
            products.warnings.append(finding)
        return products

    def panels(self, contents: PosteriorContents) -> list[Callable[[Any], None]]:
        from ehtclosure._plots import polarisation as plots  # matplotlib is slow to load

        ticks = plots.Ticks.of(contents.draws, contents.resolution)
        field = plots.Field.of(contents.grid.fov, contents.placement)
        return [partial(plots.tick_panel, pictures=ticks, field=field)]

    def pages(self, contents: PosteriorContents) -> Iterator[Any]:
        from ehtclosure._plots import polarisation as plots

        maps = contents.values["linear_maps"]
        pictures = plots.PolarisedPictures(
            ticks=plots.Ticks.of(contents.draws, contents.resolution),
            leakage=maps.leakage,
            uv_distance=maps.observed.data.uv_distance,
            measured=maps.drawn.measured[:, :, [0, 1], [1, 0]],
            expected=maps.drawn.expected[:, :, [0, 1], [1, 0]],
            sigma=maps.drawn.variance.swapaxes(1, 2) ** 0.5,
            traces=maps.trace_residuals,
        )
        yield plots.leakage_page(pictures, plots.Field.of(contents.grid.fov, contents.placement))
        yield plots.cross_hands_page(pictures)


def _without_leakage(search: Search, candidates: list[Candidate]) -> tuple[Search, list[Candidate]]:
    """Leakage reaches RR and LL too. All modes get the best one's estimate, to stay comparable.

    The search that comes back has any mounts that the cross-hands have put right.
    """
    observed = search.priors.observed
    search.progress("estimating the leakage")
    best = candidates[0]
    data = best.model.data
    skies = np.array([start[-k] for k in (1, 2) for start in best.starts])

    def fitted(name: str, observed: Observed) -> CrossHandFit:
        job = best.model, observed.correlations, other_feeds(observed.bands), skies, None
        return search.run(name, fit_polarisation, [job])[0]

    fit = fitted("leakage", observed)
    mounts, findings = mounts_from_leakage(
        observed.bands, fit, data.stations, search.priors.settings
    )
    if mounts:
        observed = replace(
            observed, bands=tuple(remounted(band, mounts) for band in observed.bands)
        )
        fit = fitted("leakage-remounted", observed)
    findings += shared_phases(observed.bands, fit, "the bands' mean")
    for finding in findings:
        warn(finding)
    bands = (replace(band, warnings=(*band.warnings, *findings)) for band in observed.bands)
    observed = replace(observed, bands=tuple(bands))

    hands = observed.correlations
    assert hands
    balanced = cross_hands_of(best.model, hands).balanced(fit)
    data = replace(data, vis=hands.parallel_mean(balanced.vis - fit.higher_orders))
    cleaned = [replace(each, model=replace(each.model, data=data)) for each in candidates]
    return replace(search, priors=search.priors.about(observed)), cleaned


def _drawn(search: Search, mode: Mode, mode_name: str) -> LinearMaps:
    """Draws of Q, U and the leakage for as many draws of Stokes I as should be effective."""
    search.progress("drawing the polarisation")
    hands = mode.observed.correlations
    skies, gains = (np.concatenate(mode.joined(name)) for name in ("seen", "gains"))

    def spread(count: int) -> list[int]:
        return [k * len(skies) // count for k in range(count)]

    # A resumed run may have gone further, so a checkpoint's name says what it was drawn from.
    name = f"polarisation-{mode_name}-of-{len(skies)}"
    few = spread(2 * tuned.ROUNDS)
    feeds = other_feeds(mode.observed.bands)
    (fit,) = search.run(
        name, fit_polarisation, [(mode.model, hands, feeds, skies[few], gains[few])]
    )
    count = min(max(mode.settings.effective, tuned.FEWEST_DRAWS), len(skies))
    jobs = [
        (mode.model, hands, fit, skies[each], gains[each])
        for each in np.array_split(spread(count), min(_JOBS, count))
    ]
    parts = [vars(each) for each in search.run(f"{name}-{count}", draw_polarisation, jobs)]
    drawn = PolarisedDraws(*(np.concatenate([each[key] for each in parts]) for key in parts[0]))
    factors = mode.flux_factors(count, 1, 1).astype(np.float32)
    drawn = replace(drawn, fluxes=factors * drawn.fluxes)
    return LinearMaps.aligned(mode.observed, mode.model, mode.draws, fit, drawn)
