"""Faint emission, found in the residual map as CLEAN finds it, but with the gains marginalised.

A first image is believed only where it is bright. There it is cut into small patches, whose
brightness may change by some per cent. All else is made of round Gaussians of several sizes, each
put where the residual map has a significant peak. In every round all their fluxes are fitted
together, and kept non-negative. So are the lasting errors of the baselines, and the noise is
measured from what is left; either would otherwise pass for faint features.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from scipy import sparse
from scipy.special import ndtri, stdtr

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.sites import between_sites, site_labels, widest_fringe
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.fourier.dirty_map import FARTHEST, DirtyMap
from ehtclosure._core.gains.baseline_errors import baseline_masks, baseline_slopes
from ehtclosure._core.gains.model import GainModel
from ehtclosure._core.gains.prior import GainPrior, station_widths
from ehtclosure._core.gains.self_calibration import Gains, SelfCalibration
from ehtclosure._core.least_squares import NormalEquations, backward_elimination
from ehtclosure._core.noise import strong_power, variance_components
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.patches import Patches
from ehtclosure._core.sky.spots import Spots
from ehtclosure._core.units import MICROARCSECOND

# Lengths are in resolutions.
_NEAR_REACH = 50.0  # of the maps, until nothing is left there; wider ones take much longer
_SIZES = 0.0, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0  # the Gaussians' σ
_MAP_STEP = 1 / 3
_CLEAR = 0.5  # from the bright part; anything nearer is its own rim
_NEARBY = 2.0  # from known emission, beyond its own size
# Thresholds are in sigmas. Beside known emission lie some hundred beams, where chance reaches 3.
_IN_WINDOW = 3.5
_NEW_WINDOW = 5.5  # just beyond; it rises to 7 at the edge of the widest map
# A jet's next knot lies in a cone about those before it. That holds a few hundred beams, in which
# chance passes this threshold in about one map of ten. A higher one loses real knots.
_DOWNSTREAM = 4.5
_CONE = np.radians(25)  # its half angle; few jets bend more from one knot to the next
_NEXT_KNOT = 2.5  # its length, over the distance of the last known feature
_LONGEST_CONE = 36.0  # a longer one holds more beams, and each chance peak would lengthen it again
_SEEN_HAZE = 10.0  # times the map's noise; less flux near a patch of haze may be the prior's
_TRUSTED = 0.05  # of the peak; a posterior has the shape of anything brighter
_MAP_ALLOWANCE = 0.5  # gains have taken up part of a peak, so its map may show so much less
_LOOSER = 1.5  # the test by the scatter among baselines, which is only a guard
_KEPT = 2.0  # a Gaussian goes again once others explain most of it
_CANDIDATES = 30  # of each size, in a round
_MOST_ROUNDS = 25
_SETTLED = 0.05  # the change of the noise in a round
_WIDEST_PATCHES = 0.5  # a patch that needs more gets it from a Gaussian
_LASTING = 0.05  # the most rms of the baselines' errors; larger ones would swallow a halo
_LARGEST_WEIGHT_SCALE = 10.0  # more is a poor image, or weights that draw a warning
_SCALE_WIDTH = 1e-4  # the patches' prior would otherwise shrink the whole image


@dataclass(frozen=True)
class MapErrors:
    """σ² = (`weight_scale` σ_thermal)² + (`fraction` |V|)²; and the rms of the small unknowns.

    The defaults are wide, so that a first image is not believed.
    """

    weight_scale: float = 1.0
    fraction: float = 0.01
    patches: float = 0.2
    baseline_amplitude: float = 0.003
    baseline_phase: float = 0.003

    def noisy(self, data: Visibilities) -> Visibilities:
        sigma = np.hypot(self.weight_scale * data.sigma, self.fraction * np.abs(data.vis))
        return replace(data, sigma=sigma)

    def map_noise(self, data: Visibilities) -> float:
        """In Jy per beam, under natural weights."""
        return self.noisy(data).select(between_sites(data)).map_noise


@dataclass(frozen=True, eq=False)
class Cleaned:
    """The `patches` times their `factors`, and the `spots`. Places refer to the grid's middle.

    Attributes
    ----------
    haze
        Coarse patches of the rest of the first image. Their factors follow those of `patches`.
        The haze of a pilot run on a compact source is only its prior's, and then there are none.
    significance, faint_significance
        That of the best spot, in sigmas; and of the best one that stands `apart`.
    """

    patches: Patches
    haze: Patches
    factors: Array
    spots: Spots
    errors: MapErrors = MapErrors()
    significance: float = 0.0
    faint_significance: float = 0.0

    @classmethod
    def starting(
        cls, pixels: Array, grid: Grid, resolution: float, keeps_haze: bool = False
    ) -> Cleaned:
        patches = Patches.of(pixels, grid, resolution)
        rest = pixels * np.maximum(1 - patches.profile(np.ones(len(patches))), 0)
        haze = Patches.coarse(rest * keeps_haze, grid, resolution)
        return cls(patches, haze, np.ones(len(patches) + len(haze)), Spots.none(grid))

    def matrix(self) -> sparse.csr_array:
        """From the `factors` to the flattened pixels."""
        return sparse.hstack([self.patches.matrix(), self.haze.matrix()], format="csr")

    def profiles(self) -> tuple[Array, Array]:
        """What the patches multiply each pixel of the first image by, and what the haze does."""
        of_patches, of_haze = np.split(self.factors, [len(self.patches)])
        rest = 1 - self.patches.profile(np.ones(len(self.patches)))
        return self.patches.profile(of_patches), rest * self.haze.profile(of_haze)

    @property
    def flux(self) -> float:
        return float((self.matrix() @ self.factors).sum() + self.spots.flux.sum())

    def scaled(self, factor: float) -> Cleaned:
        spots = replace(self.spots, flux=factor * self.spots.flux)
        return replace(self, factors=factor * self.factors, spots=spots)

    def adds_to(self, data: Visibilities, fraction: float) -> bool:
        """Whether it sees more than an image that allows that `fraction` of non-closing noise."""
        errors = self.errors
        lasting = np.hypot(errors.baseline_amplitude, errors.baseline_phase)
        own = replace(errors, fraction=np.hypot(errors.fraction, lasting)).map_noise(data)
        is_deeper = own < MapErrors(fraction=fraction).map_noise(data) / 2
        return bool(is_deeper or self.significance > _NEW_WINDOW or self.has_faint_feature)

    @property
    def has_faint_feature(self) -> bool:
        return self.faint_significance > _DOWNSTREAM

    def apart(self, resolution: float) -> Spots:
        """Those that stand clear of the bright part."""
        return self.spots.take(self.is_apart(self.spots, resolution))

    def is_apart(self, spots: Spots, resolution: float) -> Array:
        gaps = np.linalg.norm(spots.places[:, None] - self.patches.places, axis=2).min(axis=1)
        return gaps > _CLEAR * resolution

    def render(self, margin: int = 0) -> Array:
        """In Jy per pixel, with so many more pixels on every side."""
        pixels = (self.matrix() @ self.factors).reshape(self.spots.grid.npix, -1)
        return np.pad(pixels, margin) + self.spots.render(margin)


def clean(data: Visibilities, prior: GainPrior, start: Cleaned) -> CleanFit:
    """`data` have their thermal sigmas."""
    fit = CleanFit(data, prior, start)
    farthest = FARTHEST * data.resolution
    reach = min(max(_NEAR_REACH * data.resolution, 2 * start.spots.reach), farthest)
    fit.improve(Spots.none(start.spots.grid))
    for _ in range(_MOST_ROUNDS):
        before = fit.result
        fit.improve(fit.candidates(reach))
        after = fit.result
        added = len(after.spots) - len(before.spots)
        change = np.log(after.errors.map_noise(data) / before.errors.map_noise(data))
        if abs(change) < _SETTLED and added <= len(after.spots) // 50:
            if reach == farthest:
                break
            reach = farthest
    return fit


class _Kind(IntEnum):
    """Of the unknowns, in their order. Baselines within a site also see extended flux."""

    BASELINE_AMPLITUDE = 0
    BASELINE_PHASE = 1
    EXTENDED = 2
    PATCH = 3
    HAZE = 4
    SPOT = 5


def _is_factor(kinds: Array) -> Array:
    return (kinds == _Kind.PATCH) | (kinds == _Kind.HAZE)


class CleanFit:
    """The fit of faint emission and of the errors that it competes with.

    Attributes
    ----------
    result, calibration
        The image so far; and the data, self-calibrated on it and on the baselines' errors.
    """

    def __init__(self, data: Visibilities, prior: GainPrior, start: Cleaned) -> None:
        self.result = start
        self._data = data
        self._on_baseline = baseline_masks(data)
        count = len(self._on_baseline)
        self._fixed_waves = np.vstack(
            [~between_sites(data), start.patches.visibilities(data), start.haze.visibilities(data)]
        )
        self._fixed_kinds = np.repeat(
            list(_Kind), [count, count, 1, len(start.patches), len(start.haze), 0]
        )
        self._values = np.r_[np.zeros(2 * count + 1), start.factors, start.spots.flux]
        widths = station_widths(prior, data)
        variance = widths["amp"] ** 2 + widths["amp_offset"] ** 2
        self._trust = between_sites(data) / (variance[data.first] + variance[data.second])
        noisy, model = start.errors.noisy(data), self._model()[0]
        gains = Gains.first(noisy, GainModel.of(prior, data), model)
        self.calibration = SelfCalibration(noisy, model, gains)

    def candidates(self, reach: float) -> Spots:
        """On the peaks of the residual maps, and on the bright pixels."""
        data = self._data
        spots = self._on_bright_pixels()
        for size in np.multiply(_SIZES, data.resolution):
            if size > widest_fringe(data) / 4:  # no baseline sees it
                break
            taper = np.exp(-2 * (np.pi * size * MICROARCSECOND * data.uv_distance) ** 2)
            weighted = self.calibration.weighted_residual * taper * between_sites(data)
            dirty = DirtyMap.of(data, weighted, max(_MAP_STEP * data.resolution, size), reach)
            rms = dirty.robust_rms
            peaks, places = dirty.peaks(_CANDIDATES, rms)
            found = Spots.at(spots.grid, places, size)
            # Real errors are not normal, so a new window must pass two further tests.
            thresholds = self._thresholds(found, self.result.spots)
            stands_out = peaks / rms > thresholds - _MAP_ALLOWANCE
            agreed = self._baselines_agree(found) > np.minimum(thresholds, _NEW_WINDOW) - _LOOSER
            spots = spots.joined(found.take((thresholds == _IN_WINDOW) | (stands_out & agreed)))
        if not len(self.result.haze) or self.result.errors.patches == _WIDEST_PATCHES:
            return spots
        # A posterior whose patches can fit has the shape of its bright part already, and a spot
        # would only speckle it. They cannot fit a core that is sharper than the chains could see.
        patches = self.result.patches
        brighter = patches.places[patches.brightness > _TRUSTED]
        gaps = np.linalg.norm(spots.places[:, None] - brighter, axis=2).min(axis=1)
        return spots.take(gaps + spots.size > _CLEAR * data.resolution)

    def _on_bright_pixels(self) -> Spots:
        """The patches take up most of any error there, so the residual map would not show it."""
        grid = self.result.spots.grid
        pixels = self.result.render()
        brightest = np.argsort(-pixels, axis=None, kind="stable")[:_CANDIDATES]
        places = np.column_stack(np.unravel_index(brightest, pixels.shape))
        return Spots.at(grid, ((grid.npix - 1) / 2 - places) * grid.step, 0.0)

    def _baselines_agree(self, spots: Spots) -> Array:
        """The significance of each spot's flux in the residuals, by its scatter among baselines.

        Stations of one site count as one. A few baselines with most of the weight can agree by
        chance, which Student's t allows for.
        """
        data = self._data
        sites = np.sort(site_labels(data)[np.array([data.first, data.second])], axis=0)
        rows = np.arange(len(data))
        by_baseline = sparse.csr_array((np.ones(len(data)), (label_rows(*sites), rows)))
        waves = spots.visibilities(data) * between_sites(data)
        pull = by_baseline @ (waves.conj() * self.calibration.weighted_residual).real.T
        weight = by_baseline @ (np.abs(waves) ** 2 * self.calibration.natural_weight).T
        flux = pull.sum(axis=0) / weight.sum(axis=0)
        ratio = pull.sum(axis=0) / np.linalg.norm(pull - flux * weight, axis=0)
        baselines = weight.sum(axis=0) ** 2 / np.sum(weight**2, axis=0)
        return -ndtri(stdtr(np.maximum(baselines - 1, 1), -ratio))

    def improve(self, candidates: Spots) -> None:
        """Take those `candidates` that are significant, and fit everything again."""
        spots = self.result.spots.joined(candidates)
        kinds = np.r_[self._fixed_kinds, np.full(len(spots), _Kind.SPOT)]
        values = np.r_[self._values, candidates.flux]
        lowest = np.where(kinds < _Kind.EXTENDED, -1.0, 0.0)
        equations = self._equations(spots, kinds, values)

        new = np.arange(len(self._values), len(values))
        of_new = equations.given(np.flatnonzero(values > lowest), new)
        thresholds = self._thresholds(candidates, self.result.spots)
        used = np.r_[np.arange(len(self._values)), new[of_new.forward_selection(thresholds)]]
        for _ in range(2):
            values = np.zeros(len(kinds))
            values[used] = equations.take(used).solve_above(lowest[used])
            free = used[values[used] > lowest[used]]
            covariance = equations.take(free).covariance()
            is_spot = kinds[free] == _Kind.SPOT
            of_spots = values[free][is_spot], covariance[np.ix_(is_spot, is_spot)]
            kept = spots.take(free[is_spot] - len(self._fixed_kinds))
            needed = self._thresholds(kept, kept)
            needed[needed == _IN_WINDOW] = _KEPT
            if not len(weak := backward_elimination(*of_spots, needed)):
                break
            used = np.setdiff1d(used, free[is_spot][weak])

        spots = replace(spots, flux=values[kinds == _Kind.SPOT])
        factors = values[_is_factor(kinds)]
        self.result = replace(self.result, factors=factors, spots=spots.take(spots.flux > 0))
        self._values = values[(kinds != _Kind.SPOT) | (values > 0)]
        self._self_calibrate()
        errors = self._errors(kinds[free], values[free], np.diag(covariance))
        sigmas = (values[free] / np.sqrt(np.diag(covariance)))[is_spot]
        of_apart = sigmas[self.result.is_apart(kept, self._data.resolution)]
        self.result = replace(
            self.result,
            errors=errors,
            significance=sigmas.max(initial=0),
            faint_significance=of_apart.max(initial=0),
        )
        self._self_calibrate()

    @property
    def baseline_errors(self) -> Array:
        """The complex log of the lasting error of each row's baseline."""
        return np.log(self._model()[1])

    def changes(self, added: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draws of how the patches' factors and the spots' fluxes change, from their posterior.

        Each is for a sky to which one row of these visibilities was `added`.
        """
        own = self.result.spots
        # A spot's size was only chosen, so part of its flux may belong to one twice as wide.
        wider = np.maximum(2 * own.size, _SIZES[1] * self._data.resolution)
        spots = own.joined(replace(own, size=wider))
        kinds = np.r_[self._fixed_kinds, np.full(len(spots), _Kind.SPOT)]
        values = np.r_[self._values, np.zeros(len(own))]
        equations = self._equations(spots, kinds, values)
        of_wider = np.arange(len(self._values), len(values))
        equations.matrix[of_wider, of_wider] += own.flux**-2

        free = np.r_[np.flatnonzero((kinds < _Kind.EXTENDED) | (values > 0)), of_wider]
        equations = equations.take(free)
        calibration = self.calibration
        of_added = calibration.columns(added * self._model()[1])
        of_free = calibration.columns(self._slopes(self._waves(spots))[free])
        pulls = calibration.products(of_added, of_free)
        changes = np.zeros((len(added), len(kinds)))
        changes[:, free] = equations.scatter(len(added), rng) - pulls @ equations.covariance()
        of_spots = np.split(changes[:, kinds == _Kind.SPOT], 2, axis=1)
        return changes[:, _is_factor(kinds)], np.add(*of_spots)

    def _model(self) -> tuple[Array, Array]:
        """The sky's visibilities, and the factor of each row's baseline."""
        count = len(self._on_baseline)
        amplitudes, phases, fixed, _ = np.split(
            self._values, [count, 2 * count, len(self._fixed_kinds)]
        )
        spots = self.result.spots
        sky = fixed @ self._fixed_waves + spots.flux @ spots.visibilities(self._data)
        return sky, np.exp((amplitudes + 1j * phases) @ self._on_baseline)

    def _self_calibrate(self) -> None:
        sky, lasting = self._model()
        data = self.result.errors.noisy(self._data)
        self.calibration = SelfCalibration(data, lasting * sky, self.calibration.gains)

    def _prior_precisions(self, kinds: Array) -> Array:
        errors = self.result.errors
        of_baselines = errors.baseline_amplitude, errors.baseline_phase
        widths = *of_baselines, np.inf, errors.patches, _WIDEST_PATCHES, np.inf
        return np.array(widths)[kinds] ** -2

    def _slopes(self, waves: Array) -> Array:
        """Of the model, by each unknown. The `waves` are the visibilities of the sky's."""
        sky, lasting = self._model()
        by_baseline = baseline_slopes(self._on_baseline, sky)
        return np.vstack([by_baseline, waves]) * lasting

    def _waves(self, spots: Spots) -> Array:
        return np.vstack([self._fixed_waves, spots.visibilities(self._data)])

    def _equations(self, spots: Spots, kinds: Array, values: Array) -> NormalEquations:
        """Of all unknowns, linearised about their present `values`."""
        sky = self._model()[0]
        waves = self._waves(spots)
        matrix, right = self.calibration.equations(self._slopes(waves))
        right += matrix @ values
        precision = self._prior_precisions(kinds)
        matrix += np.diag(precision)
        right += precision * _is_factor(kinds)

        # Hold the flux scale where the trusted stations' gains are 1 on average.
        weight = self._trust * np.abs(sky) ** 2
        wanted = np.exp(np.average(self.calibration.gains.of_rows.real, weights=weight))
        scale = np.zeros(len(kinds))
        scale[kinds >= _Kind.EXTENDED] = (waves @ (self._trust * sky.conj())).real / weight.sum()
        matrix += np.outer(scale, scale) / _SCALE_WIDTH**2
        return NormalEquations(matrix, right + scale * wanted / _SCALE_WIDTH**2)

    def _errors(self, kinds: Array, values: Array, variances: Array) -> MapErrors:
        """By MacKay's rule: squares, over the number of unknowns that the data have determined."""
        old = self.result.errors
        determined = 1 - self._prior_precisions(kinds) * variances
        squares = (values - _is_factor(kinds)) ** 2

        def rms(kind: _Kind, before: float) -> float:
            own = kinds == kind
            return float(np.sqrt((squares[own].sum() + before**2) / (determined[own].sum() + 1)))

        calibration = self.calibration
        dof = np.maximum(2 - calibration.leverage, 0)
        dof *= max(1 - determined.sum() / dof.sum(), 0.1)
        variance = calibration.data.sigma**2
        left = np.abs(calibration.weighted_residual) ** 2 / calibration.natural_weight * variance
        parts = np.c_[self._data.sigma**2, strong_power(self._data, self._model()[0])]
        scale, fraction = np.sqrt(variance_components(parts, 1.0, variance, left, dof)).tolist()
        return MapErrors(
            weight_scale=min(scale, _LARGEST_WEIGHT_SCALE),
            fraction=fraction,
            patches=min(rms(_Kind.PATCH, old.patches), _WIDEST_PATCHES),
            baseline_amplitude=min(rms(_Kind.BASELINE_AMPLITUDE, old.baseline_amplitude), _LASTING),
            baseline_phase=min(rms(_Kind.BASELINE_PHASE, old.baseline_phase), _LASTING),
        )

    def _thresholds(self, spots: Spots, known: Spots) -> Array:
        """The significance that each spot needs, by its gap to the patches and `known` spots."""
        patches = self.result.patches
        places = np.vstack([known.places, patches.places])
        sizes = np.r_[known.size, np.zeros(len(patches))]
        gaps = np.linalg.norm(spots.places[:, None] - places, axis=2) - sizes - spots.size[:, None]
        if spots is known:
            np.fill_diagonal(gaps, np.inf)
        gap = gaps.min(axis=1) / self._data.resolution
        # The beams within a gap grow as its square, and the highest of n normals as √(2 ln n).
        far = np.sqrt(_NEW_WINDOW**2 + 4 * np.log(np.maximum(gap / _NEARBY, 1)))
        far[self._is_downstream(spots, known)] = _DOWNSTREAM
        return np.where(gap < _NEARBY, _IN_WINDOW, far)

    def _is_downstream(self, spots: Spots, known: Spots) -> Array:
        """Whether each lies where a jet from the peak through some other feature would go on."""
        patches = self.result.patches
        haze = self.result.haze
        fluxes = self.result.factors[len(patches) :] * haze.values.sum(axis=(1, 2))
        gaps = np.linalg.norm(haze.places[:, None] - haze.places, axis=2)
        around = (gaps < _NEARBY * self._data.resolution) @ fluxes
        is_seen = around > _SEEN_HAZE * self.result.errors.map_noise(self._data)
        places = np.vstack([known.places, patches.places, haze.places[is_seen]])
        peak = patches.places[patches.brightness.argmax()]
        features = (places - peak) @ [1, 1j]
        offsets = (spots.places - peak) @ [1, 1j]
        leads = np.abs(np.angle(offsets[:, None] * features.conj())) < _CONE
        leads &= np.abs(offsets[:, None]) < _NEXT_KNOT * np.abs(features)
        if spots is known:
            np.fill_diagonal(leads, False)
        return leads.any(axis=1) & (np.abs(offsets) < _LONGEST_CONE * self._data.resolution)
