"""Adding our terms to ehtim, and taking them out again.

ehtim has no plugin hook. We extend its lists of names and wrap some of its functions, and every
wrapper hands stock terms straight to the original.
"""

from __future__ import annotations

import contextlib
import functools
import importlib.metadata
import inspect
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from ehtclosure._adapters.quiet import ehtim
from ehtclosure._core.arrays import Array
from ehtclosure._core.likelihoods.terms import TERMS
from ehtclosure._errors import InputError
from ehtclosure._plugin.hooks import ehtim_1_3, ehtim_1_4, functions, modeling, movies
from ehtclosure._plugin.hooks.names import USER_TERMS, Hook, is_ours
from ehtclosure._plugin.user_terms import UserTerm

_LAYOUTS = ehtim_1_3, ehtim_1_4

_originals: list[tuple[Any, str, Any]] = []


def register() -> None:
    """Add our data terms wherever ehtim takes a term's name. A second call does nothing.

    Raises
    ------
    RuntimeError
        If the installed ehtim's internals are not the ones we know. Nothing is patched then.
    """
    if _originals:
        return
    for owner, name, wrapper in _hooks(_checked_layout()):
        original = vars(owner)[name]
        _originals.append((owner, name, original))
        setattr(owner, name, _wrap(original, wrapper))
    for names in _name_lists():
        names.extend(TERMS)


def unregister() -> None:
    """Restore ehtim exactly, and forget the terms added with `register_term`."""
    for names in _name_lists() if _originals else ():
        names[:] = [name for name in names if not is_ours(name)]
    while _originals:
        setattr(*_originals.pop())
    USER_TERMS.clear()


def register_term(
    name: str, value: Callable[[Array, Any], float], gradient: Callable[[Array, Any], ArrayLike]
) -> None:
    """Add a data term of your own, or replace one that you added. This calls `register`.

    Parameters
    ----------
    name
        Its key in ``data_term``, and its ``dtype`` in ``Obsdata.chisq``.
    value, gradient
        Functions of ``(model, data)``. `model` holds one complex visibility for each row of `data`,
        which has the arrays ``time``, ``station1``, ``station2``, ``u``, ``v``, ``vis`` and
        ``sigma``. The gradient is ∂value/∂Re V + i ∂value/∂Im V for each model visibility V.
    """
    if not (isinstance(name, str) and name and callable(value) and callable(gradient)):
        raise InputError("register_term takes a name, a value function and a gradient function")
    register()
    if name not in USER_TERMS:
        if any(name in names for names in (*_name_lists(), ehtim.imager.DATATERMS_POL)):
            raise InputError(f"{name!r} is already the name of a built-in data term")
        for names in _name_lists():
            names.append(name)
    USER_TERMS[name] = UserTerm(name, value, gradient)


def _wrap(original: Callable[..., Any], wrapper: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        return wrapper(original, *arguments, **keywords)

    return wrapped


def _checked_layout() -> Any:
    """The adapter for the installed ehtim, once its internals are seen to be as expected."""
    version = importlib.metadata.version("ehtim")
    for layout in _LAYOUTS:
        with contextlib.suppress(AttributeError, ImportError):
            if version.startswith(layout.SERIES) and _is_as_expected(layout):
                return layout
    raise RuntimeError(
        f"ehtclosure does not know the internals of this ehtim ({version}); "
        "install a supported one with: pip install 'ehtim>=1.3.2,<1.5'"
    )


def _is_as_expected(layout: Any) -> bool:
    return (
        all(isinstance(names, list) for names in _name_lists())
        and all(name in vars(owner) for owner, name, _ in _hooks(layout))
        and all(
            name in inspect.unwrap(function).__code__.co_names
            for function, name in layout.must_mention()
        )
    )


def _hooks(layout: Any) -> list[Hook]:
    return [*layout.hooks(), *functions.hooks(), *movies.hooks(), *modeling.hooks()]


def _name_lists() -> list[list[str]]:
    """The lists against which ehtim checks a term's name."""
    return [ehtim.imager.DATATERMS, ehtim.modeling.modeling_utils.DATATERMS]
