"""What an instrument and a noise term must offer. The sky's interface is in ``sky/base.py``.

Both have hyperparameters: the sizes of errors that are themselves marginalised. They change the
covariance of the data, so they do not move with the sky. Pilot runs estimate them, and chains draw
them between trajectories, each time with the sky held fixed.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np
from scipy.optimize import minimize_scalar

from ehtclosure._core.arrays import Array
from ehtclosure._core.covariance import LinearErrors
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.posterior.methods import Method

Hyperparameters = dict[str, Array]  # by names that no two parts share

_SEARCHED_WIDTHS = 4.0  # of a prior, on each side of its median
_STEPS = 0.1, 1.0  # in the log: from what many rows leave open, to the width of a usual prior


@dataclass(frozen=True, eq=False)
class Conditional:
    """The hyperparameters' problem, with the sky held fixed.

    Attributes
    ----------
    data
        Their sigmas hold all independent noise but the instrument's.
    expected
        The visibilities of one or a few skies, times the noise terms' best linear errors.
    cost
        Minus the log likelihood, with the gains marginalised, of any values of the hyperparameters.
    linearised
        Gives residuals that are nearly linear in the log gains, and their weights times σ².
    """

    data: Visibilities
    method: Method
    expected: Callable[[], Sequence[Array]]
    cost: Callable[[Hyperparameters], float]
    linearised: Callable[[], tuple[Array, Array]]


class Sampler(Protocol):
    """Draws the hyperparameters of one part. It is given those of all parts."""

    def update(
        self, values: Hyperparameters, conditional: Conditional, rng: np.random.Generator
    ) -> Hyperparameters:
        """One exact step. It returns a new dictionary, or the same one if nothing has moved."""

    def log_prior(self, values: Hyperparameters) -> float:
        """The density of their logs, less a constant."""


class Errors(ABC):
    """A part of the model that says how the data depart from the sky's visibilities."""

    @property
    @abstractmethod
    def hyperparameters(self) -> Hyperparameters:
        """Their present values."""

    @property
    def is_estimated(self) -> bool:
        """Whether the data are to decide any of them."""
        return bool(self.hyperparameters)

    @abstractmethod
    def with_hyperparameters(self, values: Hyperparameters) -> Self:
        """It takes its own from `values`, and ignores the rest."""

    @abstractmethod
    def estimated(self, conditional: Conditional) -> Self:
        """With better values. A few steps will do, since the sky improves in turn."""

    @abstractmethod
    def sampler(self, data: Visibilities, method: Method) -> Sampler: ...

    def restarted(self, values: Hyperparameters) -> Self:
        """The start for a further pilot run, after earlier ones have found these `values`."""
        return self.with_hyperparameters(values)


class Instrument(Errors):
    """The stations: the prior of their `gains`, and any independent noise that they add."""

    gains: GainModel

    @abstractmethod
    def sigma(self, data: Visibilities) -> Array:
        """That of the `data`, with the stations' own noise added."""


class LogNormal(NamedTuple):
    """A prior: its median, and the standard deviation of its log."""

    median: float
    width: float

    def log_density(self, value: float) -> float:
        return -0.5 * float(np.log(value / self.median) / self.width) ** 2


@dataclass(frozen=True, eq=False)
class NoiseTerm(Errors):
    """A further covariance of the data.

    A subclass names its hyperparameters in `priors`, and gives a `variance`, `linear_errors`, or
    both. It reads a hyperparameter as ``self[name]``. The estimate and the update here suit a few
    scalars; each of their steps sets up the likelihood again.
    """

    priors: ClassVar[Mapping[str, LogNormal]] = {}
    values: Hyperparameters = field(default_factory=dict)

    def variance(self, data: Visibilities) -> Array | float:
        """In Jy², of each row's real or imaginary part, and independent between rows."""
        return 0.0

    def linear_errors(self, data: Visibilities) -> LinearErrors | None:
        """Errors that link rows."""
        return None

    def __getitem__(self, name: str) -> float:
        return float(self.values.get(name, self.priors[name].median))

    @property
    def hyperparameters(self) -> Hyperparameters:
        return {name: np.array(self[name]) for name in self.priors}

    def with_hyperparameters(self, values: Hyperparameters) -> Self:
        return replace(self, values={name: values[name] for name in self.priors})

    def estimated(self, conditional: Conditional) -> Self:
        values = self.hyperparameters

        def cost(log: float, name: str) -> float:
            tried = values | {name: np.exp(log)}
            return conditional.cost(tried) - self.log_prior(tried)

        for name, prior in self.priors.items():
            bounds = np.log(prior.median) + _SEARCHED_WIDTHS * prior.width * np.array([-1, 1])
            best = minimize_scalar(cost, args=(name,), bounds=bounds, options={"xatol": 0.2})
            values[name] = np.exp(best.x)
        return self.with_hyperparameters(values)

    def sampler(self, data: Visibilities, method: Method) -> Sampler:
        return self

    def update(
        self, values: Hyperparameters, conditional: Conditional, rng: np.random.Generator
    ) -> Hyperparameters:
        """A Metropolis step in the log of each."""
        for name in self.priors:
            step = rng.standard_normal() * np.exp(rng.uniform(*np.log(_STEPS)))
            proposed = values | {name: values[name] * np.exp(step)}
            gain = conditional.cost(values) - conditional.cost(proposed)
            gain += self.log_prior(proposed) - self.log_prior(values)
            if np.log(rng.random()) < gain:
                values = proposed
        return values

    def log_prior(self, values: Hyperparameters) -> float:
        return sum(prior.log_density(float(values[name])) for name, prior in self.priors.items())
