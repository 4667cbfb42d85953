"""What is known about the station gains before the source is seen."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ehtclosure._core import units
from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._errors import InputError

Widths = float | Mapping[str, float]

UNCALIBRATED = 1.0  # a width of the log amplitude, so wide that closures decide where they can
_CONSTANT_OVER = ("scan", "track")
_WIDTH_FIELDS = {"amp": "", "phase": "rad", "amp_offset": ""}
# Outside these limits a width's precision leaves the range of floating point.
_NARROWEST, _WIDEST = 1e-50, 1e50


@dataclass(frozen=True)
class GainPrior:
    """Zero-mean Gaussian priors on the log amplitude and the phase of each station's gain.

    A width is one number, or a mapping from station name to number in which ``"default"`` covers
    the stations not named. 0 means calibrated and ``inf`` unknown.

    Parameters
    ----------
    amp
        Width of the natural log of the gain amplitude: 0.1 is about 10 %.
    phase
        Width of the gain phase in radians. Phases are independent between time stamps.
    amp_timescale
        How amplitude gains vary: ``None`` (anew at each time stamp), ``"scan"`` or ``"track"``
        (constant over one), or the correlation time of an Ornstein–Uhlenbeck process, in hours or
        with a unit (``"30min"``).
    amp_offset
        Finite width of a further log-amplitude error that is constant over the track.

    Examples
    --------
    >>> GainPrior(amp={"default": 0.1, "LM": 1.0})
    >>> GainPrior(amp=0.05, amp_timescale="2h", amp_offset=0.1)
    """

    amp: Widths = math.inf
    phase: Widths = math.inf
    amp_timescale: float | str | None = None
    amp_offset: Widths = 0.0

    def __post_init__(self) -> None:
        for name, unit in _WIDTH_FIELDS.items():
            object.__setattr__(self, name, _checked_widths(getattr(self, name), name, unit))
        object.__setattr__(self, "amp_timescale", checked_timescale(self.amp_timescale))
        if math.inf in as_mapping(self.amp_offset).values():
            raise InputError("amp_offset must be finite; a width of 10 is as good as unknown")

    def __hash__(self) -> int:
        widths = (frozenset(as_mapping(getattr(self, name)).items()) for name in _WIDTH_FIELDS)
        return hash((*widths, self.amp_timescale))


def as_mapping(widths: Widths) -> dict[str, float]:
    return dict(widths) if isinstance(widths, Mapping) else {"default": widths}


def couples_times(prior: GainPrior, data: Visibilities) -> bool:
    """Whether amplitude gains at different time stamps depend on each other."""
    if data.is_split and np.isfinite(list(as_mapping(prior.amp).values())).any():
        return True
    return prior.amp_timescale is not None or any(as_mapping(prior.amp_offset).values())


def require_prior(prior: object, needed_by: str) -> GainPrior:
    if not isinstance(prior, GainPrior):
        raise InputError(
            f"{needed_by} needs gain_prior=ehtclosure.GainPrior(amp=..., phase=...), not {prior!r}"
        )
    return prior


def station_index(name: str, stations: tuple[str, ...], what: str) -> int:
    """Find a station by its exact name or, failing that, in any letter case."""
    if name in stations:
        return stations.index(name)
    matches = [i for i, station in enumerate(stations) if station.casefold() == name.casefold()]
    if len(matches) == 1:
        return matches[0]
    problem = "matches several stations of" if matches else "is not in"
    raise InputError(
        f"{what} names station {name!r}, which {problem} the array ({' '.join(stations)})"
    )


def station_widths(prior: GainPrior, data: Visibilities) -> dict[str, Array]:
    """``amp``, ``phase`` and ``amp_offset`` as one width for each of ``data.stations``."""
    return {name: _resolve(as_mapping(getattr(prior, name)), name, data) for name in _WIDTH_FIELDS}


def checked_timescale(value: Any) -> float | str | None:
    if value is None:
        return None
    if isinstance(value, str) and value.strip().lower() in _CONSTANT_OVER:
        return value.strip().lower()
    return units.positive(value, "the gain time scale, unless 'scan' or 'track',", "h")


def _resolve(given: dict[str, float], field: str, data: Visibilities) -> Array:
    widths = np.full(len(data.stations), given.pop("default", np.nan))
    named: set[int] = set()
    for name, width in given.items():
        index = station_index(name, data.stations, "the gain prior")
        if index in named:
            raise InputError(f"the gain prior names station {data.stations[index]!r} twice")
        named.add(index)
        widths[index] = width
    if missing := [data.stations[i] for i in np.flatnonzero(np.isnan(widths) & data.observing)]:
        raise InputError(
            f"the gain prior has no {field} width for {', '.join(missing)}; add a 'default' entry"
        )
    widths[np.isnan(widths) | (widths < _NARROWEST)] = 0.0
    widths[widths > _WIDEST] = np.inf
    return widths


def _checked_widths(widths: Any, field: str, unit: str) -> Widths:
    def checked(value: Any, what: str) -> float:
        width = units.number(value, what, unit)
        if width < 0:
            raise InputError(f"{what} is negative ({value}); use 0 for calibrated, inf for unknown")
        return width

    if not isinstance(widths, Mapping):
        return checked(widths, f"the gain prior's {field} width")
    result = {}
    for key, value in widths.items():
        name = str(key).strip()
        name = "default" if name.lower() == "default" else name
        if name in result:
            raise InputError(f"the gain prior names {name!r} twice")
        result[name] = checked(value, f"the gain prior's {field} width for {name}")
    return result
