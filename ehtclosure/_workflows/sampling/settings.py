"""The settings of a posterior. Those that ``image`` has too keep its names and meanings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

from ehtclosure._core import units
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._errors import InputError, require_known
from ehtclosure._workflows import settings as imaging
from ehtclosure._workflows.settings import AUTO, Settings, setting

METHODS = ("marginal", "closure", "vis_marg")
MEASURES = ("ring",)

_WHOLE = {"seed": (0, 2**53), "chains": (2, 64), "budget": (1000, 1e9)}
_UNITS = {"extended_flux": "Jy", "smoothness": "uas", "contrast": ""}


def _shared(name: str, default: Any) -> Any:
    return setting(default, imaging.HELP[name])


@dataclass(frozen=True)
class SampleSettings:
    """Checked values in plain types. ``None`` means: let the data decide."""

    method: str = setting("marginal", f"one of {', '.join(METHODS)}")
    fov: float | None = _shared("fov", None)
    npix: int | None = _shared("npix", None)
    flux: float | None = _shared("flux", None)
    extended_flux: float | None = setting(None, "flux density outside the field, in Jy")
    smoothness: float | None = setting(None, "correlation length of the brightness, in µas")
    contrast: float | None = setting(None, "scatter of the brightness about its outline")
    gain_amp: str = _shared("gain_amp", AUTO)
    gain_phase: str = _shared("gain_phase", "inf")
    gain_timescale: float | str | None = _shared("gain_timescale", None)
    gain_offset: str | None = _shared("gain_offset", None)
    average: float | str = _shared("average", "scan")
    noise: float | None = _shared("noise", None)
    snrcut: float = _shared("snrcut", 0.0)
    drop_stations: str | None = _shared("drop_stations", None)
    drop_baselines: str | None = _shared("drop_baselines", None)
    drop_times: str | None = _shared("drop_times", None)
    drop_uv: str | None = _shared("drop_uv", None)
    wild_rows: str = _shared("wild_rows", "drop")
    source: str | None = _shared("source", None)
    weights: str = _shared("weights", "file")
    unstable_phases: str = _shared("unstable_phases", "align")
    seed: int = setting(0, "fixes the result, whatever the number of workers")
    chains: int = setting(4, "chains, each from a start of its own")
    budget: int = setting(200_000, "the most gradients that a chain may spend on draws")
    measure: str | None = setting(None, f"also measure this in the draws: {', '.join(MEASURES)}")

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> SampleSettings:
        values = {name: value for name, value in given.items() if value is not None}
        for name in values:
            if name in imaging.NAMES and name not in NAMES:
                raise InputError(f"{name} belongs to the regularised image; a posterior has none")
            require_known(name, NAMES, "setting")
        own = {name: values.pop(name) for name in list(values) if name not in imaging.NAMES}
        own = {name: _checked(name, value) for name, value in own.items()}
        own["method"] = str(values.pop("method", cls.method)).strip().lower()
        require_known(own["method"], METHODS, "method for a posterior")
        if str(values.get("noise")).strip().lower() == AUTO:
            del values["noise"]
        shared = Settings.parse(values).as_dict()
        if shared["gain_amp"] != AUTO:  # then the prior is exactly that of ``image``
            values |= dict.fromkeys(name for name in shared if name.startswith("gain_"))
        elif "gain_timescale" in values:
            shared["gain_timescale"] = shared["gain_timescale"] or "none"
        return cls(**own, **{name: shared[name] for name in values if name in shared})

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def given_prior(self) -> GainPrior:
        """As in `Settings`."""
        names = "gain_amp", "gain_phase", "gain_timescale", "gain_offset"
        return Settings.parse({name: getattr(self, name) for name in names}).given_prior()


HELP = {
    **{item.name: item.metadata["help"] for item in fields(SampleSettings)},
    "gain_prior": imaging.HELP["gain_prior"],
}
NAMES = tuple(HELP)


def _checked(name: str, value: Any) -> Any:
    if name in _WHOLE:
        return units.whole(value, name, *_WHOLE[name])
    if name in _UNITS:
        return units.positive(value, name, _UNITS[name], or_zero=name == "extended_flux")
    require_known(value, MEASURES, name)
    return value
