"""The polarised steps of a run: before the chains of Stokes I, and after them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ehtclosure._core.polarisation.cross_hands import Fit
from ehtclosure._core.posterior.polarised import (
    PolarisedDraws,
    cross_hands_of,
    draw_polarisation,
    fit_polarisation,
)
from ehtclosure._core.tuning import polarisation as tuned
from ehtclosure._errors import warn
from ehtclosure._workflows.initialise.pilots import Search
from ehtclosure._workflows.initialise.posterior import Candidate
from ehtclosure._workflows.observed import Observed
from ehtclosure._workflows.receivers import (
    mounts_from_leakage,
    other_feeds,
    remounted,
    shared_phases,
)
from ehtclosure._workflows.sampling.mode import Mode
from ehtclosure._workflows.sampling.polarisation import Polarisation

_JOBS = 16  # each keeps the model of its last draw, for the report


def without_leakage(search: Search, candidates: list[Candidate]) -> tuple[Search, list[Candidate]]:
    """Leakage reaches RR and LL too. All modes get the best one's estimate, to stay comparable.

    The search that comes back has any mounts that the cross-hands have put right.
    """
    observed = search.priors.observed
    if not observed.correlations:
        return search, candidates
    search.progress("estimating the leakage")
    best = candidates[0]
    data = best.model.data
    skies = np.array([start[-k] for k in (1, 2) for start in best.starts])

    def fitted(name: str, observed: Observed) -> Fit:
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


def with_polarisation(search: Search, mode: Mode, number: int) -> Mode:
    """Draws of Q, U and the leakage for as many draws of Stokes I as should be effective."""
    search.progress("drawing the polarisation")
    hands = mode.observed.correlations
    skies, gains = (np.concatenate(mode.joined(name)) for name in ("seen", "gains"))

    def spread(count: int) -> list[int]:
        return [k * len(skies) // count for k in range(count)]

    # A resumed run may have gone further, so a checkpoint's name says what it was drawn from.
    name, few = f"polarisation-{number}-of-{len(skies)}", spread(2 * tuned.ROUNDS)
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
    polarisation = Polarisation.aligned(mode.observed, mode.model, mode.draws, fit, drawn)
    return replace(mode, polarisation=polarisation)
