"""The options of a paper's figures and tables."""

from __future__ import annotations

from dataclasses import dataclass

from ehtclosure._workflows.options.base import option, positive
from ehtclosure._workflows.options.beam import BEAM_MEANING, checked_beam
from ehtclosure._workflows.options.cosmology import CosmologyOptions


@dataclass(frozen=True)
class PaperSettings(CosmologyOptions):
    beam: str | tuple[float, float, float] | None = option(None, BEAM_MEANING, checked_beam)
    lowest: float | None = option(None, "the lowest contour, in Jy per beam", positive("Jy"))
