"""The data terms of fixed data under one gain prior."""

from __future__ import annotations

from collections.abc import Sequence

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.likelihoods.base import Likelihood
from ehtclosure._core.likelihoods.options import TermOptions
from ehtclosure._core.likelihoods.terms import build_term
from ehtclosure._workflows.model.priors import term_names

TERM_OPTIONS = TermOptions(debias=True)


class Terms:
    """Builds each term once. The closure terms ignore the prior."""

    def __init__(self, data: Visibilities, prior: GainPrior) -> None:
        self.data, self.prior = data, prior
        self._terms: dict[str, Likelihood] = {}

    def term(self, name: str) -> Likelihood:
        if name not in self._terms:
            self._terms[name] = build_term(name, self.data, self.prior, TERM_OPTIONS)
        return self._terms[name]

    def terms(self, method: str) -> dict[str, Likelihood]:
        return {name: self.term(name) for name in term_names(method, self.prior)}

    def reduced_chi2(self, model: Array, names: Sequence[str]) -> dict[str, float]:
        return {name: self.term(name).chi2(model) / self.term(name).dof for name in names}
