"""Fits of parametric source models, for any sampler."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ehtclosure._adapters.closure_tables import usable_above
from ehtclosure._adapters.model_function import ModelFunction
from ehtclosure._adapters.quiet import ehtim
from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE
from ehtclosure._core.gains.prior import GainPrior, require_prior
from ehtclosure._core.likelihoods.base import Likelihood
from ehtclosure._core.likelihoods.options import TermOptions
from ehtclosure._core.likelihoods.representations import ExplicitGains, UncorrelatedClosures
from ehtclosure._core.likelihoods.terms import CLOSURE_TERMS, TERMS, build_term, warn_of_low_snr
from ehtclosure._errors import InputError, require_known

_PHASE_TERMS = ("cphase_cov", "phase_marg", "cphase_indep", "cphase_max", "phase_gains")
_AMPLITUDE_TERMS = ("logcamp_cov", "logamp_marg", "logcamp_indep", "logcamp_max", "logamp_gains")


@dataclass(frozen=True, eq=False)
class FitResult:
    """Equally weighted posterior `samples`, the `best` parameters found, and the evidence."""

    samples: pd.DataFrame
    best: dict[str, float]
    log_evidence: float
    log_evidence_error: float


class ModelLikelihood:
    """A normalised log likelihood of a parameter vector, with a uniform prior on each parameter.

    Parameters
    ----------
    obs
        An ``Obsdata``.
    model
        An ehtim ``Model``, or a function ``model(u, v, **parameters)`` that returns visibilities.
    parameters
        The range of each free parameter. For a ``Model`` a name is a component's number and one
        of its keys, as in ``"0.FWHM"``; the number may be left out where only one has the key.
        An m-ring's coefficients go by ehtim's names: ``beta1_abs`` and ``beta1_arg``, or
        ``beta1_re`` and ``beta1_im``, and likewise ``betapol-1_re``, ``betacpol0`` and so on.
    terms
        At most one representation of the phases and one of the amplitudes, or ``vis_marg``.
    gain_prior
        For the ``*_marg`` and ``*_gains`` terms. The latter add the gains to the parameters.
    """

    def __init__(
        self,
        obs: Any,
        model: Any,
        parameters: Mapping[str, tuple[float, float]],
        terms: Sequence[str] | str = CLOSURE_TERMS,
        *,
        gain_prior: GainPrior | None = None,
        snrcut: float = 0.0,
        pol: str = "I",
    ) -> None:
        terms = _checked_terms([terms] if isinstance(terms, str) else list(terms))
        self._lowest, self._highest = _checked_ranges(parameters)
        self._source_names = list(parameters)
        if isinstance(model, ehtim.model.Model):
            model = ModelFunction(model, self._source_names, pol)
        if not callable(model):
            raise InputError(
                "the model must be an ehtim Model or a function of (u, v, **parameters)"
            )
        self._model: Callable[..., ArrayLike] = model
        self._data = data = usable_above(obs, pol, snrcut)
        self._terms: list[Likelihood | UncorrelatedClosures] = []
        self._explicit: list[tuple[ExplicitGains, slice]] = []
        self.names = list(parameters)
        for name in terms:
            sign = PHASE if name in _PHASE_TERMS else AMPLITUDE
            if name in TERMS:
                self._terms.append(build_term(name, data, gain_prior))
            elif name.endswith("_gains"):
                gains = ExplicitGains(data, sign, require_prior(gain_prior, name))
                self._explicit.append((gains, slice(self.ndim, self.ndim + len(gains.names))))
                self.names += gains.names
            else:
                self._terms.append(UncorrelatedClosures(data, sign, name.endswith("_max")))
        warn_of_low_snr(data, dict.fromkeys(terms, TermOptions()))

    @property
    def ndim(self) -> int:
        """The number of free parameters."""
        return len(self.names)

    def __call__(self, values: ArrayLike) -> float:
        """The log likelihood of parameters in the order of `names`."""
        vector = self._vector(values)
        source = dict(zip(self._source_names, vector, strict=False))
        model = np.asarray(self._model(self._data.u, self._data.v, **source), dtype=complex)
        if model.shape != self._data.u.shape:
            raise InputError(
                f"the model returned shape {model.shape}, not one value for each (u, v)"
            )
        return sum(term.log_likelihood(model) for term in self._terms) + sum(
            gains.log_likelihood(model, vector[place]) for gains, place in self._explicit
        )

    def prior_transform(self, unit: ArrayLike) -> Array:
        """Map a point of the unit cube to parameters distributed as the prior."""
        cube = self._vector(unit)
        source = self._lowest + cube[: len(self._lowest)] * (self._highest - self._lowest)
        gains = (gains.prior_transform(cube[place]) for gains, place in self._explicit)
        return np.concatenate([source, *gains])

    def fit(
        self, *, nlive: int = 400, seed: int = 0, progress: bool = False, **options: Any
    ) -> FitResult:
        """Sample the posterior with dynesty; `options` go to its ``NestedSampler``."""
        try:
            import dynesty
        except ImportError:
            raise ImportError("fit needs dynesty, the 'fit' extra: pip install dynesty") from None
        periodic = [
            place.start + k
            for gains, place in self._explicit
            for k in np.flatnonzero(gains.periodic)
        ]
        options = {"periodic": periodic or None, **options}
        rng = np.random.default_rng(seed)
        sampler = dynesty.NestedSampler(
            self, self.prior_transform, self.ndim, nlive=nlive, rstate=rng, **options
        )
        sampler.run_nested(print_progress=progress)
        results = sampler.results
        return FitResult(
            pd.DataFrame(results.samples_equal(rng), columns=self.names),
            dict(zip(self.names, results.samples[results.logl.argmax()].tolist(), strict=True)),
            float(results.logz[-1]),
            float(results.logzerr[-1]),
        )

    def _vector(self, values: ArrayLike) -> Array:
        vector = np.atleast_1d(np.asarray(values, dtype=float))
        if vector.shape != (self.ndim,):
            raise InputError(
                f"expected {self.ndim} parameters, not an array of shape {vector.shape}"
            )
        return vector


def _checked_terms(terms: list[str]) -> list[str]:
    for name in terms:
        require_known(name, (*_PHASE_TERMS, *_AMPLITUDE_TERMS, "vis_marg"), "term")
    if not terms:
        raise InputError("a fit needs at least one term")
    for kind in (_PHASE_TERMS, _AMPLITUDE_TERMS):
        if len(same := [name for name in terms if name in (*kind, "vis_marg")]) > 1:
            raise InputError(f"{' and '.join(same)} would count the same data twice")
    return terms


def _checked_ranges(parameters: Mapping[str, tuple[float, float]]) -> Array:
    if not parameters:
        raise InputError("a fit needs at least one free parameter")
    for name, limits in parameters.items():
        if np.shape(limits) != (2,) or not (np.isfinite(limits).all() and limits[0] < limits[1]):
            raise InputError(f"the range of {name} must be two finite numbers, the lower first")
    return np.array(list(parameters.values()), dtype=float).T
