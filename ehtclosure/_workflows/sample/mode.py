"""The draws of chains that sample one mode of a posterior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array, thinned
from ehtclosure._core.data.band import Target
from ehtclosure._core.data.calibrated import Calibrated
from ehtclosure._core.data.visibilities import phase_ramp
from ehtclosure._core.gains.flux_scale import SCALE_ERROR, FluxScale
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.gains.model import PARTS
from ehtclosure._core.inference.diagnostics import Convergence
from ehtclosure._core.posterior.alignment import AlignedDraws, bright_traces, group_chains
from ehtclosure._core.posterior.chain import Segment
from ehtclosure._core.posterior.gain_table import gain_table, shifted
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.stations import Hyperparameters
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.draws import ENOUGH_DRAWS
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.placement import Placement
from ehtclosure._core.tuning.sampler import MOST_DRAWS
from ehtclosure._workflows.data.observed import Observed
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.sample.ring import measure_ring

_FLUXES = {"flux", "extended_flux"}  # the scalars that are in Jy


@dataclass(frozen=True, eq=False)
class Mode:
    """The chains that sample one mode of a posterior.

    `chains` holds the segments of each, by its number. They began from so many `starts`.
    """

    observed: Observed
    sampled: Model
    chains: Mapping[int, Sequence[Segment]]
    settings: SampleSettings
    starts: int

    @cached_property
    def hyperparameters(self) -> Hyperparameters:
        """All their draws, chain after chain."""
        drawn = [segment.hyperparameters for chain in self.chains.values() for segment in chain]
        return {name: np.concatenate([each[name] for each in drawn]) for name in drawn[0]}

    @cached_property
    def model(self) -> Model:
        """With the median of each hyperparameter."""
        medians = {name: np.median(each, axis=0) for name, each in self.hyperparameters.items()}
        return self.sampled.with_hyperparameters(medians)

    @property
    def grid(self) -> Grid:
        return self.model.sky.layout.mesh.grid

    @property
    def target(self) -> Target:
        return self.observed.target

    @property
    def resolution(self) -> float:
        return self.observed.resolution

    @property
    def resolution_in_pixels(self) -> float:
        return self.resolution / self.grid.step

    @property
    def beam(self) -> Beam:
        return self.observed.beam

    def joined(self, name: str) -> list[Array]:
        """One attribute of the segments, for each chain."""
        return [np.concatenate([getattr(s, name) for s in chain]) for chain in self.chains.values()]

    def column(self, name: str) -> Array:
        """The same as (chain, draw, …), with all chains thinned to one length."""
        return np.array([each[k] for each, k in zip(self.joined(name), self._kept, strict=True)])

    def traces(self, name: str) -> dict[str, Array]:
        """Each field of a `column` of records."""
        records = self.column(name)
        return {field: records[field] for field in records.dtype.names or ()}

    @cached_property
    def flux_scale(self) -> FluxScale:
        """A given flux or a given prior of the gains says all, unless the settings add to it."""
        settings = self.settings
        gains = self.model.gains
        is_open = bool(gains.estimated) and not settings.fixes_flux
        error = settings.flux_scale_error
        if error is None:
            error = SCALE_ERROR if is_open else 0.0
        if settings.gain_loss is not None or not is_open:
            return FluxScale.given(error, settings.gain_loss or 0.0)
        data = self.model.data
        drift = float(np.median(gains.widths[PARTS.index("drift"), data.observing]))
        return FluxScale.estimated(error, drift, data, np.concatenate(self.joined("gains")).real)

    def flux_factors(self, *shape: int) -> Array:
        """One for each of so many draws, which the chains have made without the `flux_scale`."""
        return self.flux_scale.factors(shape, np.random.default_rng(self.settings.seed))

    @cached_property
    def scalars(self) -> dict[str, Array]:
        """Those of the sky, as (chain, draw)."""
        traces = self.traces("scalars")
        factors = self.flux_factors(*traces["flux"].shape)
        return traces | {name: traces[name] * factors for name in traces.keys() & _FLUXES}

    @cached_property
    def _kept(self) -> list[Array]:
        lengths = [len(each) for each in self.joined("scalars")]
        count = min(*lengths, max(MOST_DRAWS, 2 * self.settings.effective))
        return [np.arange(count) * length // count for length in lengths]

    @cached_property
    def _placed(self) -> tuple[AlignedDraws, Placement]:
        fluxes = np.concatenate(self.column("fluxes"))
        fluxes *= self.flux_factors(len(fluxes), 1, 1).astype(np.float32)
        is_free = self.model.position_is_free
        draws = AlignedDraws.of(self.model.sky.layout.mesh, fluxes, self.resolution, is_free)
        if not is_free:
            return draws, Placement(measured=True)
        mean = draws.rough_mean()
        shift, placement = Placement.of(mean, self.grid, self.model.data).centring(
            mean, self.grid.step
        )
        return replace(draws, shifts=draws.shifts + shift), placement

    @property
    def placement(self) -> Placement:
        return self._placed[1]

    @property
    def draws(self) -> AlignedDraws:
        """Chain after chain."""
        return self._placed[0]

    def some(self, count: int) -> AlignedDraws:
        return self.draws.some(count)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        return self.some(max(MOST_DRAWS, 2 * self.settings.effective)).moments()

    @cached_property
    def chain_means(self) -> list[Array]:
        chains = np.split(np.arange(len(self.draws)), len(self.chains))
        return [self.draws.take(chain).rough_mean() for chain in chains]

    @cached_property
    def bright(self) -> tuple[Array, Array]:
        """The places of the bright pixels, and their values as (chain, draw, pixel)."""
        places, values = bright_traces(self.draws, self.resolution)
        return places, values.reshape(len(self.chains), -1, len(places))

    @cached_property
    def ring(self) -> dict[str, Array]:
        """Of about three draws for each effective one that is asked for, as (chain, draw)."""
        chains = len(self.chains)
        each = min(len(self.draws) // chains, max(3 * self.settings.effective, 200) // chains)
        measured = measure_ring(self.some(chains * each), self.moments[0], self.resolution)
        return {name: values.reshape(chains, each) for name, values in measured.items()}

    @cached_property
    def scalar_convergence(self) -> Convergence:
        """Quick, because it needs no aligned draws."""
        return self._judged({}, self._no_pixels)

    @cached_property
    def sky_convergence(self) -> Convergence:
        return self._judged({}, self.bright[1])

    @cached_property
    def convergence(self) -> Convergence:
        """Of every scalar that is reported."""
        if not self.settings.measure:
            return self.sky_convergence
        with_ring = self._judged(self.ring, self._no_pixels)
        return replace(self.sky_convergence, scalars=with_ring.scalars)

    @property
    def _no_pixels(self) -> Array:
        return np.empty((len(self.chains), 0, 0))

    def _judged(self, further: Mapping[str, Array], pixels: Array) -> Convergence:
        named = self.scalars | dict(further)
        return Convergence.of(named, pixels, np.concatenate(self.joined("statistics"))["diverging"])

    @property
    def shortfall(self) -> float:
        """A ring is slow to measure, so it is judged only once all else is enough."""
        rough = self.sky_convergence.shortfall(self.settings.effective)
        return rough if rough > 1 else self.convergence.shortfall(self.settings.effective)

    @property
    def log_evidence(self) -> tuple[float, float]:
        """With its Monte Carlo error."""
        values = np.array([each.log_evidence for chain in self.chains.values() for each in chain])
        return float(values.mean()), float(values.std() / np.sqrt(len(values)))

    @property
    def log_density(self) -> float:
        return float(self.column("statistics")["lp"].mean())

    @cached_property
    def _seen(self) -> tuple[Array, Array]:
        """The model visibilities and the log gains of some draws, aligned as the images are."""
        sky = self.model.sky
        data = self.model.data
        skies = [*map(sky.seen_by(data), np.concatenate(self.joined("seen")).astype(float))]
        fluxes = np.array([each.fluxes for each in skies], np.float32)
        shifts = self.draws.like(fluxes, self.resolution, self.model.position_is_free).shifts
        models = [
            each.visibilities * phase_ramp(data, -self.grid.step * shift)
            for each, shift in zip(skies, shifts, strict=True)
        ]
        log_gains = shifted(self.model, np.concatenate(self.joined("gains")), shifts)
        factors = self.flux_factors(len(models), 1)
        return factors * models, log_gains - np.log(factors) / 2

    @cached_property
    def calibrated(self) -> Calibrated:
        models, log_gains = (thinned(each, ENOUGH_DRAWS) for each in self._seen)
        factors = GainGraph(self.model.data).factors(log_gains)
        return Calibrated.of(self.model.noisy_data(), factors, models)

    @cached_property
    def gains(self) -> pd.DataFrame:
        residuals = np.concatenate(self.joined("residuals"))
        data = self.model.noisy_data()
        power = data.snr**2 - np.mean(np.abs(residuals) ** 2, axis=0)
        table = gain_table(data, self.model.assumed_gains, self._seen[1], power)
        return self.observed.by_band(table)

    def parted(self) -> list[Mode]:
        """One for each image that the chains settled on, the likeliest first."""
        if self.sky_convergence.reached:
            return [self]
        groups = group_chains(self.chain_means, self.resolution_in_pixels)
        parts = (replace(self, chains={k: self.chains[k] for k in each}) for each in groups)
        return sorted(parts, key=lambda part: -part.log_evidence[0]) if len(groups) > 1 else [self]


def mean_file(mode: int) -> str:
    return f"mode-{mode + 1}.fits" if mode else "mean.fits"
