"""The one place where the parts of a posterior are chosen."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ehtclosure._core.tuning.instrument import UNBIASED_SNR
from ehtclosure._errors import InputError
from ehtclosure._workflows.data.observed import Observed
from ehtclosure._workflows.model.priors import Priors
from ehtclosure._workflows.options.base import AUTO
from ehtclosure._workflows.options.polarisation import FeedOptions
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.sample.parts.depth import Depth
from ehtclosure._workflows.sample.parts.part import Part
from ehtclosure._workflows.sample.parts.polarisation import Polarisation
from ehtclosure._workflows.sample.parts.sky import FieldSky
from ehtclosure._workflows.sample.parts.stations import Stations
from ehtclosure._workflows.sample.parts.variability import VariableFieldSky


@dataclass(frozen=True)
class Parts:
    """The parts of one posterior. The `others` build on the draws of the sky, in their order."""

    sky: FieldSky
    others: tuple[Part, ...] = ()

    def __iter__(self) -> Iterator[Part]:
        return iter((self.sky, *self.others))

    def feeds(self, settings: SampleSettings) -> FeedOptions | None:
        return next(filter(None, (part.feeds(settings) for part in self)), None)

    def priors(self, observed: Observed, settings: SampleSettings) -> Priors:
        priors = Priors(observed, settings, least_snr=UNBIASED_SNR)
        for part in self:
            part.check(priors)
        return priors


def parts_for(settings: SampleSettings, may_grow: bool = True) -> Parts:
    """Unless the images `may_grow`, they stay on the chains' grid."""
    if settings.variable and settings.polarisation:
        raise InputError("--variable does not work with --polarisation; choose one")
    if not settings.polarisation and (settings.mounts or settings.feed_rotation != AUTO):
        raise InputError("mounts and feed_rotation serve only with --polarisation")
    if settings.variable:  # one static map of the residuals would mean nothing
        return Parts(VariableFieldSky(), (Stations(),))
    if settings.polarisation:
        return Parts(FieldSky(), (Stations(), Polarisation(), Depth(completes=may_grow)))
    return Parts(FieldSky(), (Stations(), Depth(completes=may_grow)))


def parts_in(summary: Mapping[str, Any]) -> Parts:
    """Those of a stored posterior, from the entries that they left in its summary."""
    flags = {"variable": "flicker" in summary, "polarisation": "polarisation" in summary}
    parts = parts_for(SampleSettings.parse(flags))
    if "residual" in summary:
        return parts
    return replace(
        parts, others=tuple(p for p in parts.others if not isinstance(p, Depth))
    )  # an older folder
