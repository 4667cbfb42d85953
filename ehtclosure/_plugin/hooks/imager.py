"""What the ``Imager`` hooks of every layout share."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np

from ehtclosure._adapters.quiet import ehtim
from ehtclosure._core.arrays import Array
from ehtclosure._core.likelihoods.options import TermOptions
from ehtclosure._errors import InputError
from ehtclosure._plugin.hooks.names import USER_TERMS, is_ours
from ehtclosure._plugin.terms import TermGroup, bind, warn_if_systematic_noise_cancels


class Unasked(int):
    """A ``debias`` that is off only because ehtim's default is. Our terms' default is on."""


def construct(original: Any, /, self: Any, *arguments: Any, **keywords: Any) -> None:
    self.gain_prior_next = keywords.pop("gain_prior", None)
    original(self, *arguments, **keywords)


def make_image(original: Any, /, self: Any, *arguments: Any, **keywords: Any) -> Any:
    if "gain_prior" in keywords:  # ehtim would ignore it here
        self.gain_prior_next = keywords.pop("gain_prior")
    return original(self, *arguments, **keywords)


def init_imager(original: Any, self: Any, pol: str) -> None:
    """Let ehtim prepare its own terms, then put ours beside them."""
    weights = self.dat_term_next
    names = sorted(filter(is_ours, weights))
    if not names:
        self.__dict__.pop("_ehtclosure", None)
        original(self)
        return
    stock = {name: weight for name, weight in weights.items() if name not in names}
    if stock and self.prior_next.pa:
        raise InputError(
            "ehtim's own terms ignore the image's position angle and ours apply it; "
            "use pa=0 to combine them"
        )
    pol = "I" if pol in ehtim.imager.POLARIZATION_MODES else pol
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
        (pol, repr(options), repr(prior), set(stock), [USER_TERMS.get(name) for name in names]),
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
            TermGroup(*bind(obs, pol, options, prior, USER_TERMS, array), grid, self._embed_mask)
            for obs in self.obslist_next
        ]
    self._ehtclosure = state, groups
    for number, group in enumerate(groups):
        suffix = f"_{number}" if len(groups) > 1 else ""
        self._data_tuples.update({name + suffix: group.as_ehtim_tuple(name) for name in names})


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
        debias=imager.debias_next or isinstance(imager.debias_next, Unasked),
    )


def pooled_gradient(original: Any, /, self: Any, imvec: Array) -> Array:
    """For an objective that is a weighted sum of the terms, which then share one transform.

    ehtim is shown only one of our terms, and that one carries the gradient of them all.
    """
    groups: list[TermGroup] = getattr(self, "_ehtclosure", (None, []))[1]
    weights = self.dat_term_next
    ours = {name: weight for name, weight in weights.items() if weight and is_ours(name)}
    hidden = list(ours)[1:]
    self.dat_term_next = {name: weight for name, weight in weights.items() if name not in hidden}
    for group in groups:
        group.pooled_weights = ours
    try:
        return original(self, imvec)
    finally:
        self.dat_term_next = weights
        for group in groups:
            group.pooled_weights = {}
