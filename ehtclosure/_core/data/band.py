"""One band of an observation: its visibilities, and what a file says about them."""

from __future__ import annotations

import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.correlations import Correlations
from ehtclosure._core.data.feeds import Mount
from ehtclosure._core.data.visibilities import Visibilities

CROSS_HANDS, PARALLEL_HANDS, LINEAR_FEEDS = "cross-hands", "parallel hands", "linear feeds"


@dataclass(frozen=True)
class Target:
    """Where, when and at what frequency: RA in hours, declination in degrees, hertz."""

    source: str
    ra: float
    dec: float
    frequency: float
    bandwidth: float
    mjd: int
    equinox: float = field(default=2000.0, repr=False)


@dataclass(frozen=True, eq=False)
class Band:
    """
    Attributes
    ----------
    integration
        Seconds, for each row.
    positions
        Geocentric station coordinates in metres.
    left_out
        How many rows of the file are not in `data`, by reason.
    notes
        What was done to the file's contents that a user should hear of.
    sigma_ratio
        The scatter between channels, IFs or hands over the sigmas; infinite if it is not known.
    warnings
        What the checks of the data have found, for results to record.
    products
        What the file holds beside Stokes I: "cross-hands", "parallel hands" or "linear feeds".
    correlations, mounts
        The four products of each row, if they were asked for; and the mounts that the file states.
    """

    name: str
    target: Target
    data: Visibilities
    integration: Array
    positions: Mapping[str, tuple[float, ...]]
    left_out: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    sigma_ratio: float = math.inf
    warnings: tuple[str, ...] = ()
    products: str = PARALLEL_HANDS
    correlations: Correlations | None = None
    mounts: Mapping[str, Mount] = field(default_factory=dict)

    def with_correlations(self, correlations: Correlations, mounts: Mapping[str, Mount]) -> Band:
        products = CROSS_HANDS if correlations.has_cross_hands else PARALLEL_HANDS
        return replace(self, correlations=correlations, products=products, mounts=mounts)

    def with_hands(self, correlations: Correlations) -> Band:
        """With other values of the four products, and the Stokes I that they give."""
        vis, sigma = correlations.stokes_i()
        return replace(
            self, data=replace(self.data, vis=vis, sigma=sigma), correlations=correlations
        )

    def noting(self, *notes: str) -> Band:
        return replace(self, notes=(*self.notes, *notes))

    def select(self, rows: Array) -> Band:
        return replace(
            self,
            data=self.data.select(rows),
            integration=self.integration[rows],
            correlations=self.correlations and self.correlations.select(rows),
        )


def joint_target(bands: Sequence[Band]) -> Target:
    """The first band's, at the mean frequency of all."""
    frequencies, widths = zip(
        *((b.target.frequency, b.target.bandwidth) for b in bands), strict=True
    )
    mean = np.average(frequencies, weights=widths if min(widths) > 0 else None)
    return bands[0].target if len(bands) == 1 else replace(bands[0].target, frequency=float(mean))


def calendar_date(mjd: float) -> str:
    return str(np.datetime64("1858-11-17") + int(mjd))


def total_left_out(bands: Iterable[Band]) -> dict[str, int]:
    counts: Counter[str] = Counter()
    for band in bands:
        counts.update(band.left_out)
    return dict(counts)


def digest(bands: Iterable[Band]) -> str:
    """A hash that changes with anything that an image depends on."""
    state = hashlib.sha256()
    for band in bands:
        data = band.data
        state.update(repr((band.target, data.stations, len(data))).encode())
        for column in (
            data.time,
            data.first,
            data.second,
            data.vis,
            data.sigma,
            data.u,
            data.v,
            data.scan,
        ):
            state.update(column.tobytes())
        for column in vars(band.correlations).values() if band.correlations else ():
            state.update(column.tobytes())
    return state.hexdigest()
