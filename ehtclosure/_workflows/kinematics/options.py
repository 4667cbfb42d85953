"""The options of kinematics."""

from __future__ import annotations

from dataclasses import dataclass

from ehtclosure._workflows.options.base import Options, option, positive, whole


@dataclass(frozen=True)
class KinematicsSettings(Options):
    """The universe is flat, and by default MOJAVE's."""

    redshift: float | None = option(None, "for the speeds over c", positive(most=20))
    hubble_constant: float = option(71.0, "in km/s/Mpc", positive(most=200))
    matter_density: float = option(0.27, "Ω of matter, in a flat universe", positive(most=1))
    seed: int = option(0, "of the random numbers", whole(0))
