"""The flux and the extent of a source whose amplitudes do not show them, from a fit of Gaussians.

An image's prior takes its flux from the shortest baselines. Those see only a part of a large
source, and mostly noise from a weak one.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ehtclosure._core.data.detection import is_weak
from ehtclosure._core.fourier.dirty_map import FARTHEST
from ehtclosure._core.sky.bold_features import bold_features, usual_reach
from ehtclosure._errors import InputError
from ehtclosure._workflows.fit.options import FitSettings
from ehtclosure._workflows.model.priors import Outline, Priors
from ehtclosure._workflows.options.model import ErrorOptions
from ehtclosure._workflows.running.progress import Progress, silent

if TYPE_CHECKING:
    from ehtclosure._core.components.sky import ComponentSky

# Lengths are in resolutions.
_BROAD = 1.2  # a σ; the usual envelope holds anything smaller
_BROAD_SHARE = 0.2  # of the flux; real jets have under 0.15 in such Gaussians
_LEAST_SHARE = 0.01  # of the flux; anything fainter is left to the search of the residual map


def outlined(priors: Priors, progress: Progress) -> Priors:
    """With an `Outline`, if the source needs one."""
    if not (is_weak(priors.data) or _is_broad(priors)):
        return priors
    from ehtclosure._workflows.fit.find import find  # few sources need it, and it is slow to load

    progress("measuring the flux of a large or weak source")
    shared = {name: getattr(priors.settings, name) for name in ErrorOptions().as_dict()}
    settings = replace(FitSettings(**shared), method="marginal")
    own = Priors(priors.observed, settings.of_model())
    try:
        with np.errstate(all="ignore"):  # trial steps may overflow, and are then rejected
            sky = find(own, settings, [], silent).fit.sky
    except InputError:  # too few data for one Gaussian; the checks of the image say so
        return priors
    # No grid holds a component that lies further out.
    gaps = [np.abs(each.place - sky.brightest.place).max() / sky.resolution for each in sky]
    sky = sky.of([each for each, gap in zip(sky, gaps, strict=True) if gap < FARTHEST])
    return priors.with_outline(_outline_of(sky, priors.position_is_free))


def _is_broad(priors: Priors) -> bool:
    bold = bold_features(priors.data, usual_reach(priors.data))
    return bool(bold.flux[bold.sigma > _BROAD].sum() > _BROAD_SHARE * bold.flux.sum())


def _outline_of(sky: ComponentSky, position_is_free: bool) -> Outline:
    main = sky.brightest
    origin = main.place * position_is_free
    flux = sum(each.flux for each in sky)
    others = [each for each in sky if each is not main and each.flux > _LEAST_SHARE * flux]
    rows = [[each.flux, *(each.place - origin), each.sigma] for each in (main, *others)]
    return Outline(flux, np.divide(rows, [1, *[sky.resolution] * 3]))
