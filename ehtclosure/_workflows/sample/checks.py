"""The checks of a posterior: those of any result, and whether its chains agree."""

from __future__ import annotations

import numpy as np

from ehtclosure._core.tuning import sampler as tuned
from ehtclosure._errors import Finding
from ehtclosure._workflows.model.review import POOR_FIT, Review
from ehtclosure._workflows.sample.mode import mean_file
from ehtclosure._workflows.sample.parts.sky import FieldSky
from ehtclosure._workflows.sample.summary import PosteriorSummary
from ehtclosure._workflows.sample.weighing import Modes

_BRIGHT_EDGE = 0.15  # of the peak; a source that fits leaves under 0.05


def review_posterior(
    sky: FieldSky, modes: Modes, summary: PosteriorSummary, misfits: list[str]
) -> tuple[list[str], list[str]]:
    """Warnings and notes. `misfits` are the signs of a poor fit that the parts have found."""
    main = modes.kept[0]
    # The mesh's edge is the one that counts, and centring the draws has moved them against it.
    mesh = main.model.sky.layout.mesh
    fitted = mesh.render(main.draws.fluxes.mean(axis=0))[mesh.window]
    review = Review(
        main.observed,
        fitted,
        mesh.step,
        sky.fitted_visibilities(main),
        _BRIGHT_EDGE,
        modes.spills,
        sky.varies,
        summary.get("faint", {}).get("left_outside"),
    )
    scatter = np.log(main.gains["amp"]).pow(2).groupby(main.gains["station"]).mean() ** 0.5
    warnings, notes = review.findings(
        _poor_fit(summary["chi2"], misfits, sky.varies),
        "the weights may be too high" + ", or the source may need --variable" * (not sky.varies),
        float(scatter.median()) if main.model.gains.estimated else 0.0,
    )
    of_chains = (Finding.of("convergence", text) for text in _of_chains(modes))
    return [*_of_modes(modes, summary), *of_chains, *warnings], notes


def _poor_fit(chi2: dict[str, float], misfits: list[str], varies: bool) -> str | None:
    poor = [f"{name} {value:.1f}" for name, value in chi2.items() if value > POOR_FIT]
    signs = [f"χ²/dof is {' and '.join(poor)}"] * bool(poor) + misfits
    if not signs:
        return None
    kind = "varying" if varies else "static"
    return f"no {kind} image fits the data ({', and '.join(signs)}), so do not rely on this one"


def _of_modes(modes: Modes, summary: PosteriorSummary) -> list[str]:
    described = summary["modes"]
    found: list[str] = []
    if len(described) > 1:
        weights = ", ".join("{mean} {probability:.2f}".format(**mode) for mode in described)
        text = (
            f"the data allow {len(described)} different images, with probabilities of about "
            f"{weights}; the errors and all other files are those of the first"
        )
        found.append(Finding.of("modes", text))
    if len(described) == 1 and (level := modes.dispensable()) > tuned.DISPENSABLE:
        found.append(
            f"features of up to {level:.0%} of the peak are missing from other images that fit "
            "nearly as well; they may be ghosts of the brightest part, so try a narrower --fov"
        )
    if modes.unsampled or sum(mode["found_by"] for mode in described) < 2:
        found.append(
            f"the data hardly decide the image: {described[0]['found_by']} of {len(modes.trials)} "
            "starts found this one, and others as good or better may exist; narrow --fov"
        )
    return found


def _of_chains(modes: Modes) -> list[str]:
    """Words for the first mode that falls short of the standard, with what to do."""
    for number, mode in enumerate(modes.kept):
        if (verdict := mode.convergence).reached:
            continue
        if verdict.chains < tuned.FEWEST_CHAINS:
            return [f"convergence takes {tuned.FEWEST_CHAINS} chains to judge; raise --chains"]
        (slowest, effective), (widest, rhat) = verdict.worst("bulk", "tail"), verdict.worst("rhat")
        which = f" of {mean_file(number)}" * bool(number)
        remedy = "--effective" if verdict.shortfall(mode.settings.effective) <= 1 else "--budget"
        return [
            f"the chains{which} have not converged: they have {effective:.0f} effective draws "
            f"({slowest}), R-hat {rhat:.3f} ({widest}) and {verdict.divergent_share:.1%} "
            f"divergences, where our standard is {tuned.FEWEST_EFFECTIVE}, {tuned.MOST_RHAT} and "
            f"{tuned.MOST_DIVERGENT:.1%}; the error bars are rough until you raise {remedy}"
        ]
    return []
