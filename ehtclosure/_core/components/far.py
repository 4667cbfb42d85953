"""Components so far out that averages smear them, such as the second image of a lens.

Such a component beats against the rest, so the amplitudes ripple within each average. No station
phase changes that ripple. It does not tell a place from its mirror, so both are proposed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.components.refine import Fit
from ehtclosure._core.components.sky import ComponentSky, Coverage
from ehtclosure._core.data.band import Band
from ehtclosure._core.data.visibilities import Visibilities, phase_ramp
from ehtclosure._core.fourier.wide_search import highest_peak

_TURNS = 300.0  # across a part of the band, per unit of its fractional width; the maps need so many
_SUSPICIOUS = 2.0  # times the thermal variance; the sidelobes of so strong a ripple outdo the noise
_MOST_ROWS = 150_000  # of all parts together, which bounds the time


def far_places(fit: Fit, bands: Sequence[Band], beyond: float) -> list[Array]:
    """The places where the residuals peak, if that is `beyond` so many µas.

    The `bands` are the fit's data before they were averaged.
    """
    sky = fit.sky
    rows = _in_parts(bands)
    data = Visibilities.stacked([fit.setup.data, rows])
    centre = sky.brightest.place
    ripple, excess = _ripple(rows, sky)
    pull = np.r_[fit.likelihood.pull(sky), ripple] * phase_ramp(data, -centre)
    peak = highest_peak(data, pull, beyond, thorough=excess > _SUSPICIOUS)
    return [] if peak is None else [centre + side * peak for side in (1, -1)]


def _in_parts(bands: Sequence[Band]) -> Visibilities:
    """With each band cut so finely in frequency that the search is not smeared."""
    most = max(_MOST_ROWS // sum(len(band.data) for band in bands), 1)
    parts = []
    for band in bands:
        width = np.nan_to_num(band.target.bandwidth) / band.target.frequency
        parts += band.in_frequency(int(np.clip(np.ceil(_TURNS * width), 1, most)))
    return Visibilities.join_bands([part.data for part in parts])


def _ripple(data: Visibilities, sky: ComponentSky) -> tuple[Array, float]:
    """How each amplitude departs from the sky's in that scan, over its variance.

    With it comes that variance over the thermal one.
    """
    model = replace(sky, coverage=Coverage.of(data)).visibilities
    amplitude = np.abs(model)
    weight = data.sigma**-2
    cell = label_rows(data.band, data.scan, data.first, data.second)
    fitted = np.bincount(cell, weight * amplitude * np.abs(data.vis))
    gain = fitted / np.maximum(np.bincount(cell, weight * amplitude**2), 1e-300)
    left = np.abs(data.vis) - gain[cell] * amplitude
    # Gains flicker too, by more than the noise where a baseline is strong.
    scale = max(float(np.mean(weight * left**2)), 1)
    return weight / scale * left * np.exp(1j * np.angle(model)), scale
