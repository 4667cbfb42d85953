"""The options of a calibration."""

from __future__ import annotations

from dataclasses import dataclass

from ehtclosure._workflows.options.base import option
from ehtclosure._workflows.options.data import RowOptions
from ehtclosure._workflows.options.gains import GainOptions
from ehtclosure._workflows.options.model import NOISE, NOISE_SHARE
from ehtclosure._workflows.options.polarisation import FeedOptions


@dataclass(frozen=True)
class CalibrationSettings(RowOptions, GainOptions, FeedOptions):
    noise: float = option(0.02, NOISE, NOISE_SHARE)
