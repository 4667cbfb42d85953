"""The checks of a fit of components: those of any result, its number, and what it leaves."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.core import ALIKE, core_first, core_scores
from ehtclosure._core.components.draws import FEWEST_EFFECTIVE
from ehtclosure._core.components.search import MOST_COMPONENTS
from ehtclosure._core.data.visibilities import phase_ramp
from ehtclosure._workflows.fit.find import Found
from ehtclosure._workflows.fit.summary import FitContents, FitSummary
from ehtclosure._workflows.model.review import LEFT_OVER, POOR_FIT, Review, left_in_map

_DOUBT = 3.0  # in log evidence, at which the other number has a probability of 5 %
_POOR_PICTURE = 0.05  # of the restored peak; real jets leave 0.001 to 0.02
_OTHER_CORE = 1.5  # a rival's core is another matter if its flux differs by this factor
_LOOSE_FLUX = 1 / 3  # its error over itself
_BEYOND_THERMAL = 1.5
_WHITE_MISFIT = 0.02  # of the largest amplitude; a model that is only rough leaves under 0.01


def review_fit(
    found: Found, contents: FitContents, misfits: list[str]
) -> tuple[list[str], list[str]]:
    """Warnings and notes. `misfits` are the signs of a poor fit that the instrument has found."""
    fit = found.fit
    summary = contents.summary
    signs = [f"χ²/dof is {each:.1f}" for each in summary["chi2"].values() if each > POOR_FIT]
    floor = fit.noise.floor / np.abs(fit.model).max()
    if floor > _WHITE_MISFIT and fit.noise.floor > np.median(fit.setup.data.sigma):
        signs.append(f"they leave {floor:.0%} of the largest amplitude")
    # In weak data, large errors of the stations cannot be told from thermal noise.
    if np.median(fit.noisy_data.sigma / fit.setup.data.sigma) > _BEYOND_THERMAL:
        signs += misfits
    poor_fit = None
    if signs:
        poor_fit = f"these components do not fit the data ({', and '.join(signs)})"
    pixels = contents.values["sharp"]
    review = Review(
        found.priors.observed, pixels, contents.grid.step, fit.model, 1.0, False, left_outside=0.0
    )
    warnings, notes = review.findings(poor_fit, "the source may need an image")
    own = (
        _of_number(found.evidence, len(fit.sky)),
        _of_rival_core(summary, contents.values["components"]),
        _of_core(found, summary),
        _of_residuals(found, summary),
        _of_lumps(found, contents.values),
        _of_draws(summary),
        _of_blends(contents.values["flux_scatter"], summary),
    )
    return [*warnings, *filter(None, own)], [*notes, *filter(None, [_of_substructure(contents)])]


def _of_number(evidence: dict[int, float], count: int) -> str | None:
    others = {number: each for number, each in evidence.items() if number != count}
    rival = max(others, key=others.__getitem__, default=None)
    if rival is None or others[rival] < 0:
        return None
    if rival > count >= MOST_COMPONENTS:
        return f"the source needs more than {count} components; image it with ehtclosure sample"
    if others[rival] > _DOUBT:
        return (
            f"the data prefer {rival} components to {count}, by {others[rival]:.0f} in the log "
            f"evidence; try --components {rival}"
        )
    return None


def _of_rival_core(summary: FitSummary, table: pd.DataFrame) -> str | None:
    """Most fits have a close rival. The errors span it, so it matters only if its core differs."""
    for rival in summary["rivals"]:
        flux = rival["components"][0]["flux"]
        differs = abs(np.log(flux / table["flux"][0])) > np.log(_OTHER_CORE)
        if differs and rival["log_evidence"] > -_DOUBT:
            return (
                f"the core is in doubt: a model of {len(rival['components'])} components fits "
                f"about as well with a core of {flux:.2g} Jy; the intervals span both"
            )
    return None


def _of_core(found: Found, summary: FitSummary) -> str | None:
    sky = found.fit.sky
    scores = core_scores(sky)[core_first(sky)]
    alike = np.flatnonzero(ALIKE * scores[1:] > scores[0]) + 2
    if summary["settings"]["core"] or not len(alike):
        return None
    return (
        f"component {alike[0]} is as hot and compact as the core, and may be the true one; "
        f"--core {alike[0]} takes it"
    )


def _of_substructure(contents: FitContents) -> str | None:
    """The residual map owes nothing to the misfit, so it shows what that has taken up."""
    residual = np.abs(contents.values["residual"]).ravel()
    times = residual.max() / contents.summary["residual"]["thermal"]
    if times < LEFT_OVER:
        return None
    table = contents.values["components"]
    north, east = contents.grid.places.reshape(-1, 2)[residual.argmax()]
    offsets = table[["east", "north"]].to_numpy() + contents.summary["core"] - [east, north]
    distance = np.linalg.norm(offsets, axis=1)
    return (
        f"the residual of the components alone reaches {times:.0f} times the thermal noise, "
        f"{distance.min():.0f} µas from component {distance.argmin() + 1}; the errors "
        "allow for that as substructure"
    )


def _of_residuals(found: Found, summary: FitSummary) -> str | None:
    """The map is of what neither the gains nor the misfit can explain."""
    fit = found.fit
    sky = fit.sky
    east, north = summary["core"]
    pull = fit.likelihood.pull(sky) * phase_ramp(fit.setup.data, (-north, -east))
    return left_in_map(fit.setup.data, pull, found.reach, "the core")


def _of_lumps(found: Found, values: dict[str, Any]) -> str | None:
    """Lumps can hide a source of another shape altogether, such as a ring, at a good χ²."""
    left = np.abs(values["residual"]).max()
    share = left / values["restored"].max()
    noise = found.fit.noisy_data.map_noise
    if share < _POOR_PICTURE or left < LEFT_OVER * noise:
        return None
    return (
        f"the residual map reaches {share:.0%} of the peak, so these components are a poor picture "
        "of the source; start from another shape, or image it with ehtclosure sample"
    )


def _of_draws(summary: FitSummary) -> str | None:
    effective = summary["errors"]["effective"]
    if effective >= (summary["settings"]["effective"] or FEWEST_EFFECTIVE):
        return None
    return (
        f"the errors rest on only {effective:.0f} effective draws and may be far too small; fit "
        "fewer components, or fix some of their parameters in a start"
    )


def _of_blends(scatter: Array, summary: FitSummary) -> str | None:
    """A flux with a large relative `scatter` has long tails, which Laplace's method would miss."""
    of_all = summary["flux"]["std"] / summary["flux"]["median"]
    is_loose = scatter > np.hypot(_LOOSE_FLUX, of_all)
    if not is_loose.any():
        return None
    remedy = "fit fewer components" + ", or try --effective 400" * (not summary["converged"])
    return (
        f"the flux of component {' and '.join(map(str, np.flatnonzero(is_loose) + 1))} is hardly "
        f"measured: it is too faint or too blended, and its errors are rough; {remedy}"
    )
