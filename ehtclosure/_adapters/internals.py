"""The only file that touches ehtim's internals.

ehtim 1.3 has no plugin hook. Its ``Imager`` checks names against a list and then calls three
functions of ``imager_utils``; ``Obsdata.chisq`` keeps a list of its own. We extend the list and
wrap those functions, and every wrapper hands stock terms straight to the original.
"""

from __future__ import annotations

import functools
import importlib.metadata
import inspect
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ehtclosure._adapters.bound_terms import (
    BoundTerm,
    TermGroup,
    bind,
    options_from_keywords,
    warn_if_systematic_noise_cancels,
)
from ehtclosure._adapters.quiet import ehtim
from ehtclosure._adapters.sky import model_visibilities
from ehtclosure._adapters.user_terms import UserTerm
from ehtclosure._core.arrays import Array
from ehtclosure._core.likelihoods.options import TermOptions
from ehtclosure._core.likelihoods.terms import TERMS
from ehtclosure._errors import InputError, warn

_KNOWN_SERIES = "1.3."

_originals: list[tuple[Any, str, Any]] = []
_user_terms: dict[str, UserTerm] = {}


def register() -> None:
    """Add our data terms to ehtim's ``Imager`` and ``Obsdata.chisq``. A second call does nothing.

    Raises
    ------
    RuntimeError
        If the installed ehtim's internals are not the ones we know. Nothing is patched then.
    """
    if _originals:
        return
    for owner, name, wrapper in _checked_hooks():
        original = vars(owner)[name]
        _originals.append((owner, name, original))
        setattr(owner, name, _wrap(original, wrapper))
    ehtim.imager.DATATERMS.extend(TERMS)


def unregister() -> None:
    """Restore ehtim exactly, and forget the terms added with `register_term`."""
    if _originals:
        names = ehtim.imager.DATATERMS
        names[:] = [name for name in names if not _is_ours(name)]
    while _originals:
        setattr(*_originals.pop())
    _user_terms.clear()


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
    if name not in _user_terms:
        imager = ehtim.imager
        if name in (*imager.DATATERMS, *imager.DATATERMS_POL, *imager.imutils.DATATERMS):
            raise InputError(f"{name!r} is already the name of a built-in data term")
        imager.DATATERMS.append(name)
    _user_terms[name] = UserTerm(name, value, gradient)


def _is_ours(name: object) -> bool:
    return name in TERMS or name in _user_terms


def _wrap(original: Callable[..., Any], wrapper: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(original)
    def wrapped(*arguments: Any, **keywords: Any) -> Any:
        return wrapper(original, *arguments, **keywords)

    return wrapped


def _checked_hooks() -> list[tuple[Any, str, Callable[..., Any]]]:
    """What to wrap, once the layout is confirmed. Another layout would need another such list."""
    version = importlib.metadata.version("ehtim")
    try:
        imager, utilities = ehtim.imager.Imager, ehtim.imaging.imager_utils
        hooks: list[tuple[Any, str, Callable[..., Any]]] = [
            (imager, "__init__", _construct),
            (imager, "make_image", _make_image),
            (imager, "init_imager", _init_imager),
            (imager, "objgrad", _objective_gradient),
            (utilities, "chisqdata", _chisqdata),
            (utilities, "chisq", _chisq),
            (utilities, "chisqgrad", _chisqgrad),
            (ehtim.obsdata.Obsdata, "chisq", _observation_chisq),
        ]
        must_mention = {
            "objfunc": "make_chisq_dict",
            "objgrad": "make_chisqgrad_dict",
            "make_chisq_dict": "chisq",
            "make_chisqgrad_dict": "chisqgrad",
            "init_imager": "_data_tuples",
            "check_params": "DATATERMS",
        }
        known = (
            version.startswith(_KNOWN_SERIES)
            and isinstance(ehtim.imager.DATATERMS, list)
            and all(name in vars(owner) for owner, name, _ in hooks)
            and all(
                name in inspect.unwrap(getattr(imager, method)).__code__.co_names
                for method, name in must_mention.items()
            )
        )
    except AttributeError:
        known = False
    if not known:
        raise RuntimeError(
            f"ehtclosure does not know the internals of this ehtim ({version}); "
            "install a supported one with: pip install 'ehtim>=1.3.2,<1.4'"
        )
    return hooks


def _construct(original: Any, /, self: Any, *arguments: Any, **keywords: Any) -> None:
    self.gain_prior_next = keywords.pop("gain_prior", None)
    original(self, *arguments, **keywords)


def _make_image(original: Any, /, self: Any, *arguments: Any, **keywords: Any) -> Any:
    if "gain_prior" in keywords:  # ehtim would ignore it here
        self.gain_prior_next = keywords.pop("gain_prior")
    return original(self, *arguments, **keywords)


def _init_imager(original: Any, /, self: Any) -> None:
    weights = self.dat_term_next
    names = sorted(filter(_is_ours, weights))
    if not names:
        self.__dict__.pop("_ehtclosure", None)
        original(self)
        return
    stock = {name: weight for name, weight in weights.items() if name not in names}
    _prepare_for_stock_terms(self, stock)
    pol = "I" if self.pol_next in ehtim.imager.POLARIZATION_MODES else self.pol_next
    options = {name: _imager_options(self, name) for name in names}
    prior = getattr(self, "gain_prior_next", None)

    # ehtim misses some changes, such as any before the first run, so we look for ourselves.
    grid = self.prior_next
    state = (
        [
            zlib.crc32(np.ascontiguousarray(obs.data).view(np.uint8).data)
            for obs in self.obslist_next
        ],
        [np.asarray(obs.scans).tolist() for obs in self.obslist_next],
        (grid.xdim, grid.ydim, grid.psize, grid.pa, grid.pulse),
        (grid.imvec > self.clipfloor_next).tobytes(),
        (pol, repr(options), repr(prior), set(stock), [_user_terms.get(name) for name in names]),
    )
    old_state, groups = self.__dict__.pop("_ehtclosure", (None, []))
    self._change_imgr_params |= state != old_state
    self.dat_term_next = stock
    try:
        original(self)
    finally:
        self.dat_term_next = weights
    if state != old_state:
        warn_if_systematic_noise_cancels(weights, self.systematic_noise_next)
        array = [site for obs in self.obslist_next for site in obs.tarr["site"]]
        groups = [
            TermGroup(*bind(obs, pol, options, prior, _user_terms, array), grid, self._embed_mask)
            for obs in self.obslist_next
        ]
    self._ehtclosure = state, groups
    for number, group in enumerate(groups):
        suffix = f"_{number}" if len(groups) > 1 else ""
        self._data_tuples.update({name + suffix: group.as_ehtim_tuple(name) for name in names})


def _prepare_for_stock_terms(imager: Any, stock: dict[str, float]) -> None:
    if stock and imager.prior_next.pa:
        raise InputError(
            "ehtim's own terms ignore the image's position angle and ours apply it; "
            "use pa=0 to combine them"
        )
    if stock and imager._ttype == "nfft" and not hasattr(ehtim.observing.obs_helpers, "NFFT"):
        warn(f"pynfft is not installed, so {', '.join(stock)} will use ttype='direct'")
        imager._ttype = "direct"


def _imager_options(imager: Any, name: str) -> TermOptions:
    cuts = imager.snrcut_next
    if isinstance(cuts, dict):
        # An imager older than the term has no entry for it; one cut for all terms still applies.
        shared = set(cuts.values())
        cuts = cuts.get(name, shared.pop() if len(shared) == 1 else 0.0)
    return TermOptions(
        snrcut=cuts,
        cp_uv_min=imager.cp_uv_min,
        systematic_cphase_noise=imager.systematic_cphase_noise_next,
        systematic_noise=imager.systematic_noise_next,
        weighting=imager.weighting_next,
        debias=imager.debias_next,
    )


def _objective_gradient(original: Any, /, self: Any, imvec: Array) -> Array:
    # With chisq_transform the objective is not a weighted sum of the terms.
    groups: list[TermGroup] = (
        [] if self.chisq_transform else getattr(self, "_ehtclosure", (None, []))[1]
    )
    for group in groups:
        group.pooled_weights = self.dat_term_next
    try:
        return original(self, imvec)
    finally:
        for group in groups:
            group.pooled_weights = None


def _bind_one(obs: Any, name: str, pol: str, keywords: dict[str, Any]) -> Any:
    options = options_from_keywords(keywords)
    warn_if_systematic_noise_cancels([name], options.systematic_noise)
    return bind(obs, pol, {name: options}, keywords.get("gain_prior"), _user_terms)


# The wrappers below repeat ehtim's parameter names, because callers may pass them by keyword.


def _chisqdata(
    original: Any, /, Obsdata: Any, Prior: Any, mask: Any, dtype: str, pol: str = "I", **rest: Any
) -> Any:
    if not _is_ours(dtype):
        return original(Obsdata, Prior, mask, dtype, pol, **rest)
    data, terms = _bind_one(Obsdata, dtype, pol, rest)
    return TermGroup(data, terms, Prior, mask).as_ehtim_tuple(dtype)


def _chisq(original: Any, /, imvec: Array, A: Any, *more: Any, **rest: Any) -> Any:
    if isinstance(A, BoundTerm):
        return A.group.value(A.name, imvec)
    return original(imvec, A, *more, **rest)


def _chisqgrad(original: Any, /, imvec: Array, A: Any, *more: Any, **rest: Any) -> Any:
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
    if not _is_ours(dtype):
        return original(self, im_or_mov, dtype, pol, ttype, mask if len(mask) else [], **rest)
    data, terms = _bind_one(self, dtype, pol, rest)
    return terms[dtype].chi2(model_visibilities(im_or_mov, data, pol, mask)) / terms[dtype].dof
