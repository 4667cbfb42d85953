"""The options of kinematics."""

from __future__ import annotations

from dataclasses import dataclass

from ehtclosure._workflows.options.base import option, whole
from ehtclosure._workflows.options.cosmology import CosmologyOptions


@dataclass(frozen=True)
class KinematicsSettings(CosmologyOptions):
    seed: int = option(0, "of the random numbers", whole(0))
