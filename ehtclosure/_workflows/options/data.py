"""The options that choose and prepare the rows."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from ehtclosure._core import units
from ehtclosure._core.data.scattering import SCREENS
from ehtclosure._errors import InputError
from ehtclosure._workflows.options.base import AUTO, Options, one_of, option, positive, word

_RANGE = re.compile(r"(?<=[^eE])\s*[-–]\s*")


def _listed(value: Any, name: str) -> str | None:
    """As text. In Python, a list serves too, with pairs for baselines and ranges."""
    given = value if isinstance(value, list | tuple) else [value]
    text = ",".join(
        "-".join(map(str, each)) if isinstance(each, list | tuple) else str(each) for each in given
    )
    if name in ("drop_times", "drop_uv"):
        ranges(text, name)
    return ",".join(items(text)) or None


def _interval(value: Any, name: str) -> float | str:
    if word(value) in (AUTO, "scan", "none"):
        return str(word(value))
    return units.positive(value, f"{name}, unless auto, scan or none,", "s", or_zero=True) or "none"


@dataclass(frozen=True)
class RowOptions(Options):
    """The options of every command that reads data to fit them."""

    average: float | str = option("scan", "solution interval: scan, none, or seconds", _interval)
    drop_stations: str | None = option(None, "stations to leave out (JC,SM)", _listed)
    drop_baselines: str | None = option(None, "baselines to leave out (AZ-LM,AA-AP)", _listed)
    drop_times: str | None = option(None, "hours to leave out (3.5-4.2,6:10-6:20)", _listed)
    drop_uv: str | None = option(None, "baseline lengths to leave out, in λ (0-100M)", _listed)
    wild_rows: str = option("drop", "drop or keep amplitude outliers", one_of("drop", "keep"))
    source: str | None = option(None, "the source to take from a file", lambda text, _: str(text))
    weights: str = option(
        AUTO,
        "file, rescale to match the scatter, or auto to do so if they disagree",
        one_of(AUTO, "file", "rescale"),
    )

    @property
    def seconds(self) -> float | None:
        """`average` as a number: 0 for none, and ``None`` for scans."""
        if isinstance(self.average, str):
            return 0.0 if self.average == "none" else None
        return self.average


@dataclass(frozen=True)
class DataOptions(RowOptions):
    """The options of the commands that image averages."""

    average: float | str = option(
        AUTO,
        "averaging time: auto (scans, split for a wide field), scan, none, or seconds",
        _interval,
    )
    snrcut: float = option(0.0, "leave out averages of lower S/N", positive(or_zero=True))
    unstable_phases: str = option(
        "align", "align phases before averaging, or ignore", one_of("align", "ignore")
    )
    scattering: str | None = option(None, "sgra, to image before that blur", one_of(*SCREENS))


def items(text: str | None) -> list[str]:
    return [item.strip() for item in re.split("[,;]", text or "") if item.strip()]


def ranges(text: str | None, name: str) -> list[tuple[float, float]]:
    bound, example = (_hours, "3.5-4:15") if name == "drop_times" else (_wavelengths, "0-100M")
    found = []
    for item in items(text):
        try:
            low, high = (bound(end) for end in _RANGE.split(item, maxsplit=1))
        except (TypeError, ValueError):
            raise InputError(f"{name} takes ranges such as {example}, not {item!r}") from None
        if not low <= high:
            raise InputError(f"the range {item!r} in {name} runs backwards")
        found.append((low, high))
    return found


def _hours(text: str) -> float:
    from astropy.coordinates import Angle  # it is slow to load

    # Degrees, because a track may pass 24 h.
    return (
        Angle(text, "deg").deg if ":" in text else units.number(text, "a time in drop_times", "h")
    )


def _wavelengths(text: str) -> float:
    from astropy.units import Quantity

    # Metres, because astropy knows their prefixes.
    return float(Quantity(re.sub(r"\s*(λ|lambda)?$", "m", text, count=1)).to_value("m"))
