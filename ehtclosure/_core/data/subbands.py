"""What a band's rows held before their channels and IFs were averaged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.correlations import Correlations


@dataclass(frozen=True, eq=False)
class Subbands:
    """IFs, or runs of channels within them, in order of frequency.

    Attributes
    ----------
    frequency, width
        Of each sub-band, in hertz.
    vis, weight
        Stokes I as (row, sub-band). Both are 0 where it is missing.
    correlations
        The four products of each sub-band, if the band keeps them.
    """

    frequency: Array
    width: Array
    vis: Array
    weight: Array
    correlations: tuple[Correlations, ...] = ()

    def select(self, rows: Array) -> Subbands:
        chosen = replace(self, vis=self.vis[rows], weight=self.weight[rows])
        return chosen.with_each(lambda hands: hands.select(rows))

    def flipped(self, rows: Array) -> Subbands:
        """With the two stations of the rows in this mask exchanged."""
        conjugated = replace(self, vis=np.where(rows[:, None], self.vis.conj(), self.vis))
        return conjugated.with_each(lambda hands: hands.flipped(rows))

    def noisier(self, factor: Array) -> Subbands:
        """With the sigmas of each row multiplied by its `factor`."""
        weighted = replace(self, weight=self.weight / factor[:, None] ** 2)
        return weighted.with_each(lambda hands: hands.noisier(factor))

    def with_each(self, change: Callable[[Correlations], Correlations]) -> Subbands:
        return replace(self, correlations=tuple(map(change, self.correlations)))

    def groups(self, count: int) -> list[Array]:
        """The numbers of the sub-bands in each of at most `count` equal ranges of frequency."""
        lowest = np.min(self.frequency - self.width / 2)
        highest = np.max(self.frequency + self.width / 2)
        group = (count * (self.frequency - lowest) / (highest - lowest + 1)).astype(int)
        return [np.flatnonzero(group == each) for each in np.unique(group)]
