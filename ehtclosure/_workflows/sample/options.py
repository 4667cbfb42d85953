"""The options of a posterior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ehtclosure._errors import InputError
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.options.base import AUTO, one_of, option, switch, whole, word
from ehtclosure._workflows.options.model import (
    ModelOptions,
    checked_share,
)

MEASURES = ("ring",)


def _checked_loss(value: Any, name: str) -> float | None:
    return None if word(value) == AUTO else checked_share(value, name)


@dataclass(frozen=True)
class SampleSettings(ModelOptions):
    """The options of the model, and the sampler's own."""

    gain_loss: float | None = option(
        None, "share of its amplitude that every station loses, or auto", _checked_loss
    )
    chains: int = option(4, "chains, each from a start of its own", whole(2, 64))
    budget: int = option(400_000, "the most gradients that a chain may spend", whole(1000, 1e9))
    effective: int = option(
        400, "effective draws to aim for; fewer give a quick look", whole(10, 1e5)
    )
    measure: str | None = option(None, "also measure a ring", one_of(*MEASURES, what="measure"))
    variable: bool = option(False, "the source varies; sample its mean and its flicker", switch)
    polarisation: bool = option(False, "also sample Stokes Q and U, and the leakage", switch)

    @classmethod
    def parse(cls, given: Mapping[str, Any], folder: Path = Path()) -> Self:
        values = {name: value for name, value in given.items() if value is not None}
        for name in sorted(values.keys() & Settings.meanings().keys() - cls.meanings().keys()):
            raise InputError(f"{name} belongs to the regularised image; a posterior has none")
        settings = super().parse(values, folder)
        if settings.fixes_flux and (settings.gain_loss or settings.flux_scale_error):
            raise InputError("a given flux leaves no room for gain_loss or flux_scale_error")
        return settings

    @property
    def fixes_flux(self) -> bool:
        return bool(self.flux or self.extended_flux)


def settings_of(options: ModelOptions) -> SampleSettings:
    """The pilot runs of a posterior carry all its settings, though they read only the model's."""
    assert isinstance(options, SampleSettings)
    return options
