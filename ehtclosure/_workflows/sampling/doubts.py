"""Reasons not to trust a posterior, in words that name the cause."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ehtclosure._core.arrays import label_rows, mean_per_label, value_per_label
from ehtclosure._core.data.sites import varying_flux
from ehtclosure._core.gains.estimate import MOST_TYPICAL_WIDTH
from ehtclosure._core.posterior.convergence import FEWEST_CHAINS, FEWEST_EFFECTIVE, MOST_RHAT
from ehtclosure._core.sky.images import edge_brightness
from ehtclosure._workflows.sampling.outcome import Outcome
from ehtclosure._workflows.wording import large_gains, varying_source

_POOR_FIT = 1.6
_NOISY_ARRAY = 0.03
_BRIGHT_EDGE = 0.15  # of the peak
_NAMED = 3


def doubts(parts: Sequence[Outcome], summary: dict[str, Any]) -> list[str]:
    main = parts[0]
    found = [*_of_chains(parts, summary), *_of_fit(main, summary), *_of_gains(main)]
    if flux := varying_flux(main.observed.data):
        found.insert(0, varying_source(*flux))
    else:
        found += main.open_errors.of_baselines()
    if edge_brightness(main.moments[0]) > _BRIGHT_EDGE:
        found.append("the image is bright at its edge; widen --fov")
    return found


def _of_chains(parts: Sequence[Outcome], summary: dict[str, Any]) -> list[str]:
    verdict, budget = parts[0].chains.convergence, summary["settings"]["budget"]
    if len(parts) > 1:
        files = ", ".join(mode["mean"] for mode in summary["modes"][1:])
        count = sum(len(part.numbers) for part in parts)
        return [
            f"the chains settled on {len(parts)} different images, so the data do not decide; the "
            f"result holds only the {verdict.chains} of {count} on the likeliest: see also {files}"
        ]
    if verdict.reached:
        return []
    if verdict.chains < FEWEST_CHAINS:
        return [
            f"convergence takes {FEWEST_CHAINS} chains to judge, and there are {verdict.chains}"
        ]
    return [
        f"the chains have not converged in a budget of {budget} gradients: R-hat is "
        f"{verdict.flux_rhat:.2f} for the flux and {verdict.pixel_rhat:.2f} for the pixels, with "
        f"{verdict.effective:.0f} effective draws ({MOST_RHAT} and {FEWEST_EFFECTIVE} are needed); "
        "the error bars are rough until you raise --budget"
    ]


def _of_fit(outcome: Outcome, summary: dict[str, Any]) -> list[str]:
    """Estimated noise can swallow a misfit, so much of it is a misfit too."""
    noise = {name: each["noise"] for name, each in summary["chosen"]["stations"].items()}
    poor = [f"{name} {value:.1f}" for name, value in summary["chi2"].items() if value > _POOR_FIT]
    typical = float(np.median(list(noise.values())))
    noisy = summary["settings"]["noise"] is None and typical > _NOISY_ARRAY
    if not (poor or noisy):
        return []
    signs = [f"χ²/dof is {' and '.join(poor)}"] * bool(poor)
    signs += [f"a typical station needs non-closing errors of {typical:.0%}"] * noisy
    return [
        f"no static image fits the data: {', and '.join(signs)}; the worst baselines are "
        f"{_worst_baselines(outcome)}. The source may vary within the track, or the weights may be "
        "too high; do not rely on the image or its error bars"
    ]


def _worst_baselines(outcome: Outcome) -> str:
    """By their misfit in sigmas, before the stations' non-closing errors are allowed for."""
    problem = outcome.chains.problem
    data = problem.data
    misfit = np.concatenate(outcome.chains.joined("residuals")).mean(axis=0)
    misfit = misfit * problem.errors.with_noise(data).sigma
    baseline = label_rows(data.first, data.second)
    score = mean_per_label(
        baseline, np.abs(misfit) ** 2 / (data.sigma**2 + problem.errors.floor**2)
    )
    fraction = np.sqrt(
        mean_per_label(baseline, np.abs(misfit) ** 2)
        / mean_per_label(baseline, np.abs(data.vis) ** 2)
    )
    one, other = (value_per_label(baseline, end) for end in (data.station1, data.station2))
    return ", ".join(
        f"{one[k]}-{other[k]} ({fraction[k]:.0%} off)" for k in np.argsort(-score)[:_NAMED]
    )


def _of_gains(outcome: Outcome) -> list[str]:
    problem = outcome.chains.problem
    if problem.errors.given is not None:
        return []
    scatter = np.log(outcome.gains["amp"]).pow(2).groupby(outcome.gains["station"]).mean() ** 0.5
    typical = float(scatter.median())
    return [large_gains("the image", typical)] if typical > MOST_TYPICAL_WIDTH else []
