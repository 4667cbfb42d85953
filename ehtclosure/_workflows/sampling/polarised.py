"""The polarised steps of a run: before the chains of Stokes I, and after them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ehtclosure._core.posterior.polarised import (
    PolarisedDraws,
    cross_hands_of,
    draw_polarisation,
    fit_polarisation,
)
from ehtclosure._core.tuning import polarisation as tuned
from ehtclosure._workflows.initialise.pilots import Search
from ehtclosure._workflows.initialise.posterior import Candidate
from ehtclosure._workflows.sampling.mode import Mode
from ehtclosure._workflows.sampling.polarisation import Polarisation

_JOBS = 16  # each keeps the model of its last draw, for the report


def without_leakage(search: Search, candidates: list[Candidate]) -> list[Candidate]:
    """Leakage reaches RR and LL too. All modes get the best one's estimate, to stay comparable."""
    if not (hands := search.priors.observed.correlations):
        return candidates
    search.progress("estimating the leakage")
    best, data = candidates[0], candidates[0].model.data
    skies = np.array([start[-k] for k in (1, 2) for start in best.starts])
    (fit,) = search.run("leakage", fit_polarisation, [(best.model, hands, skies, None)])
    balanced = cross_hands_of(best.model, hands).balanced(fit)
    data = replace(data, vis=hands.parallel_mean(balanced.vis - fit.higher_orders))
    return [replace(each, model=replace(each.model, data=data)) for each in candidates]


def with_polarisation(search: Search, mode: Mode, number: int) -> Mode:
    """Draws of Q, U and the leakage for as many draws of Stokes I as should be effective."""
    search.progress("drawing the polarisation")
    hands = search.priors.observed.correlations
    skies, gains = (np.concatenate(mode.joined(name)) for name in ("seen", "gains"))

    def spread(count: int) -> list[int]:
        return [k * len(skies) // count for k in range(count)]

    # A resumed run may have gone further, so a checkpoint's name says what it was drawn from.
    name, few = f"polarisation-{number}-of-{len(skies)}", spread(2 * tuned.ROUNDS)
    (fit,) = search.run(name, fit_polarisation, [(mode.model, hands, skies[few], gains[few])])
    count = min(max(mode.settings.effective, tuned.FEWEST_DRAWS), len(skies))
    jobs = [
        (mode.model, hands, fit, skies[each], gains[each])
        for each in np.array_split(spread(count), min(_JOBS, count))
    ]
    parts = [vars(each) for each in search.run(f"{name}-{count}", draw_polarisation, jobs)]
    drawn = PolarisedDraws(*(np.concatenate([each[key] for each in parts]) for key in parts[0]))
    polarisation = Polarisation.aligned(mode.observed, mode.model, mode.draws, fit, drawn)
    return replace(mode, polarisation=polarisation)
