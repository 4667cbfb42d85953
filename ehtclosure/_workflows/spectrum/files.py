"""The files of a spectrum's folder."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ehtclosure._results.outputs import BeamMap, Output, Table

_ALWAYS = (
    BeamMap("index", unit=""),
    BeamMap("index_std", unit=""),
    BeamMap("restored"),
    Table("core_shift", (), ("frequency", "east", "north", "east_std", "north_std")),
    Table("along_jet", (), ("distance", "index", "index_std", "index_low", "index_high")),
)
_OF_THREE_FREQUENCIES = BeamMap("curvature", unit=""), BeamMap("curvature_std", unit="")


def outputs_for(frequencies: int) -> tuple[Output, ...]:
    return _ALWAYS + _OF_THREE_FREQUENCIES * (frequencies > 2)


def outputs_in(summary: Mapping[str, Any]) -> tuple[Output, ...]:
    return outputs_for(len(summary["frequencies"]))
