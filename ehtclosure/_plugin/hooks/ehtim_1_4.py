"""The ``Imager`` of ehtim 1.4, which leaves each term to ``imager_backend``."""

from __future__ import annotations

from typing import Any

from ehtclosure._adapters.quiet import ehtim
from ehtclosure._core.arrays import Array
from ehtclosure._errors import InputError
from ehtclosure._plugin.hooks import imager
from ehtclosure._plugin.hooks.names import Hook, is_ours
from ehtclosure._plugin.terms import BoundTerm

SERIES = "1.4."


def hooks() -> list[Hook]:
    owner, backend = ehtim.imager.Imager, ehtim.imaging.imager_backend
    return [
        (owner, "__init__", _construct),
        (owner, "make_image", _make_image),
        (owner, "init_imager", _init_imager),
        (owner, "objgrad", imager.pooled_gradient),
        (backend, "compute_chisq_term", _value),
        (backend, "compute_chisqgrad_term", _gradient),
    ]


def must_mention() -> list[tuple[Any, str]]:
    """Functions, and a name that each must use if the hooks are to work."""
    owner, backend = ehtim.imager.Imager, ehtim.imaging.imager_backend
    return [
        (owner.objfunc, "compute_objective"),
        (owner.objgrad, "compute_objective_grad"),
        (owner.init_imager, "_data_tuples"),
        (owner.init_imager, "_config"),
        (backend.compute_objective, "compute_chisq_dict"),
        (backend.compute_objective_grad, "compute_chisqgrad_dict"),
        (backend.compute_chisq_dict, "compute_chisq_term"),
        (backend.compute_chisqgrad_dict, "compute_chisqgrad_term"),
        (backend.validate_params, "DATATERMS"),
    ]


def _construct(original: Any, /, self: Any, *arguments: Any, **keywords: Any) -> None:
    imager.construct(original, self, *arguments, **{"debias": imager.Unasked(), **keywords})


def _init_imager(original: Any, /, self: Any) -> None:
    imager.init_imager(original, self, self._config.pol)


def _make_image(original: Any, /, self: Any, *arguments: Any, **keywords: Any) -> Any:
    optimizer = str(keywords.get("optimizer", getattr(self, "_optimizer", "")))
    uses_jax = keywords.get("use_jax") or keywords.get("shard") or "optax" in optimizer.lower()
    if uses_jax and any(map(is_ours, self.dat_term_next)):
        raise InputError("ehtclosure's terms bring their own gradients, and JAX cannot trace them")
    return imager.make_image(original, self, *arguments, **keywords)


def _value(original: Any, /, imcur: Array, dtype: str, A: Any, *more: Any, **rest: Any) -> Any:
    if isinstance(A, BoundTerm):
        return A.group.value(A.name, imcur if imcur.ndim == 1 else imcur[0])
    return original(imcur, dtype, A, *more, **rest)


def _gradient(original: Any, /, imcur: Array, dtype: str, A: Any, *more: Any, **rest: Any) -> Any:
    if isinstance(A, BoundTerm):
        return A.group.gradient(A.name, imcur if imcur.ndim == 1 else imcur[0])
    return original(imcur, dtype, A, *more, **rest)
