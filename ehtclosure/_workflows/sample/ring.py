"""A ring's parameters in each draw."""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array, wrap
from ehtclosure._core.sky.draws import ImageDraws
from ehtclosure._core.sky.images import blur
from ehtclosure._core.sky.ring import BLUR, QUANTITIES, SHALLOW, Ring
from ehtclosure._results.estimate import Estimate

_ENCLOSED = 0.75  # of all directions
_FILLED = 0.9  # of the ring's brightness


def measure_ring(draws: ImageDraws, mean: Array, resolution: float) -> dict[str, Array]:
    step = draws.grid.step
    fwhm = BLUR * resolution / step
    expected = Ring.locate(blur(mean, fwhm))
    batches = (draws.take(slice(k, k + 32)).render(fwhm) for k in range(0, len(draws), 32))
    rows = [expected.measure(pixels) for batch in batches for pixels in batch]
    values = {name: np.array([row[name] for row in rows]) for name in QUANTITIES}
    diameter = values["diameter"]
    width = values["width"]
    # Our own blur widens the ring, and draws its ridge inwards by σ²/d on each side.
    values["width"] = step * np.sqrt(np.maximum(width**2 - fwhm**2, 0))
    values["diameter"] = step * np.sqrt(diameter**2 + fwhm**2 / (2 * np.log(2)))
    angle = np.radians(values["orientation"])
    typical = np.angle(np.exp(1j * angle).mean()) % (2 * np.pi)
    values["orientation"] = np.degrees(typical + wrap(angle - typical))  # in one piece across north
    return values


def ring_centre(mean: Array, resolution_in_pixels: float) -> tuple[float, float]:
    """Its row and column."""
    return Ring.locate(blur(mean, BLUR * resolution_in_pixels)).centre


def estimates(values: dict[str, Array]) -> dict[str, Estimate]:
    return {name: Estimate(each.ravel()) for name, each in values.items()}


def ring_warnings(measured: dict[str, Estimate]) -> list[str]:
    filled = np.mean(measured["central_brightness"].values > _FILLED)
    if filled > 0.05:
        return [f"the image is not clearly a ring: {filled:.0%} of the draws have no dark centre"]
    if (share := measured["enclosure"].median) < _ENCLOSED:  # such as the saddle of a double
        return [f"the image is not clearly a ring: it goes only {share:.0%} of the way round"]
    if (shallow := np.mean(measured["central_brightness"].values > SHALLOW)) > 0.25:
        return [
            f"the image is not clearly a ring: in {shallow:.0%} of the draws the centre is over "
            "half as bright as the rim, as it would be for a disk"
        ]
    return []
