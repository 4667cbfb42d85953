"""Covariant closure and gain-marginalised likelihoods for eht-imaging.

The names in ``__all__`` are the public interface. They load on first use, so importing the
package neither imports nor patches ehtim.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ehtclosure._errors import DataWarning, InputError
from ehtclosure._version import __version__

if TYPE_CHECKING:
    from ehtclosure._adapters.internals import register, register_term, unregister
    from ehtclosure._core.likelihood import Likelihood
    from ehtclosure._core.prior import GainPrior
    from ehtclosure._core.terms import likelihood

_HOMES = {
    "GainPrior": "_core.prior",
    "Likelihood": "_core.likelihood",
    "likelihood": "_core.terms",
    "register": "_adapters.internals",
    "register_term": "_adapters.internals",
    "unregister": "_adapters.internals",
}
_MODULES = ()

__all__ = [
    "DataWarning",
    "GainPrior",
    "InputError",
    "Likelihood",
    "__version__",
    "likelihood",
    "register",
    "register_term",
    "unregister",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
