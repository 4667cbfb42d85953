"""Numbers as users type them: bare, with a unit, or with a per cent sign."""

import math
import re
from typing import Any

from ehtclosure._errors import InputError

MICROARCSECOND = math.pi / (180 * 3600 * 1e6)

_WITH_UNIT = re.compile(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*([^\d\s.].*)")
_SPELLINGS = {
    "µas": "uas",
    "μas": "uas",
    "muas": "uas",
    "as": "arcsec",
    "sec": "s",
    "°": "deg",
    "jy": "Jy",
    "mjy": "mJy",
    "hz": "Hz",
    "mhz": "MHz",
    "ghz": "GHz",
}


def number(value: Any, what: str, unit: str = "") -> float:
    """`value` in `unit`: a bare number, a string such as ``5mas`` or ``10%``, or a Quantity."""
    try:
        result = _convert(value, unit)
    except (TypeError, ValueError):
        expected = f"a number in {unit}, or one with a unit" if unit else "a number"
        raise InputError(f"{what} must be {expected}, not {value!r}") from None
    if math.isnan(result):
        raise InputError(f"{what} is NaN")
    return result


def positive(value: Any, what: str, unit: str = "", *, or_zero: bool = False) -> float:
    result = number(value, what, unit)
    if not math.isfinite(result) or result < 0 or (result == 0 and not or_zero):
        bound = "zero or positive" if or_zero else "positive"
        raise InputError(f"{what} must be finite and {bound}, not {value!r}")
    return result


def whole(value: Any, what: str, lowest: int, highest: float = math.inf) -> int:
    result = number(value, what)
    if not (result.is_integer() and lowest <= result <= highest):
        span = f"of {lowest} or more" if math.isinf(highest) else f"from {lowest} to {highest}"
        raise InputError(f"{what} must be a whole number {span}, not {value!r}")
    return int(result)


def decimals(std: float) -> int:
    """So many give an error two digits, or all those before the point."""
    return max(1 - math.floor(math.log10(std)), 0)


def angle_text(microarcseconds: float) -> str:
    if microarcseconds < 1e3:
        return f"{microarcseconds:.3g} µas"
    return f"{float(f'{microarcseconds / 1e3:.3g}'):g} mas"


def _convert(value: Any, unit: str) -> float:
    if isinstance(value, bool):
        raise TypeError
    if hasattr(value, "to_value"):
        return float(value.to_value(unit))
    try:
        return float(value)
    except ValueError:
        match = _WITH_UNIT.fullmatch(value.strip())
        if match is None:
            raise
    # Imported here because it is slow to load and most values carry no unit.
    from astropy.units import Quantity

    amount, typed = float(match[1]), match[2].lower()
    if typed == "%" and not unit:
        return amount / 100
    return float(Quantity(amount, _SPELLINGS.get(typed, typed)).to_value(unit))
