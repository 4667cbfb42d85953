"""Chains that show one image, with the data that they belong to."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.posterior.alignment import AlignedDraws
from ehtclosure._core.posterior.calibration import gain_table
from ehtclosure._core.posterior.convergence import group_chains
from ehtclosure._core.posterior.search import near_the_best
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._workflows.observed import Observed
from ehtclosure._workflows.sampling.chains import Chains


@dataclass(frozen=True, eq=False)
class Outcome:
    """`numbers` are those that the chains had in the whole run."""

    observed: Observed
    chains: Chains
    numbers: tuple[int, ...]

    @property
    def grid(self) -> Grid:
        return self.chains.problem.mesh.grid

    @property
    def step(self) -> float:
        return self.chains.problem.mesh.step

    @property
    def beam_in_pixels(self) -> float:
        return self.observed.beam / self.step

    @property
    def fitted_beam(self) -> Beam:
        problem = self.chains.problem
        return Beam.fitted(problem.errors.with_noise(problem.data))

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        return self.chains.draws.moments()

    @cached_property
    def chain_means(self) -> list[Array]:
        draws = self.chains.draws
        chains = np.split(np.arange(len(draws)), len(self.chains))
        return [draws.take(chain).moments()[0] for chain in chains]

    @property
    def potential(self) -> float:
        """Minus the log density, on average."""
        return float(self.chains.column("potential").mean())

    def some(self, count: int) -> AlignedDraws:
        draws = self.chains.draws
        count = min(count, len(draws))
        return draws.take(np.arange(count) * len(draws) // count)

    @cached_property
    def gains(self) -> pd.DataFrame:
        chains, bands = self.chains, self.observed.bands
        shifts = []
        for stretches, kept, own in zip(
            chains.stretches, chains.kept, np.split(chains.draws.shifts, len(chains)), strict=True
        ):
            starts = np.cumsum([0, *(len(each.potential) for each in stretches)])
            wanted = [
                start + each.calibrated for start, each in zip(starts, stretches, strict=False)
            ]
            shifts.append(own[np.searchsorted(kept, np.concatenate(wanted), "right") - 1])
        problem, gains = chains.problem, np.concatenate(chains.joined("gains"))
        misfit = np.mean(np.abs(np.concatenate(chains.joined("residuals"))) ** 2, axis=0)
        power = problem.errors.with_noise(problem.data).snr ** 2 - misfit
        table = gain_table(problem, gains, np.concatenate(shifts), power)
        days = np.array([band.target.mjd - self.observed.target.mjd for band in bands])
        names = np.array([band.name for band in bands])
        return table.assign(
            time=table["time"] - 24 * days[table["band"]], band=names[table["band"]]
        )

    def parted(self) -> list[Outcome]:
        """One outcome for each image that the chains settled on, the likeliest first.

        Density is not probability, so it decides only when it is far lower. Otherwise the image
        that most starts led to comes first.
        """
        if self.chains.convergence.reached:
            return [self]
        groups = group_chains(self.chain_means, self.beam_in_pixels)
        if len(groups) == 1:
            return [self]
        parts = [Outcome(self.observed, self.chains.only(each), tuple(each)) for each in groups]
        unknowns = len(self.chains.stretches[0][0].position)
        fits = near_the_best([part.potential for part in parts], unknowns)
        ranks = [
            (not fit, -len(p.numbers), p.potential) for fit, p in zip(fits, parts, strict=True)
        ]
        return [parts[k] for k in sorted(range(len(parts)), key=ranks.__getitem__)]
