"""Finding the core: the bright peak with the flattest spectrum."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ehtclosure._core.arrays import Array
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import peak_place
from ehtclosure._core.spectrum.frequency import Frequency, Window, round_beam

_FAINTEST_CORE = 0.1  # of the brightest peak
_FLATTER = 0.4  # in the index; a rough registration errs by less
# In resolutions. A sharp image has the prior's detail, and a blurred one blends the core with the
# jet. Neither is the right one, so each draw takes its own width from this range.
_SHARPNESS = 0.25, 0.75
_SEARCHED = 2.0  # resolutions about the place where a core is expected


def flattest_peak(low: Frequency, high: Frequency, window: Window, shift: Array) -> Array:
    """In the frame of `high`. A place there lies at that place plus `shift` in that of `low`."""
    beam = round_beam(max(low.resolution, high.resolution))
    upper = high.restored(high.mean, beam, window)
    lower = low.restored(low.mean, beam, window.moved(shift))
    is_peak = _is_peak(upper)
    ratio = upper[is_peak] / np.maximum(lower[is_peak], low.noise_in(beam))
    index = np.log(ratio) / np.log(high.hertz / low.hertz)
    index[upper[is_peak].argmax()] += _FLATTER
    return window.places[is_peak][index.argmax()]


def peak_near(frequency: Frequency, place: Array, reach: float) -> Array | None:
    """The peak of the mean that is brightest, when weighted by a Gaussian of σ `reach`."""
    beam = round_beam(np.mean(_SHARPNESS) * frequency.resolution)
    fov = 2 * _SEARCHED * reach
    window = Window(Grid(fov, int(8 * fov / beam.major)), place)
    pixels = frequency.restored(frequency.mean, beam, window)
    is_peak = _is_peak(pixels) & (pixels > frequency.noise)
    if not is_peak.any():
        return None
    places = window.places[is_peak]
    weights = np.exp(-np.sum((places - place) ** 2, axis=1) / reach**2 / 2)
    return places[np.argmax(weights * pixels[is_peak])]


def peak_draws(frequency: Frequency, place: Array, rng: np.random.Generator) -> Array:
    """The place in each draw of the peak that the mean has here."""
    window = Window(Grid(1.2 * frequency.resolution, 25), place)
    widths = frequency.resolution * rng.uniform(*_SHARPNESS, len(frequency))
    images = (
        frequency.restored(pixels, round_beam(width), window)
        for pixels, width in zip(frequency.shapes(), widths, strict=True)
    )
    return np.array([window.place_of(peak_place(each)) for each in images])


def _is_peak(pixels: Array) -> Array:
    """The edge holds none, since it may only be the foot of one."""
    is_top = pixels == ndimage.maximum_filter(pixels, 3, mode="constant", cval=np.inf)
    return is_top & (pixels > _FAINTEST_CORE * pixels.max(where=is_top, initial=0))
