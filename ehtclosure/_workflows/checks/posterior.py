"""The checks of a posterior: those of any result, and whether its chains agree."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ehtclosure._core.data.sites import unresolving
from ehtclosure._core.tuning.sampler import FEWEST_CHAINS, FEWEST_EFFECTIVE, MOST_RHAT
from ehtclosure._workflows.checks.result import Review
from ehtclosure._workflows.sampling.mode import Mode

_BRIGHT_EDGE = 0.15  # of the peak; a source that fits leaves under 0.05
_POOR_FIT = 1.6  # χ²/dof; the estimated noise leaves it near 1 unless much is wrong
_NOISY_ARRAY = 0.03  # a typical station's non-closing error; real arrays have about 1 %


def review_posterior(
    parts: Sequence[Mode], summary: dict[str, Any], spills: bool
) -> tuple[list[str], list[str]]:
    """Warnings and notes."""
    main = parts[0]
    data, grid, mean = main.observed.data, main.grid, main.moments[0]
    extended = summary["extended_flux"]["median"] * unresolving(data, grid.fov)
    model = grid.operator(data).forward(mean) + extended
    window = main.model.sky.layout.mesh.window
    review = Review(main.observed, mean[window], grid.step, model, _BRIGHT_EDGE, spills)
    scatter = np.log(main.gains["amp"]).pow(2).groupby(main.gains["station"]).mean() ** 0.5
    warnings, notes = review.findings(
        _poor_fit(summary),
        "the source may vary within the track, or the weights may be too high",
        float(scatter.median()) if main.model.gains.shared else 0.0,
    )
    return [*_of_chains(parts, summary), *warnings], notes


def _poor_fit(summary: dict[str, Any]) -> str | None:
    """Estimated noise can swallow a misfit, so much of it is a misfit too."""
    poor = [f"{name} {value:.1f}" for name, value in summary["chi2"].items() if value > _POOR_FIT]
    typical = float(np.median([each["noise"] for each in summary["chosen"]["stations"].values()]))
    signs = [f"χ²/dof is {' and '.join(poor)}"] * bool(poor)
    if summary["settings"]["noise"] is None and typical > _NOISY_ARRAY:
        signs.append(f"a typical station needs non-closing errors of {typical:.0%}")
    if not signs:
        return None
    return f"no static image fits the data ({', and '.join(signs)}), so do not rely on this one"


def _of_chains(parts: Sequence[Mode], summary: dict[str, Any]) -> list[str]:
    verdict, budget = parts[0].convergence, summary["settings"]["budget"]
    if len(parts) > 1:
        files = ", ".join(mode["mean"] for mode in summary["modes"][1:])
        count = sum(len(part.chains) for part in parts)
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
