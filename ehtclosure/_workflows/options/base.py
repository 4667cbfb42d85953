"""How an option is declared and checked, for Python, the command line and surveys alike."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import numpy as np

from ehtclosure._core import units
from ehtclosure._errors import InputError, require_known

AUTO = "auto"
_EXTREME = 1e30  # far past any sensible value; the squares of much larger ones would overflow
# Plain names for options whose released names are obscure, and other spellings.
ALIASES = {
    "outliers": "wild_rows",
    "max_gradients": "budget",
    "correlation_length": "smoothness",
    "polarization": "polarisation",
}

Check = Callable[[Any, str], Any]  # from a value as typed, and its name, to a plain value


def option(default: Any, meaning: str, check: Check) -> Any:
    return field(default=default, metadata={"help": meaning, "check": check})


def word(value: Any) -> str | None:
    return value.strip().lower() if isinstance(value, str) else None


def one_of(*choices: str, what: str = "") -> Check:
    def check(value: Any, name: str) -> str | None:
        require_known(word(value) or value, choices, what or f"value of {name}")
        return word(value)

    return check


def switch(value: Any, name: str) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def positive(unit: str = "", or_zero: bool = False, most: float = _EXTREME) -> Check:
    def check(value: Any, name: str) -> float:
        number = units.positive(value, name, unit, or_zero=or_zero)
        if number and not 1 / _EXTREME <= number <= most:
            raise InputError(f"{name} must be from {1 / _EXTREME:g} to {most:g}, not {value!r}")
        return number

    return check


def items(value: Any) -> list[Any]:
    """Those of a list, or of a text with commas."""
    if isinstance(value, str):
        return value.split(",")
    return list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]


def finite(value: Any, name: str, unit: str) -> float:
    if not np.isfinite(number := units.number(value, name, unit)):
        raise InputError(f"{name} must be finite, not {value!r}")
    return number


def whole(least: int, *most: float) -> Check:
    return lambda value, name: units.whole(value, name, least, *most)


@dataclass(frozen=True)
class Options:
    """Checked values in plain types. ``None`` means: take it from the data."""

    @classmethod
    def meanings(cls) -> dict[str, str]:
        return {item.name: item.metadata["help"] for item in fields(cls)}

    @classmethod
    def parse(cls, given: Mapping[str, Any], folder: Path = Path()) -> Self:
        """Check settings as users give them. File names are relative to `folder`."""
        values: dict[str, Any] = {}
        for name, value in given.items():
            require_known(own := ALIASES.get(name, name), cls.meanings(), "setting")
            if value is not None and values.setdefault(own, value) is not value:
                raise InputError(f"{own} is given twice, under both its names")
        checks = {item.name: item.metadata["check"] for item in fields(cls)}
        values = cls._spelled_out(values, folder)
        return cls(**{name: checks[name](value, name) for name, value in values.items()})

    @classmethod
    def _spelled_out(cls, values: dict[str, Any], folder: Path) -> dict[str, Any]:
        """With any option that stands for several replaced by those."""
        return values

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)
