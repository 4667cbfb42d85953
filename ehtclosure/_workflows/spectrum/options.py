"""The options of a spectrum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ehtclosure._core import units
from ehtclosure._errors import InputError
from ehtclosure._workflows.options.base import Options, finite, items, option, positive, whole
from ehtclosure._workflows.options.beam import BEAM_MEANING, checked_beam


def _place(value: Any, name: str) -> tuple[float, ...]:
    if len(given := items(value)) != 2:
        raise InputError(f"{name} must be east,north; not {value!r}")
    return tuple(finite(each, name, "uas") for each in given)


def _errors(value: Any, name: str) -> tuple[float, ...]:
    errors = tuple(units.positive(each, name, or_zero=True) for each in items(value))
    if max(errors, default=1) >= 1:
        raise InputError(f"{name} must be shares under 1, such as 0.05 or 5%; not {value!r}")
    return errors


@dataclass(frozen=True)
class SpectrumSettings(Options):
    beam: str | tuple[float, float, float] | None = option(None, BEAM_MEANING, checked_beam)
    mask: float | None = option(
        None, "radius about the core that is left out of the registration", positive("uas")
    )
    core: tuple[float, float] | None = option(
        None, "east,north of the core in the highest frequency's image, roughly", _place
    )
    flux_scale_error: tuple[float, ...] | None = option(
        None, "one share for all inputs, or one for each in the order given", _errors
    )
    seed: int = option(0, "of the random numbers", whole(0))
