"""Registering the images at two frequencies on their optically thin jet.

At a common beam, the lower frequency's image L and the higher one's H are taken to obey

    L(x + shift) = ratio · H(x) · (1 + δ(x)) + anything within the mask + noise.

δ is a random field, for the index changes along a jet. It and the flux within the mask are
marginalised, which leaves a generalised least squares for the shift. The mask acts before the beam
does, so a core's wings go with it, however bright they are.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.beam import Beam, round_beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import FWHM_PER_SIGMA, best_shift
from ehtclosure._core.spectrum.frequency import FEW_DRAWS, Frequency

# Lengths are in the coarser of the two resolutions.
MASK = 0.5  # its radius, about the core at each frequency
CORE_SHIFT_PRIOR = 0.5  # measured shifts are mostly 0.1 to 0.4
_FIELD, _PIXELS = 80, 160
_MOST_PIXELS = 1200  # the brightest; fainter ones add little but time
_CLEAR = 3.0  # sigmas, for the first guess
_JET = 4.0  # sigmas at both frequencies; the outskirts of bare cores stay under 1
_DETECTED = 2.0  # sigmas at both frequencies; the edges of faint knots hold much of their position
# The rms of the index about its mean. The evidence chooses one. No jet is more even than the
# first, and the images do not show the same jet if they need the last.
INDEX_SCATTERS = 0.15, 0.3, 0.6, 1.2, 2.4
_INDEX_LENGTH = 1.5  # over which the index stays alike; each knot has its own
_IN_MASK = 3.0  # times the peak: the prior's width for the flux at each point of the mask
_ROUGH_NOISE = 0.1  # of the noise's variance is taken to be white, so no fine ripple is trusted
_ROUNDS, _STEPS = 2, 4


class Registration(NamedTuple):
    """Draws of the shift between the images at two frequencies.

    Attributes
    ----------
    shifts
        For each draw, what takes a place in the frame of `high` to the frame of `low`.
    left_to_prior
        The share of the prior's variance that remains, in the worse direction.
    """

    shifts: Array
    left_to_prior: float
    index_scatter: float


def grid_for(low: Frequency, high: Frequency) -> Grid:
    """In the frame of `high`."""
    resolution = max(low.resolution, high.resolution)
    return Grid(_FIELD * resolution, _PIXELS).moved(high.brightest)


def rough_shift(low: Frequency, high: Frequency) -> Array:
    """By cross-correlation, once the cube root has taken away the core's dominance."""
    grid = grid_for(low, high)
    beam = round_beam(max(low.resolution, high.resolution))
    between_peaks = low.brightest - grid.middle
    lower = low.restored(low.mean, beam, grid.moved(between_peaks))
    upper = high.restored(high.mean, beam, grid)
    # What only the deeper image shows would draw the other's core towards it.
    floor = _CLEAR * max(low.noise_in(beam) / lower.max(), high.noise_in(beam) / upper.max())
    lower, upper = (
        np.cbrt(np.maximum(each / each.max(), min(floor, 0.1))) for each in (lower, upper)
    )
    rows_and_columns = best_shift(lower - lower.min(), upper - upper.min())
    return between_peaks + grid.step * rows_and_columns


def register(
    low: Frequency,
    high: Frequency,
    cores: tuple[Array, Array],
    start: Array,
    mask: float | None,
    rng: np.random.Generator,
) -> Registration:
    """`cores` are those of `low` and `high`, each in its own frame."""
    resolution = max(low.resolution, high.resolution)
    pair = _Pair(low, high, grid_for(low, high), cores, mask or MASK * resolution)
    between_cores = cores[0] - cores[1]
    width = CORE_SHIFT_PRIOR * resolution
    if not pair.shows_a_jet(start):
        moves = rng.normal(0, width, (len(low), 2))
        return Registration(between_cores + moves - moves.mean(axis=0), 1.0, min(INDEX_SCATTERS))

    prior = np.eye(2) / width**2
    shift = start
    for _ in range(_ROUNDS):
        model = pair.model(shift)
        for _ in range(_STEPS):
            residual, slopes = pair.linearised(model, shift)
            weighted = linalg.cho_solve(model.factor, slopes)
            covariance = np.linalg.inv(slopes.T @ weighted + prior)
            shift = shift + covariance @ (prior @ (between_cores - shift) - residual @ weighted)

    # The draws give their own part of the error. The rest is drawn here.
    response = weighted @ covariance
    lower, upper = pair.draws(shift)
    moves = (model.ratio * upper - lower)[:, model.is_used] @ response
    rest = covariance - response.T @ model.in_draws @ response
    moves += rng.multivariate_normal([0, 0], rest, len(moves), check_valid="ignore", method="eigh")
    left_to_prior = np.linalg.eigvalsh(covariance @ prior).max()
    return Registration(shift + moves - moves.mean(axis=0), left_to_prior, model.index_scatter)


class _Model(NamedTuple):
    """For the pixels in use: the covariance `in_draws`, and the Cholesky factor of the whole."""

    is_used: Array
    ratio: float
    in_draws: Array
    factor: tuple[Array, bool]
    index_scatter: float


@dataclass(frozen=True, eq=False)
class _Pair:
    """The images at two frequencies, with their cores masked."""

    low: Frequency
    high: Frequency
    grid: Grid
    cores: tuple[Array, Array]
    mask: float

    @property
    def resolution(self) -> float:
        return max(self.low.resolution, self.high.resolution)

    @property
    def beam(self) -> Beam:
        return round_beam(self.resolution)

    def draws(self, shift: Array) -> tuple[Array, Array]:
        lower = self.low.stack(self.beam, self.grid.moved(shift))
        return lower, self.high.stack(self.beam, self.grid)

    def means(self, shift: Array, grid: Grid) -> tuple[Array, Array]:
        lower = self.low.restored(self.low.mean, self.beam, grid.moved(shift))
        return lower, self.high.restored(self.high.mean, self.beam, grid)

    def shows_a_jet(self, shift: Array) -> bool:
        """Well outside the mask. A core's own outskirts would only register the cores."""
        grids = self.grid.moved(shift), self.grid
        significance = []
        for each, core, grid in zip((self.low, self.high), self.cores, grids, strict=True):
            is_outside = np.linalg.norm(each.grid.places - core, axis=2) > 2 * self.mask
            jets = (pixels * is_outside for pixels in each.shapes(FEW_DRAWS))
            draws = np.array([each.restored(pixels, self.beam, grid) for pixels in jets])
            std = np.hypot(draws.std(axis=0), each.noise_in(self.beam))
            significance.append(draws.mean(axis=0) / std)
        return bool(np.min(significance, axis=0).max() > _JET)

    def linearised(self, model: _Model, shift: Array) -> tuple[Array, Array]:
        """The residuals, and their derivatives by the shift as (pixel, 2)."""

        def sky(offset: Array) -> Array:
            lower, upper = self.means(shift, self.grid.moved(offset))
            return (lower + model.ratio * upper)[model.is_used] / 2

        step = 0.05 * self.resolution
        slopes = [(sky(offset) - sky(-offset)) / (2 * step) for offset in step * np.eye(2)]
        lower, upper = self.means(shift, self.grid)
        return (lower - model.ratio * upper)[model.is_used], np.transpose(slopes)

    def model(self, shift: Array) -> _Model:
        lower, upper = self.means(shift, self.grid)
        stds = np.array([draws.std(axis=0) for draws in self.draws(shift)])
        floors = np.array([each.noise_in(self.beam) for each in (self.low, self.high)])
        significance = np.min([lower, upper] / np.hypot(stds, floors[:, None, None]), axis=0)
        least = np.sort(significance, axis=None)[-_MOST_PIXELS]
        is_used = significance >= min(max(least, _DETECTED), significance.max())
        places = self.grid.places[is_used]
        lower, upper = lower[is_used], upper[is_used]
        ratio = float(np.median(lower / upper))

        sigma = self.resolution / FWHM_PER_SIGMA
        distance = cdist(places, places)
        smooth = np.exp(-((distance / sigma / 2) ** 2))
        correlation = (1 - _ROUGH_NOISE) * smooth + _ROUGH_NOISE * np.eye(len(places))
        std = np.hypot(stds[0][is_used], ratio * stds[1][is_used])
        in_draws = np.outer(std, std) * correlation
        noise = in_draws + (floors[0] ** 2 + (ratio * floors[1]) ** 2) * correlation

        sky = (lower + ratio * upper) / 2
        points = np.exp(-((cdist(places, self._masked(shift)) / sigma) ** 2) / 2)
        # The ratio is free, so it has a wide prior here.
        fixed = noise + (_IN_MASK * sky.max()) ** 2 * points @ points.T + np.outer(sky, sky)
        lengths = np.sqrt(3) * distance / (_INDEX_LENGTH * self.resolution)
        matern = (1 + lengths) * np.exp(-lengths)
        of_index = np.log(self.high.hertz / self.low.hertz) ** 2 * np.outer(sky, sky) * matern
        factors = {each: linalg.cho_factor(fixed + each**2 * of_index) for each in INDEX_SCATTERS}
        scatter = max(factors, key=lambda each: _log_density(lower - ratio * upper, factors[each]))
        return _Model(is_used, ratio, in_draws, factors[scatter], scatter)

    def _masked(self, shift: Array) -> Array:
        """Points that fill the mask, in the frame of `high`."""
        across = 2 * int(np.ceil(3 * self.mask / self.resolution)) + 1
        axis = np.linspace(-self.mask, self.mask, across)
        offsets = np.reshape(np.meshgrid(axis, axis), (2, -1)).T
        disc = offsets[np.linalg.norm(offsets, axis=1) <= 1.001 * self.mask]
        return np.vstack([self.cores[0] - shift + disc, self.cores[1] + disc])


def _log_density(values: Array, factor: tuple[Array, bool]) -> float:
    return -values @ linalg.cho_solve(factor, values) / 2 - np.log(np.diag(factor[0])).sum()
