"""The options of a spectrum."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ehtclosure._core import units
from ehtclosure._errors import InputError
from ehtclosure._workflows.options.base import Options, option, positive, whole


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return value.split(",")
    return list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]


def _finite(value: Any, name: str, unit: str) -> float:
    if not np.isfinite(number := units.number(value, name, unit)):
        raise InputError(f"{name} must be finite, not {value!r}")
    return number


def _beam(value: Any, name: str) -> tuple[float, float, float]:
    items = _items(value)
    if len(items) not in (1, 3):
        raise InputError(f"{name} must be one width, or major,minor,angle; not {value!r}")
    major, minor, angle = items if len(items) == 3 else (items[0], items[0], 0)
    major, minor = (units.positive(each, name, "uas") for each in (major, minor))
    if minor > major:
        raise InputError(f"{name} has its minor axis longer than its major one")
    return major, minor, _finite(angle, f"the angle of {name}", "deg")


def _place(value: Any, name: str) -> tuple[float, ...]:
    if len(items := _items(value)) != 2:
        raise InputError(f"{name} must be east,north; not {value!r}")
    return tuple(_finite(each, name, "uas") for each in items)


def _errors(value: Any, name: str) -> tuple[float, ...]:
    errors = tuple(units.positive(each, name, or_zero=True) for each in _items(value))
    if max(errors, default=1) >= 1:
        raise InputError(f"{name} must be shares under 1, such as 0.05 or 5%; not {value!r}")
    return errors


@dataclass(frozen=True)
class SpectrumSettings(Options):
    beam: tuple[float, float, float] | None = option(
        None, "the common beam: one FWHM, or major,minor,angle; in µas or with a unit", _beam
    )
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
