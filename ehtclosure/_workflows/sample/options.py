"""The options of a posterior."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from ehtclosure._errors import InputError
from ehtclosure._workflows.image.options import NOISE, NOISE_SHARE, FieldOptions, Settings
from ehtclosure._workflows.options.base import AUTO, one_of, option, positive, switch, whole, word
from ehtclosure._workflows.options.data import DataOptions
from ehtclosure._workflows.options.gains import GainOptions, checked_widths
from ehtclosure._workflows.options.polarisation import FeedOptions

MEASURES = ("ring",)
_METHOD = one_of("marginal", "closure", "vis_marg", what="method for a posterior")


def _checked_share(value: Any, name: str) -> float:
    share = positive(or_zero=True)(value, name)
    if share >= 1:
        raise InputError(f"{name} is a share, such as 0.1 or 10%, so it cannot be {value!r}")
    return share


def _checked_loss(value: Any, name: str) -> float | None:
    return None if word(value) == AUTO else _checked_share(value, name)


@dataclass(frozen=True)
class ErrorOptions(DataOptions, GainOptions):
    """The data and their errors, with more left to the data than a quick image leaves."""

    method: str = option("marginal", "one of marginal, closure, vis_marg", _METHOD)
    gain_offset: str | None = option(None, GainOptions.meanings()["gain_offset"], checked_widths)
    noise: float | None = option(None, NOISE, NOISE_SHARE)
    flux_scale_error: float | None = option(
        None,
        "error of the flux scale that all stations share, 0.05 if not given",
        _checked_share,
    )
    seed: int = option(0, "fixes the result, whatever the number of workers", whole(0, 2**53))

    @classmethod
    def parse(cls, given: Mapping[str, Any], folder: Path = Path()) -> Self:
        values = {name: value for name, value in given.items() if value is not None}
        if word(values.get("noise")) == AUTO:
            del values["noise"]
        settings = super().parse(values, folder)
        if settings.gain_amp != AUTO:  # then the prior is exactly that of ``image``
            return replace(settings, gain_offset=settings.gain_offset or "0.0")
        # Estimated gains drift by default, so "none" must stay apart from not given.
        independent = word(values.get("gain_timescale")) == "none"
        return replace(settings, gain_timescale="none") if independent else settings


@dataclass(frozen=True)
class SampleSettings(ErrorOptions, FieldOptions, FeedOptions):
    """Those groups, the sky's prior, and the sampler's options."""

    extended_flux: float | None = option(None, "Jy outside the field", positive("Jy", or_zero=True))
    smoothness: float | None = option(
        None, "correlation length of the image, in µas", positive("uas")
    )
    contrast: float | None = option(None, "scatter of the image about its envelope", positive())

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
