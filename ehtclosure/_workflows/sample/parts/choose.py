"""The one place where the parts of a posterior are chosen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ehtclosure._errors import InputError
from ehtclosure._results.outputs import files_of
from ehtclosure._workflows.fit.tables import Components
from ehtclosure._workflows.options.base import AUTO
from ehtclosure._workflows.pilots.field import FieldSky
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.sample.parts.base import Parts
from ehtclosure._workflows.sample.parts.depth import Depth
from ehtclosure._workflows.sample.parts.polarisation import Polarisation
from ehtclosure._workflows.sample.parts.stations import Stations
from ehtclosure._workflows.sample.parts.variability import VariableFieldSky

FIT_OUTPUTS = (*Components.outputs, *Stations.outputs)
FIT_FILES = files_of(FIT_OUTPUTS)


def parts_for(settings: SampleSettings, may_grow: bool = True) -> Parts:
    """Unless the images `may_grow`, they stay on the chains' grid."""
    if settings.variable and settings.polarisation:
        raise InputError("--variable does not work with --polarisation; choose one")
    if not settings.polarisation and (settings.mounts or settings.feed_rotation != AUTO):
        raise InputError("mounts and feed_rotation serve only with --polarisation")
    if settings.variable:  # one static map of the residuals would mean nothing
        return Parts(VariableFieldSky(), (Stations(),))
    if settings.polarisation:  # Q and U live on the chains' own mesh, so Stokes I must stay there
        return Parts(FieldSky(), (Stations(), Polarisation(), Depth(completes=False)))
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
