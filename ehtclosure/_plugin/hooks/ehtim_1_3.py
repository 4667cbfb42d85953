"""The ``Imager`` of ehtim 1.3, which calls ``imager_utils`` for each term."""

from __future__ import annotations

import importlib
from collections.abc import Generator
from typing import Any

import numpy as np

from ehtclosure._adapters.quiet import ehtim
from ehtclosure._core.arrays import Array
from ehtclosure._errors import warn
from ehtclosure._plugin.hooks import imager, movies
from ehtclosure._plugin.hooks.names import Hook, is_ours, numbered_terms

SERIES = "1.3."


def hooks() -> list[Hook]:
    owner, dynamical = ehtim.imager.Imager, importlib.import_module(movies.MODULE)
    return [
        (owner, "__init__", imager.construct),
        (owner, "make_image", imager.make_image),
        (owner, "init_imager", _init_imager),
        (owner, "objgrad", _objective_gradient),
        *((dynamical, name, _summing_generators) for name in movies.IMAGERS),
    ]


def must_mention() -> list[tuple[Any, str]]:
    """Functions, and a name that each must use if the hooks are to work."""
    owner = ehtim.imager.Imager
    return [
        (owner.objfunc, "make_chisq_dict"),
        (owner.objgrad, "make_chisqgrad_dict"),
        (owner.make_chisq_dict, "chisq"),
        (owner.make_chisqgrad_dict, "chisqgrad"),
        (owner.init_imager, "_data_tuples"),
        (owner.check_params, "DATATERMS"),
    ]


def _init_imager(original: Any, /, self: Any) -> None:
    stock = [name for name in self.dat_term_next if not is_ours(name)]
    mixed = 0 < len(stock) < len(self.dat_term_next)
    if mixed and self._ttype == "nfft" and not hasattr(ehtim.observing.obs_helpers, "NFFT"):
        warn(f"pynfft is not installed, so {', '.join(stock)} will use ttype='direct'")
        self._ttype = "direct"
    imager.init_imager(original, self, self.pol_next)


def _objective_gradient(original: Any, /, self: Any, imvec: Array) -> Array:
    if self.chisq_transform or self.chisq_offset_gradient:  # then it is no plain weighted sum
        return original(self, imvec)
    return imager.pooled_gradient(original, self, imvec)


class _NumpyThatSumsGenerators:
    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    @staticmethod
    def sum(values: Any, *more: Any, **rest: Any) -> Any:
        return sum(values) if isinstance(values, Generator) else np.sum(values, *more, **rest)


def _summing_generators(original: Any, /, *arguments: Any, **keywords: Any) -> Any:
    """The movie regularisers give ``np.sum`` generators, which numpy 2.4 refuses."""
    names = vars(importlib.import_module(movies.MODULE))
    plain = names["np"]
    if any(map(is_ours, numbered_terms(original, arguments, keywords))):
        names["np"] = _NumpyThatSumsGenerators()
    try:
        return original(*arguments, **keywords)
    finally:
        names["np"] = plain
