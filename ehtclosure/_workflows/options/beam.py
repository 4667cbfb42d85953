"""The beam that a user chooses for restored maps."""

from __future__ import annotations

from typing import Any

from ehtclosure._core import units
from ehtclosure._core.sky.beam import Beam
from ehtclosure._errors import InputError
from ehtclosure._workflows.options.base import finite, items, word

BeamChoice = str | tuple[float, float, float] | None

BEAM_MEANING = "of the maps: fitted, round, one FWHM, or major,minor,angle; in µas or with a unit"
_WORDS = "fitted", "round"
_RANGE = 0.1, 30  # resolutions; past these, a beam has surely been given in a wrong unit


def checked_beam(value: Any, name: str = "beam") -> BeamChoice:
    if value is None or word(value) in _WORDS:
        return word(value)
    given = items(value)
    if len(given) not in (1, 3):
        raise InputError(f"{name} must be one width, or major,minor,angle; not {value!r}")
    major, minor, angle = given if len(given) == 3 else (given[0], given[0], 0)
    major, minor = (units.positive(each, name, "uas") for each in (major, minor))
    if minor > major:
        raise InputError(f"{name} has its minor axis longer than its major one")
    return major, minor, finite(angle, f"the angle of {name}", "deg")


def chosen_beam(choice: BeamChoice, fitted: Beam, resolution: float) -> Beam:
    if not isinstance(choice, tuple):
        return fitted.round if choice == "round" else fitted
    for size in choice[:2]:
        require_suitable("beam", size, _RANGE, resolution)
    return Beam(*choice)


def require_suitable(name: str, size: float, span: tuple[float, float], resolution: float) -> None:
    """The `span` is in resolutions."""
    if not span[0] <= size / resolution <= span[1]:
        raise InputError(
            f"a {name} of {units.angle_text(size)} does not suit a resolution of "
            f"{units.angle_text(resolution)}; a bare number is in µas"
        )
