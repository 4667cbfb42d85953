"""Hooks that are alike in every layout: ``imager_utils``, ``Obsdata.chisq`` and StarWarps."""

from __future__ import annotations

import importlib.metadata
from typing import Any

from ehtclosure._adapters.quiet import ehtim
from ehtclosure._adapters.sky import model_visibilities
from ehtclosure._core.arrays import Array
from ehtclosure._errors import InputError
from ehtclosure._plugin.hooks.names import GIVEN_PRIOR, USER_TERMS, Hook, is_ours
from ehtclosure._plugin.terms import (
    BoundTerm,
    TermGroup,
    bind,
    options_from_keywords,
    warn_if_systematic_noise_cancels,
)


def hooks() -> list[Hook]:
    utilities = ehtim.imaging.imager_utils
    return [
        (utilities, "chisqdata", chisqdata),
        (utilities, "chisq", chisq),
        (utilities, "chisqgrad", chisqgrad),
        (ehtim.obsdata.Obsdata, "chisq", _observation_chisq),
        (
            importlib.import_module("ehtim.imaging.starwarps"),
            "getMeasurementTerms",
            _refuse_in_starwarps,
        ),
    ]


def bind_one(obs: Any, name: str, pol: str, keywords: dict[str, Any]) -> Any:
    options = options_from_keywords(keywords)
    warn_if_systematic_noise_cancels([name], options.systematic_noise)
    return bind(
        obs, pol, {name: options}, keywords.get("gain_prior", GIVEN_PRIOR.get()), USER_TERMS
    )


# The wrappers below repeat ehtim's parameter names, because callers may pass them by keyword.


def chisqdata(
    original: Any, /, Obsdata: Any, Prior: Any, mask: Any, dtype: str, pol: str = "I", **rest: Any
) -> Any:
    if not is_ours(dtype):
        return original(Obsdata, Prior, mask, dtype, pol, **rest)
    data, terms = bind_one(Obsdata, dtype, pol, rest)
    return TermGroup(data, terms, Prior, mask).as_ehtim_tuple(dtype)


def chisq(original: Any, /, imvec: Array, A: Any, *more: Any, **rest: Any) -> Any:
    if isinstance(A, BoundTerm):
        return A.group.value(A.name, imvec)
    return original(imvec, A, *more, **rest)


def chisqgrad(original: Any, /, imvec: Array, A: Any, *more: Any, **rest: Any) -> Any:
    if isinstance(A, BoundTerm):
        return A.group.gradient(A.name, imvec)
    return original(imvec, A, *more, **rest)


def _observation_chisq(
    original: Any,
    /,
    self: Any,
    im_or_mov: Any,
    dtype: str = "vis",
    pol: str = "I",
    ttype: str = "nfft",
    mask: Any = (),
    **rest: Any,
) -> Any:
    if not is_ours(dtype):
        return original(self, im_or_mov, dtype, pol, ttype, mask if len(mask) else [], **rest)
    data, terms = bind_one(self, dtype, pol, rest)
    return terms[dtype].chi2(model_visibilities(im_or_mov, data, pol, mask)) / terms[dtype].dof


def _refuse_in_starwarps(original: Any, /, *arguments: Any, **keywords: Any) -> Any:
    """It would skip a name that it does not know, without a word."""
    measurement = keywords.get("measurement", arguments[2] if len(arguments) > 2 else ())
    if names := [name for name in measurement if is_ours(name)]:
        raise InputError(f"StarWarps linearises its own terms, and cannot use {names[0]}")
    return original(*arguments, **keywords)
