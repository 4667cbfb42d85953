"""Difmap's model files.

A line has the flux in Jy, the radius in mas and its angle; then the FWHM in mas, the axial ratio,
its angle and the type; then a frequency and a spectral index. A ``v`` marks a number as free.
Columns may be left off from the right, and a backslash continues a line.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from ehtclosure._errors import InputError

_DEFAULTS = 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 1.0, 0.0, 0.0
_COLUMNS = 9


class DifmapComponent(NamedTuple):
    """Lengths are in µas, and the angle in degrees. `free` has a mark for each of the first six."""

    flux: float
    east: float
    north: float
    fwhm: float = 0.0
    ratio: float = 1.0
    angle: float = 0.0
    frequency: float = 0.0
    spectral_index: float = 0.0
    free: tuple[bool, ...] = (False,) * 6
    frees_index: bool = False


def parse_difmap_model(content: str, expected: str = "not a Difmap model") -> list[DifmapComponent]:
    """`expected` says what the file is not, if a line is of another kind altogether."""
    components = []
    for number, words in _lines(content):
        try:
            values = [float(word.rstrip("vV")) for word in words]
        except ValueError:
            values = []
        if not values:
            raise InputError(
                f"this is {expected}: line {number} holds something other than numbers"
            )
        marks = [word[-1] in "vV" for word in words] + [False] * _COLUMNS
        try:
            components.append(_component([*values, *_DEFAULTS[len(values) :]], marks))
        except InputError as error:
            raise InputError(f"the component on line {number} {error}") from None
    if not components:
        raise InputError("the model has no components")
    return components


def _lines(content: str) -> Iterator[tuple[int, list[str]]]:
    """The words of each line that has any, with the number at which it begins."""
    words: list[str] = []
    first = 1
    for number, line in enumerate([*content.splitlines(), ""], 1):
        text = re.split("[!#]", line)[0].rstrip()
        first = first if words else number
        words += text.removesuffix("\\").split()
        if words and not text.endswith("\\"):
            yield first, words
            words = []


def _component(values: list[float], marks: list[bool]) -> DifmapComponent:
    flux, radius, direction, major, ratio, angle, kind, frequency, index = values[:_COLUMNS]
    if not all(map(math.isfinite, values)):
        raise InputError("has a number that is NaN or infinite")
    if index and not frequency > 0:
        raise InputError("has a spectral index but no frequency")
    if kind not in (0, 1):
        raise InputError("is neither a point nor a Gaussian")
    if kind and (major < 0 or ratio < 0):
        raise InputError("has a negative size or axial ratio")
    east = 1e3 * radius * math.sin(math.radians(direction))
    north = 1e3 * radius * math.cos(math.radians(direction))
    # Difmap frees a position as a whole. It does the same for an ellipse: only a Gaussian whose
    # size alone is marked and whose ratio is 1 stays round.
    moves = marks[1] or marks[2]
    grows = bool(kind) and any(marks[3:6])
    stretches = grows and (ratio != 1 or marks[4] or marks[5])
    free = marks[0], moves, moves, grows, stretches, stretches
    shape = 1e3 * major * kind, ratio, angle
    return DifmapComponent(flux, east, north, *shape, frequency, index, free, marks[_COLUMNS - 1])


def write_difmap_model(path: Path, components: Iterable[DifmapComponent]) -> None:
    lines = ["! Flux (Jy), radius (mas), theta, FWHM (mas), ratio, phi, type, frequency, index"]
    for each in components:
        radius = math.hypot(each.east, each.north) / 1e3
        direction = math.degrees(math.atan2(each.east, each.north))
        numbers = each.flux, radius, direction, each.fwhm / 1e3, each.ratio, each.angle
        cells = [
            f"{x:14.8g}" + ("v" if free else " ")
            for x, free in zip(numbers, each.free, strict=True)
        ]
        kind = int(each.fwhm > 0 or each.free[3])
        lines.append(f"{' '.join(cells)} {kind} {each.frequency:.8g} {each.spectral_index:g}")
    path.write_text("\n".join(lines) + "\n")
