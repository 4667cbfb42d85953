"""Finding the core: the bright peak with the flattest spectrum."""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.peaks import maxima, peak_place
from ehtclosure._core.sky.beam import round_beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.spectrum.frequency import Frequency

_FAINTEST_CORE = 0.1  # of the brightest peak
_FLATTER = 0.4  # in the index; a rough registration errs by less
# In resolutions. A sharp image has the prior's detail, and a blurred one blends the core with the
# jet. Neither is the right one, so each draw takes its own width from this range.
_SHARPNESS = 0.25, 0.75
_SEARCHED = 2.0  # resolutions about the place where a core is expected


def flattest_peak(low: Frequency, high: Frequency, grid: Grid, shift: Array) -> Array:
    """In the frame of `high`. A place there lies at that place plus `shift` in that of `low`."""
    beam = round_beam(max(low.resolution, high.resolution))
    upper = high.restored(high.mean, beam, grid)
    lower = low.restored(low.mean, beam, grid.moved(shift))
    peaks = _bright_peaks(upper)
    ratio = upper[peaks] / np.maximum(lower[peaks], low.noise_in(beam))
    index = np.log(ratio) / np.log(high.hertz / low.hertz)
    index[upper[peaks].argmax()] += _FLATTER
    return grid.places[peaks][index.argmax()]


def peak_near(frequency: Frequency, place: Array, reach: float) -> Array | None:
    """The peak of the mean that is brightest, when weighted by a Gaussian of σ `reach`."""
    beam = round_beam(np.mean(_SHARPNESS) * frequency.resolution)
    fov = 2 * _SEARCHED * reach
    grid = Grid(fov, int(8 * fov / beam.major)).moved(place)
    pixels = frequency.restored(frequency.mean, beam, grid)
    peaks = _bright_peaks(pixels, frequency.noise)
    if not len(peaks[0]):
        return None
    places = grid.places[peaks]
    weights = np.exp(-np.sum((places - place) ** 2, axis=1) / reach**2 / 2)
    return places[np.argmax(weights * pixels[peaks])]


def peak_draws(frequency: Frequency, place: Array, rng: np.random.Generator) -> Array:
    """The place in each draw of the peak that the mean has here."""
    grid = Grid(1.2 * frequency.resolution, 25).moved(place)
    widths = frequency.resolution * rng.uniform(*_SHARPNESS, len(frequency))
    images = (
        frequency.restored(pixels, round_beam(width), grid)
        for pixels, width in zip(frequency.shapes(), widths, strict=True)
    )
    return np.array([grid.place_of(peak_place(each)) for each in images])


def _bright_peaks(pixels: Array, least: float = 0.0) -> tuple[Array, Array]:
    rows, columns = maxima(pixels, least=least)
    heights = pixels[rows, columns]
    is_bright = heights > _FAINTEST_CORE * heights.max(initial=0)
    return rows[is_bright], columns[is_bright]
