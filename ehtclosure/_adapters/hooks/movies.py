"""``dynamical_imaging``, which holds copies of the ``imager_utils`` functions."""

from __future__ import annotations

import contextlib
import importlib
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from ehtclosure._adapters.hooks import functions
from ehtclosure._adapters.hooks.names import (
    Hook,
    is_ours,
    numbered_terms,
    with_prior,
)
from ehtclosure._core.likelihoods.terms import NoFreedomError
from ehtclosure._errors import InputError, warn

_MODULE = "ehtim.imaging.dynamical_imaging"
_IMAGERS = "dynamical_imaging", "dynamical_imaging_minimal", "multifreq_dynamical_imaging"


def hooks() -> list[Hook]:
    module = importlib.import_module(_MODULE)
    return [
        (module, "chisqdata", _frame_data),
        (module, "chisq", functions.chisq),
        (module, "chisqgrad", functions.chisqgrad),
        *((module, name, _with_gain_prior) for name in _IMAGERS),
    ]


def _with_gain_prior(
    original: Any, /, *arguments: Any, gain_prior: Any = None, **keywords: Any
) -> Any:
    names = list(numbered_terms(original, arguments, keywords))
    mended = _summing_generators() if any(map(is_ours, names)) else contextlib.nullcontext()
    with with_prior(names, gain_prior), mended:
        return original(*arguments, **keywords)


class _NumpyThatSumsGenerators:
    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    @staticmethod
    def sum(values: Any, *more: Any, **rest: Any) -> Any:
        return sum(values) if isinstance(values, Generator) else np.sum(values, *more, **rest)


@contextlib.contextmanager
def _summing_generators() -> Iterator[None]:
    """ehtim 1.3's movie regularisers give ``np.sum`` generators, which numpy 2.4 refuses."""
    names = vars(importlib.import_module(_MODULE))
    original, names["np"] = names["np"], _NumpyThatSumsGenerators()
    try:
        yield
    finally:
        names["np"] = original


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
