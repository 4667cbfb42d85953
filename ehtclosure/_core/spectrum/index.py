"""The spectral index α of S ∝ ν^α, in each pixel of each draw."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.spectrum.frequency import FEW_DRAWS, Frequency

# The S/N that a pixel needs at every frequency. Below it, those that pass are the ones that the
# noise has raised, and their index is biased.
MEASURED = 4.0
_PIXELS_PER_BEAM, _MOST_PIXELS = 8, 400
_MARGIN = 2.0  # beams, about what the highest frequency shows
_THIN_INDEX = -0.7  # of the diffuse emission that short baselines see


@dataclass(frozen=True, eq=False)
class IndexMaps:
    """Draws of the spectral index, in one beam and on one grid.

    Attributes
    ----------
    restored
        The lowest frequency's mean, registered, in Jy per beam.
    index, curvature
        As (draw, measured pixel). The index is the slope of a straight line through the logs. The
        curvature is β of ln S = a + α ln ν + β ln² ν; two frequencies have none.
    """

    grid: Grid
    restored: Array
    is_measured: Array
    index: Array
    curvature: Array | None

    @classmethod
    def of(
        cls, frequencies: Sequence[Frequency], shifts: Array, beam: Beam, rng: np.random.Generator
    ) -> IndexMaps:
        """In the frame of the highest frequency; `shifts` are those of `CoreShift`."""
        grid = _grid(frequencies[-1], beam)
        places = [grid.moved(shift.mean(axis=0)) for shift in shifts]
        means = [
            each.restored(each.mean, beam, place)
            for each, place in zip(frequencies, places, strict=True)
        ]
        floors = [
            np.hypot(each.noise_in(beam), _resolved_out(each, frequencies[0], means[0], grid))
            for each in frequencies
        ]
        # The error of the registration decides nothing here, so that the index's error shows it.
        stds = [
            each.stack(beam, place, FEW_DRAWS).std(axis=0)
            for each, place in zip(frequencies, places, strict=True)
        ]
        is_measured = np.all(np.array(means) > MEASURED * np.hypot(floors, stds), axis=0)

        def log_fluxes(each: Frequency, shift: Array, floor: Array) -> Array:
            images = (
                each.restored(pixels, beam, grid.moved(own))
                for pixels, own in zip(each.shapes(), shift, strict=True)
            )
            values = np.array([image[is_measured] for image in images])
            values += floor[is_measured] * rng.standard_normal(values.shape)
            # A rare draw falls to zero, and has no log.
            return np.log(np.maximum(values, floor[is_measured] / 2))

        logs = np.array([*map(log_fluxes, frequencies, shifts, floors)])
        logs += np.log([each.scale for each in frequencies])[..., None]
        hertz = np.log([each.hertz for each in frequencies])
        curvature = _leading_term(hertz, logs, 2) if len(hertz) > 2 else None
        return cls(grid, means[0], is_measured, _leading_term(hertz, logs, 1), curvature)

    def image(self, values: Array) -> Array:
        """With one value for each measured pixel, and NaN in the rest."""
        pixels = np.full(self.is_measured.shape, np.nan)
        pixels[self.is_measured] = values
        return pixels

    def jet_direction(self, core: Array) -> Array:
        """The cube root of the brightness weighs it, so that the core does not rule."""
        offsets = self.grid.places[self.is_measured] - core
        direction = np.cbrt(self.restored[self.is_measured]) @ offsets
        return direction / np.linalg.norm(direction)

    def along_jet(self, core: Array, step: float) -> tuple[Array, Array]:
        """Distances from the `core`, and the index there as (draw, distance).

        That is the mean across the jet, weighted by the brightness.
        """
        offsets = self.grid.places[self.is_measured] - core
        steps = np.rint(offsets @ self.jet_direction(core) / step)
        taken = np.unique(steps)
        weights = (steps[:, None] == taken) * self.restored[self.is_measured][:, None]
        return step * taken, self.index @ weights / weights.sum(axis=0)


def _leading_term(x: Array, values: Array, degree: int) -> Array:
    """All frequencies weigh the same. Weights that changed across a map would fake a gradient."""
    return np.tensordot(np.linalg.pinv(np.vander(x - x.mean(), degree + 1))[0], values, 1)


def _grid(highest: Frequency, beam: Beam) -> Grid:
    """No index is measured where the highest frequency shows nothing."""
    pixels = beam.restore(highest.mean, highest.grid.step)
    is_lit = pixels >= min(MEASURED * highest.noise_in(beam), pixels.max())
    places = highest.grid.places[is_lit]
    fov = float(np.ptp(places, axis=0).max() + 2 * _MARGIN * beam.major)
    npix = min(fft.next_fast_len(int(_PIXELS_PER_BEAM * fov / beam.minor)), _MOST_PIXELS)
    return Grid(fov, npix).moved((places.min(axis=0) + places.max(axis=0)) / 2)


def _resolved_out(each: Frequency, lowest: Frequency, restored: Array, grid: Grid) -> Array:
    """What the lowest frequency shows on scales that are too wide for `each` to see."""
    if each is lowest:
        return np.zeros(restored.shape)
    width = int(np.clip(each.largest_scale / grid.step, 1, len(restored)))
    wide = ndimage.grey_opening(restored, width, mode="constant")
    return wide * (each.hertz / lowest.hertz) ** _THIN_INDEX
