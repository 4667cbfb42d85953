"""Which names are ours, and what the hooks share."""

from __future__ import annotations

import contextlib
import contextvars
import inspect
from collections.abc import Callable, Iterator
from typing import Any

from ehtclosure._core.gains.prior import GainPrior, require_prior
from ehtclosure._core.likelihoods.terms import CLOSURE_TERMS, TERMS
from ehtclosure._plugin.user_terms import UserTerm

# An owner, one of its functions by name, and a wrapper that takes the original first.
Hook = tuple[Any, str, Callable[..., Any]]

USER_TERMS: dict[str, UserTerm] = {}
# Carries a prior past ehtim functions that would not hand it on.
GIVEN_PRIOR = contextvars.ContextVar[GainPrior | None]("gain_prior", default=None)


def is_ours(name: object) -> bool:
    return name in TERMS or name in USER_TERMS


def numbered_terms(
    function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> list[str]:
    """Our terms among the ``d1`` to ``d4`` of a call."""
    given = dict(zip(inspect.signature(function).parameters, arguments, strict=False)) | keywords
    return [given[key] for key in ("d1", "d2", "d3", "d4") if is_ours(given.get(key))]


@contextlib.contextmanager
def with_prior(names: list[str], prior: Any) -> Iterator[None]:
    for name in names:
        if name in TERMS and name not in CLOSURE_TERMS:
            require_prior(prior, name)
    token = GIVEN_PRIOR.set(prior)
    try:
        yield
    finally:
        GIVEN_PRIOR.reset(token)
