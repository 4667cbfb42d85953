"""Our terms, bound to one observation and evaluated on one image grid."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ehtclosure._adapters.observation import visibilities_of
from ehtclosure._adapters.sky import operator_for
from ehtclosure._core.arrays import Array
from ehtclosure._core.data.power import NonFiniteModelError
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.fourier.fastest import fastest_operator
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.likelihoods.base import Likelihood
from ehtclosure._core.likelihoods.options import TermOptions
from ehtclosure._core.likelihoods.terms import CLOSURE_TERMS, build_term, warn_of_low_snr
from ehtclosure._errors import require_known, warn
from ehtclosure._plugin.user_terms import UserTerm

OPTION_NAMES = tuple(field.name for field in fields(TermOptions))
# These choose among equivalent closure sets and transforms, so they cannot change our result.
_EQUIVALENT_CHOICES = ("maxset", "ttype", "order", "fft_pad_factor", "conv_func", "p_rad")


def options_from_keywords(keywords: Mapping[str, Any]) -> TermOptions:
    for name in keywords:
        require_known(name, (*OPTION_NAMES, *_EQUIVALENT_CHOICES, "gain_prior"), "option")
    given = {name: keywords[name] for name in OPTION_NAMES if name in keywords}
    return TermOptions(**{"debias": True, **given})


def bind(
    obs: Any,
    pol: str,
    options: Mapping[str, TermOptions],
    prior: GainPrior | None,
    user_terms: Mapping[str, UserTerm],
    array: Iterable[str] = (),
) -> tuple[Visibilities, dict[str, Likelihood]]:
    """The usable rows of `obs`, and a likelihood of them for each name in `options`."""
    data = visibilities_of(obs, pol, array).usable()
    terms = {
        name: user_terms[name].build(data, chosen)
        if name in user_terms
        else build_term(name, data, prior, chosen)
        for name, chosen in options.items()
    }
    warn_of_low_snr(data, dict(options))
    if any(getattr(obs, table, None) is not None for table in ("amp", "cphase", "logcamp")):
        warn("ehtclosure's terms use the visibilities, not the observation's precomputed tables")
    return data, terms


def warn_if_systematic_noise_cancels(names: Iterable[str], systematic_noise: Any) -> None:
    if systematic_noise and all(name in CLOSURE_TERMS for name in names):
        warn(
            "systematic_noise is a station error and cancels in closure terms, as it does in "
            "ehtim's; for non-closing errors use obs.add_fractional_noise"
        )


class TermGroup:
    """Terms of one observation. They share the transform of the latest image.

    The gradient of a term that has one of the `pooled_weights` is the weighted sum of all those
    terms' gradients, over its own weight. That takes one adjoint transform in all.
    """

    def __init__(
        self, data: Visibilities, terms: dict[str, Likelihood], grid: Any, mask: Any
    ) -> None:
        self.data, self.terms = data, terms
        self.pooled_weights: Mapping[str, float] = {}
        self._operator = operator_for(grid, data.u, data.v, fastest_operator)
        self._mask = None if mask is None or np.all(mask) else np.array(mask, dtype=bool)
        self._latest = b""
        self._results: dict[str, tuple[float, Array]] = {}

    def value(self, name: str, pixels: Array) -> float:
        self._transform(pixels)
        return self._result(name)[0] / self.terms[name].dof

    def gradient(self, name: str, pixels: Array) -> Array:
        weights = self.pooled_weights if name in self.pooled_weights else {name: 1.0}
        self._transform(pixels)
        first, *others = (
            weight / (weights[name] * self.terms[key].dof) * self._result(key)[1]
            for key, weight in weights.items()
        )
        by_model = sum(others, first)
        gradient = self._operator.adjoint(by_model)
        return gradient if self._mask is None else gradient[self._mask]

    def _transform(self, pixels: Array) -> None:
        if (latest := pixels.tobytes()) != self._latest:
            self._latest, self._results = latest, {}
            if self._mask is not None:
                inside, pixels = pixels, np.zeros(len(self._mask))
                pixels[self._mask] = inside
            self._model = self._operator.forward(pixels)

    def _result(self, name: str) -> tuple[float, Array]:
        if name not in self._results:
            try:
                self._results[name] = self.terms[name].chi2_and_gradient(self._model)
            except NonFiniteModelError:
                # A line search that overflows the image must back off rather than abort the run.
                self._results[name] = np.inf, np.zeros_like(self._model)
        return self._results[name]

    def as_ehtim_tuple(self, name: str) -> tuple[Array, Array, BoundTerm]:
        return self.data.vis, self.data.sigma, BoundTerm(self, name)


@dataclass(frozen=True)
class BoundTerm:
    """Stands where ehtim keeps a term's Fourier matrices."""

    group: TermGroup
    name: str
