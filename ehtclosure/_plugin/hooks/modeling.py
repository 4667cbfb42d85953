"""``modeler_func``, which fits a ``Model``.

It takes a term's weight from the number of its sigmas and its normalisation from their values. So
we hand it one stand-in sigma for each degree of freedom, and our term in the place of (u, v).
"""

from __future__ import annotations

import inspect
from typing import Any

import numpy as np

from ehtclosure._adapters.quiet import ehtim
from ehtclosure._adapters.sky import sample_model
from ehtclosure._core.arrays import LOG_TWO_PI
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.likelihoods.terms import TERMS
from ehtclosure._errors import InputError
from ehtclosure._plugin.hooks import functions
from ehtclosure._plugin.hooks.names import Hook, is_ours, numbered_terms, with_prior

_JONES_KEYS = "fr1", "fr2", "t1", "t2", "DR1", "DR2", "DL1", "DL2"


def hooks() -> list[Hook]:
    module = ehtim.modeling.modeling_utils
    return [
        (ehtim, "modeler_func", _fit),
        (module, "modeler_func", _fit),
        (module, "chisqdata", _data),
        (module, "chisq", _value),
        (module, "chisqgrad", _gradient),
    ]


def _fit(original: Any, /, *arguments: Any, **keywords: Any) -> Any:
    names = numbered_terms(original, arguments, keywords)
    if names and (keywords.get("fit_leakage") or keywords.get("leakage_init") is not None):
        raise InputError(f"{names[0]} does not model leakage; fit that with ehtim's own terms")
    # ehtim has a gain_prior of its own, a dictionary, which passes through.
    prior = (
        keywords.pop("gain_prior") if isinstance(keywords.get("gain_prior"), GainPrior) else None
    )
    with with_prior(names, prior):
        return original(*arguments, **keywords)


def _data(original: Any, /, Obsdata: Any, dtype: Any, pol: str = "I", **rest: Any) -> Any:
    if not is_ours(dtype):
        return original(Obsdata, dtype, pol, **rest)
    data, terms = functions.bind_one(Obsdata, dtype, pol, rest)
    term, bound = terms[dtype], np.empty(1, dtype=object)  # ehtim joins arrays for several bands
    bound[0] = data, term
    normalisation = term.log_likelihood(data.vis) if dtype in TERMS else 0.0
    sigma = np.full(term.dof, np.exp(-normalisation / term.dof - LOG_TWO_PI / 2))
    return np.zeros(term.dof), sigma, bound, {key: np.empty(0) for key in _JONES_KEYS}


def _value(
    original: Any,
    /,
    model: Any,
    uv: Any,
    data: Any,
    sigma: Any,
    dtype: Any,
    pol: str = "I",
    jonesdict: Any = None,
) -> Any:
    if not is_ours(dtype):
        return original(model, uv, data, sigma, dtype, pol, jonesdict)
    return sum(term.chi2(sample_model(model, rows.u, rows.v, pol)) for rows, term in uv) / len(data)


def _gradient(original: Any, /, *arguments: Any, **keywords: Any) -> Any:
    call = inspect.signature(original).bind(*arguments, **keywords)
    call.apply_defaults()
    given = call.arguments
    if not is_ours(given["dtype"]):
        return original(*arguments, **keywords)
    gradient = original(**given | {"dtype": False})  # zeros, with room for ehtim's own gains
    model, mask = given["model"], np.asarray(given["param_mask"], dtype=bool)
    options = {name: given[name] for name in ("pol", "fit_pol", "fit_cpol")}
    for rows, term in given["uv"] if mask.any() else ():
        slope = term.gradient(sample_model(model, rows.u, rows.v, given["pol"]))
        derivatives = model.sample_grad_uv(rows.u, rows.v, **options)[mask]
        gradient[: mask.sum()] += (derivatives.conj() @ slope).real / len(given["data"])
    return gradient
