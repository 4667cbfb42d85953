"""A source's redshift, and the universe that turns its angles into lengths."""

from __future__ import annotations

from dataclasses import dataclass

from ehtclosure._workflows.options.base import Options, option, positive

_LIGHT_YEARS_PER_PARSEC = 3.26156378


@dataclass(frozen=True)
class CosmologyOptions(Options):
    """The universe is flat, and by default MOJAVE's."""

    redshift: float | None = option(None, "for parsecs, and speeds over c", positive(most=20))
    hubble_constant: float = option(71.0, "in km/s/Mpc", positive(most=200))
    matter_density: float = option(0.27, "Ω of matter, in a flat universe", positive(most=1))

    @property
    def parsecs_per_microarcsecond(self) -> float | None:
        if not self.redshift:
            return None
        from astropy import units
        from astropy.cosmology import FlatLambdaCDM  # slow to load

        universe = FlatLambdaCDM(self.hubble_constant, self.matter_density)
        distance = universe.angular_diameter_distance(self.redshift)
        return float(units.uas.to(units.rad) * distance / units.pc)

    @property
    def beta_per_speed(self) -> float | None:
        """For a speed in µas a year: β = μ D_A (1 + z) / c."""
        if not (self.redshift and (parsecs := self.parsecs_per_microarcsecond)):
            return None
        return parsecs * _LIGHT_YEARS_PER_PARSEC * (1 + self.redshift)

    @property
    def universe(self) -> str:
        return (
            f"a flat universe with H₀ = {self.hubble_constant:g} km/s/Mpc and a matter density of "
            f"{self.matter_density:g}"
        )
