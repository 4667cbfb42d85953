"""``dynamical_imaging``, which holds copies of the ``imager_utils`` functions."""

from __future__ import annotations

import importlib
from typing import Any

from ehtclosure._core.likelihoods.terms import NoFreedomError
from ehtclosure._errors import InputError, warn
from ehtclosure._plugin.hooks import functions
from ehtclosure._plugin.hooks.names import Hook, is_ours, numbered_terms, with_prior

MODULE = "ehtim.imaging.dynamical_imaging"
IMAGERS = "dynamical_imaging", "dynamical_imaging_minimal", "multifreq_dynamical_imaging"


def hooks() -> list[Hook]:
    module = importlib.import_module(MODULE)
    return [
        (module, "chisqdata", _frame_data),
        (module, "chisq", functions.chisq),
        (module, "chisqgrad", functions.chisqgrad),
        *((module, name, _with_gain_prior) for name in IMAGERS),
    ]


def _with_gain_prior(
    original: Any, /, *arguments: Any, gain_prior: Any = None, **keywords: Any
) -> Any:
    with with_prior(list(numbered_terms(original, arguments, keywords)), gain_prior):
        return original(*arguments, **keywords)


def _frame_data(original: Any, /, obs: Any, prior: Any, mask: Any, dtype: Any, **rest: Any) -> Any:
    if not is_ours(dtype):
        return original(obs, prior, mask, dtype, **rest)
    try:
        return functions.chisqdata(original, obs, prior, mask, dtype, **rest)
    except NoFreedomError:  # too few stations in this frame, which ehtim's own terms skip too
        return [], [], None
    except InputError as error:
        warn(f"a frame goes without {dtype}: {error}")  # ehtim swallows the error itself
        raise
