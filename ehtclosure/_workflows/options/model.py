"""The options of the errors and of the field, which several commands share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from ehtclosure._core.sky.grid import FEWEST_PIXELS, MOST_PIXELS
from ehtclosure._errors import InputError
from ehtclosure._workflows.options.base import (
    AUTO,
    Options,
    one_of,
    option,
    positive,
    whole,
    word,
)
from ehtclosure._workflows.options.data import DataOptions
from ehtclosure._workflows.options.gains import GainOptions, checked_widths
from ehtclosure._workflows.options.polarisation import FeedOptions

METHODS = ("closure", "marginal", "selfcal", "vis_marg", "ehtim")
NOISE = "non-closing error, as a fraction of each amplitude"
NOISE_SHARE = positive(or_zero=True, most=10)


@dataclass(frozen=True)
class FieldOptions(Options):
    method: str = option(
        AUTO,
        f"one of {', '.join(METHODS)}; auto is closure, unless the source is large or weak",
        one_of(AUTO, *METHODS, what="method"),
    )
    fov: float | None = option(None, "field of view, in µas or with a unit (5mas)", positive("uas"))
    npix: int | None = option(None, "pixels across", whole(FEWEST_PIXELS, MOST_PIXELS))
    flux: float | None = option(None, "compact flux density in Jy", positive("Jy"))
    faint: str = option(
        "search",
        "search the residual map for faint emission, or ignore it, as with --noise",
        one_of("search", "ignore"),
    )

    @classmethod
    def parse(cls, given: Mapping[str, Any], folder: Path = Path()) -> Self:
        settings = super().parse(given, folder)
        if given.get("noise") is not None and given.get("faint") is None:
            return replace(settings, faint="ignore")  # the search would measure its own noise
        return settings


_METHOD = one_of("marginal", "closure", "vis_marg", what="method for a posterior")


def checked_share(value: Any, name: str) -> float:
    share = positive(or_zero=True)(value, name)
    if share >= 1:
        raise InputError(f"{name} is a share, such as 0.1 or 10%, so it cannot be {value!r}")
    return share


@dataclass(frozen=True)
class ErrorOptions(DataOptions, GainOptions):
    """The data and their errors, with more left to the data than a quick image leaves."""

    method: str = option("marginal", "one of marginal, closure, vis_marg", _METHOD)
    gain_offset: str | None = option(None, GainOptions.meanings()["gain_offset"], checked_widths)
    noise: float | None = option(None, NOISE, NOISE_SHARE)
    flux_scale_error: float | None = option(
        None,
        "error of the flux scale that all stations share, 0.05 if not given",
        checked_share,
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
class ModelOptions(ErrorOptions, FieldOptions, FeedOptions):
    """All that defines a posterior: those groups, and the prior of the sky."""

    extended_flux: float | None = option(None, "Jy outside the field", positive("Jy", or_zero=True))
    smoothness: float | None = option(
        None, "correlation length of the image, in µas", positive("uas")
    )
    contrast: float | None = option(None, "scatter of the image about its envelope", positive())
