"""The options of a quick image."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from ehtclosure._errors import InputError, warn
from ehtclosure._results import migration
from ehtclosure._workflows.options.base import AUTO, one_of, option, positive, whole
from ehtclosure._workflows.options.data import DataOptions
from ehtclosure._workflows.options.gains import GainOptions
from ehtclosure._workflows.options.model import NOISE, NOISE_SHARE, FieldOptions

# A pilot run brings its own smoothness; a Gaussian start needs these for it.
_BY_START: dict[str, dict[str, Any]] = {
    "gaussian": {"tv": 1.0, "tv2": 1.0, "data_weight": 50.0},
    "data": {"tv": 0.0, "tv2": 0.0},
}
_WEIGHT = positive(or_zero=True)


@dataclass(frozen=True)
class Settings(DataOptions, GainOptions, FieldOptions):
    """The options of a regularised image."""

    noise: float = option(0.02, NOISE, NOISE_SHARE)
    prior_fwhm: float | None = option(None, "size of the Gaussian start, in µas", positive("uas"))
    simple: float = option(100.0, "weight of the entropy relative to the prior image", _WEIGHT)
    l1: float = option(0.0, "weight of the l1 norm", _WEIGHT)
    tv: float | None = option(
        None, "weight of the total variation; 1 with a Gaussian start", _WEIGHT
    )
    tv2: float | None = option(None, "the same for the total squared variation", _WEIGHT)
    flux_weight: float = option(1e4, "weight of the flux constraint", _WEIGHT)
    data_weight: float | None = option(None, "weight of each data term at the end", positive())
    maxit: int = option(200, "optimiser iterations in each round", whole(1))
    redraw: int = option(0, "seed for a redraw of thermal noise and gains; 0 for none", whole(0))
    start: str = option(AUTO, "data, gaussian or auto", one_of(AUTO, "data", "gaussian"))
    position: str = option(AUTO, "auto, or free to leave it as fitted", one_of(AUTO, "free"))

    @classmethod
    def parse(cls, given: Mapping[str, Any], folder: Path = Path()) -> Self:
        settings = super().parse(given, folder)
        if settings.prior_fwhm and settings.start == "data":
            raise InputError("prior_fwhm is the size of the Gaussian start; it needs that start")
        return settings.starting("gaussian" if settings.prior_fwhm else settings.start)

    @classmethod
    def of_call(cls, given: Mapping[str, Any]) -> Self:
        """Those of a call from Python, which may pass the settings of a stored image."""
        if implied := migration.image_settings(given, cls.meanings()):
            listed = ", ".join(f"{name}={value}" for name, value in implied.items() if value)
            warn(f"these settings are a record of an earlier release, which means {listed}")
        return cls.parse({**implied, **given})

    def starting(self, start: str) -> Self:
        """With this start, and its defaults for whatever is not given."""
        defaults = {k: v for k, v in _BY_START.get(start, {}).items() if getattr(self, k) is None}
        return replace(self, start=start, **defaults)
