"""The settings of an imaging run: one list for Python, the command line and surveys."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from ehtclosure._core import units
from ehtclosure._core.gains.prior import GainPrior, checked_timescale
from ehtclosure._errors import InputError, require_known
from ehtclosure._io.prior_file import format_widths, parse_widths, read_gain_prior
from ehtclosure._workflows import selection

METHODS = ("closure", "marginal", "selfcal", "vis_marg", "ehtim")
FEWEST_PIXELS, MOST_PIXELS = 8, 1024
AUTO = "auto"

_CHOICES = {
    "method": METHODS,
    "start": (AUTO, "data", "gaussian"),
    "position": (AUTO, "free"),
    "wild_rows": ("drop", "keep"),
    "weights": ("file", "rescale"),
    "unstable_phases": ("align", "ignore"),
}
# A first look brings its own smoothness; a Gaussian start needs these for it.
_BY_START: dict[str, dict[str, Any]] = {
    "gaussian": {"tv": 1.0, "tv2": 1.0, "data_weight": 50.0},
    "data": {"tv": 0.0, "tv2": 0.0},
}
_PRIOR_FIELDS = {
    "gain_amp": "amp",
    "gain_phase": "phase",
    "gain_timescale": "amp_timescale",
    "gain_offset": "amp_offset",
}


def setting(default: Any, meaning: str) -> Any:
    return field(default=default, metadata={"help": meaning})


@dataclass(frozen=True)
class Settings:
    """Checked values in plain types. ``None`` means: take it from the data."""

    method: str = setting("closure", f"one of {', '.join(METHODS)}")
    fov: float | None = setting(None, "field of view, in µas or with a unit (5mas)")
    npix: int | None = setting(None, f"pixels across, {FEWEST_PIXELS} to {MOST_PIXELS}")
    flux: float | None = setting(None, "compact flux density in Jy")
    gain_amp: str = setting(AUTO, "log-amplitude widths (0.1,LM=1.0), auto, or a prior file")
    gain_phase: str = setting("inf", "phase widths in radians")
    gain_timescale: float | str | None = setting(
        None, "amplitude gains last a scan, a track, or a time (hours, or 30min)"
    )
    gain_offset: str = setting("0.0", "widths of constant log-amplitude offsets, or auto")
    average: float | str = setting("scan", "averaging time: scan, none, or seconds")
    noise: float = setting(0.02, "non-closing error, as a fraction of each amplitude")
    snrcut: float = setting(0.0, "leave out averaged visibilities of lower S/N")
    prior_fwhm: float | None = setting(None, "size of the Gaussian start and prior image, µas")
    simple: float = setting(100.0, "weight of the entropy relative to the prior image")
    l1: float = setting(0.0, "weight of the l1 norm")
    tv: float | None = setting(None, "weight of the total variation; 1 with a Gaussian start")
    tv2: float | None = setting(
        None, "weight of the total squared variation; 1 with a Gaussian start"
    )
    flux_weight: float = setting(1e4, "weight of the flux constraint")
    data_weight: float | None = setting(None, "weight of each data term in the last rounds")
    maxit: int = setting(200, "optimiser iterations in each round")
    redraw: int = setting(0, "seed for a redraw of thermal noise and gains; 0 for none")
    start: str = setting(AUTO, "data, gaussian for a plain start and fixed rules, or auto")
    position: str = setting(AUTO, "auto to place the image by phases or by convention, or free")
    drop_stations: str | None = setting(None, "stations to leave out (JC,SM)")
    drop_baselines: str | None = setting(None, "baselines to leave out (AZ-LM,AA-AP)")
    drop_times: str | None = setting(None, "hours to leave out (3.5-4.2,6:10-6:20)")
    drop_uv: str | None = setting(None, "baseline lengths to leave out, in wavelengths (0-100M)")
    wild_rows: str = setting("drop", "drop or keep single rows that are far too strong")
    source: str | None = setting(None, "the source to take from a file that holds several")
    weights: str = setting("file", "file, or rescale to match the scatter of the data")
    unstable_phases: str = setting("align", "align station phases before averaging, or ignore them")

    @classmethod
    def parse(cls, given: Mapping[str, Any], folder: Path = Path()) -> Settings:
        """Check settings as users give them. File names are relative to `folder`."""
        for name in given:
            require_known(name, NAMES, "setting")
        if given.keys() >= _IN_EVERY_RECORD:
            has_later = given.keys() & FIRST_RELEASE.keys()
            given = (SECOND_RELEASE if has_later else FIRST_RELEASE) | dict(given)
        values = _with_prior_spelled_out({k: v for k, v in given.items() if v is not None}, folder)
        values = {name: _checked(name, value) for name, value in values.items()}
        settings = cls(**values)
        if settings.prior_fwhm and settings.start == "data":
            raise InputError("prior_fwhm is the size of the Gaussian start; it needs that start")
        settings = settings.starting("gaussian" if settings.prior_fwhm else settings.start)
        if settings.gain_offset != cls.gain_offset and (
            (settings.gain_amp == AUTO) != (settings.gain_offset == AUTO)
        ):
            raise InputError("gain_amp and gain_offset must be both given or both auto")
        return settings

    def starting(self, start: str) -> Settings:
        """With this start, and its defaults for whatever is not given."""
        defaults = {k: v for k, v in _BY_START.get(start, {}).items() if getattr(self, k) is None}
        return replace(self, start=start, **defaults)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def given_prior(self) -> GainPrior:
        """The gain prior, with widths that are still to be estimated left at their defaults."""
        widths: dict[str, Any] = {
            argument: parse_widths(getattr(self, name))
            for name, argument in _PRIOR_FIELDS.items()
            if name != "gain_timescale" and getattr(self, name) != AUTO
        }
        return GainPrior(**widths, amp_timescale=self.gain_timescale)


HELP = {
    **{item.name: item.metadata["help"] for item in fields(Settings)},
    "gain_prior": "a CSV or TOML file with the whole gain prior",
}
NAMES = tuple(HELP)
CALIBRATION_HELP = {
    **{name: text for name, text in HELP.items() if name.startswith("gain_")},
    "average": "solution interval: scan, seconds, or none for each time stamp",
    **{name: HELP[name] for name in ("noise", "source", "weights", *selection.NAMES)},
}
# What later settings mean in a record that lacks them, which is told by its having all the others.
SECOND_RELEASE: dict[str, Any] = {"position": "free"}
FIRST_RELEASE = {
    **SECOND_RELEASE,
    "start": "gaussian",
    **asdict(selection.Selection(wild_rows="keep")),
    "source": None,
    "weights": "file",
    "unstable_phases": "ignore",
}
_IN_EVERY_RECORD = set(NAMES) - {"method", "gain_prior", *FIRST_RELEASE}


def _with_prior_spelled_out(values: dict[str, Any], folder: Path) -> dict[str, Any]:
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


def _checked(name: str, value: Any) -> Any:
    word = value.strip().lower() if isinstance(value, str) else None
    if name in _CHOICES:
        require_known(
            word or value, _CHOICES[name], name if name == "method" else f"value of {name}"
        )
        return word
    if name == "source":
        return str(value)
    if name in selection.NAMES:
        return selection.checked(name, value)
    if name == "gain_timescale":
        return None if word == "none" else checked_timescale(value)
    if name in _PRIOR_FIELDS:
        if word == AUTO and name != "gain_phase":
            return AUTO
        widths: Any = value if word is None else parse_widths(value)
        return format_widths(
            getattr(GainPrior(**{_PRIOR_FIELDS[name]: widths}), _PRIOR_FIELDS[name])
        )
    if name == "average":
        if word in ("scan", "none"):
            return word
        return units.positive(value, "average, unless scan or none,", "s", or_zero=True) or "none"
    if name == "npix":
        return units.whole(value, name, FEWEST_PIXELS, MOST_PIXELS)
    if name in ("maxit", "redraw"):
        return units.whole(value, name, int(name == "maxit"))
    unit = {"fov": "uas", "prior_fwhm": "uas", "flux": "Jy"}.get(name, "")
    return units.positive(value, name, unit, or_zero=not unit and name != "data_weight")
