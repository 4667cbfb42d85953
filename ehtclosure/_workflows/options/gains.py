"""The options that give the gain prior."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ehtclosure._core.gains.prior import GainPrior, checked_timescale
from ehtclosure._errors import InputError
from ehtclosure._io.prior_file import format_widths, parse_widths, read_gain_prior
from ehtclosure._workflows.options.base import AUTO, Options, option, word

_PRIOR_FIELDS = {
    "gain_amp": "amp",
    "gain_phase": "phase",
    "gain_timescale": "amp_timescale",
    "gain_offset": "amp_offset",
}


def checked_widths(value: Any, name: str) -> str:
    if word(value) == AUTO and name != "gain_phase":
        return AUTO
    widths: Any = parse_widths(value) if isinstance(value, str) else value
    return format_widths(getattr(GainPrior(**{_PRIOR_FIELDS[name]: widths}), _PRIOR_FIELDS[name]))


@dataclass(frozen=True)
class GainOptions(Options):
    gain_amp: str = option(
        AUTO, "log-amplitude widths (0.1,LM=1.0), auto, or a prior file", checked_widths
    )
    gain_phase: str = option("inf", "phase widths in radians", checked_widths)
    gain_timescale: float | str | None = option(
        None,
        "amplitude gains last a scan, a track, or a time (hours, or 30min)",
        lambda value, _: None if word(value) == "none" else checked_timescale(value),
    )
    gain_offset: str | None = option(
        "0.0", "widths of constant log-amplitude offsets, or auto", checked_widths
    )

    def __post_init__(self) -> None:
        has_offsets = self.gain_offset not in (None, "0.0")
        if has_offsets and (self.gain_amp == AUTO) != (self.gain_offset == AUTO):
            raise InputError("gain_amp and gain_offset must be both given or both auto")

    @classmethod
    def meanings(cls) -> dict[str, str]:
        return super().meanings() | {"gain_prior": "a CSV or TOML file with the whole gain prior"}

    def given_prior(self) -> GainPrior:
        """The gain prior, with widths that are still to be estimated left at their defaults."""
        given = {field: getattr(self, name) for name, field in _PRIOR_FIELDS.items()}
        timescale = given.pop("amp_timescale")
        widths: dict[str, Any] = {
            k: parse_widths(v) for k, v in given.items() if v not in (AUTO, None)
        }
        return GainPrior(**widths, amp_timescale=None if timescale == "none" else timescale)

    @classmethod
    def _spelled_out(cls, values: dict[str, Any], folder: Path) -> dict[str, Any]:
        if "gain_prior" not in values and _is_whole_prior(values.get("gain_amp"), folder):
            values["gain_prior"] = values.pop("gain_amp")
        prior = values.pop("gain_prior", None)
        if prior is None:
            return values
        if isinstance(prior, str | os.PathLike):
            prior = read_gain_prior(folder / Path(prior).expanduser())
        if not isinstance(prior, GainPrior):
            raise InputError(f"gain_prior must be a GainPrior or a file name, not {prior!r}")
        for name, argument in _PRIOR_FIELDS.items():
            value = getattr(prior, argument)
            if name in values and value != getattr(GainPrior(), argument):
                raise InputError(f"{name} is given twice, on its own and in the gain prior")
            values.setdefault(name, value)
        return values


def _is_whole_prior(value: Any, folder: Path) -> bool:
    if not isinstance(value, str):
        return isinstance(value, GainPrior | os.PathLike)
    if value.lower().endswith((".csv", ".tsv", ".txt", ".toml")):
        return True
    return value != AUTO and not value[:1].isdigit() and os.path.isfile(folder / value)
