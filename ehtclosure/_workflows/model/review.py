"""Checks of an image against its data, for the quick image and the posterior alike.

Each finding is said once. The likeliest cause of a poor fit is said within that warning.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.sites import typical_resolution
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.fourier.dirty_map import DirtyMap
from ehtclosure._core.gains.estimate import MOST_TYPICAL_WIDTH
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE, GainGraph
from ehtclosure._core.gains.non_closing import NonClosing, worst_baselines
from ehtclosure._core.sky.images import blur, edge_brightness, leaves_the_field
from ehtclosure._core.units import angle_text
from ehtclosure._workflows.data.checks import distant_dates, distant_frequencies, varying_source
from ehtclosure._workflows.data.observed import Observed

POOR_FIT = 1.6  # χ²/dof; an estimated noise leaves it near 1 unless much is wrong
LEFT_OVER = 6.0  # times the map's rms; the highest of 10⁵ beams of noise is under 5

# Resolution elements for each closure quantity. Real tracks stay under 0.35, and the one or two
# scans that give a wrong image are over 1.5.
_MOST_ELEMENTS = 0.7
_NOTABLE_OUTSIDE = 0.001  # of the flux; the wings of what lies inside hold less


@dataclass(frozen=True, eq=False)
class Review:
    """The checks of an image against its data.

    Attributes
    ----------
    observed
        With the thermal sigmas.
    pixels, step
        The part of the image that was fitted, and its pixel in µas.
    model
        The image's visibilities.
    bright_edge
        The share of the peak that the edge may reach.
    spills
        Whether a jet ran into the edge of the widest field that was searched.
    may_vary
        Whether the model varies within the track.
    left_outside
        The Jy that were found outside the field. ``None`` means that no search was made there.
    pixel_blur
        The log of the most by which a pixel dims a point, if the `model` is made of pixels.
    """

    observed: Observed
    pixels: Array
    step: float
    model: Array
    bright_edge: float
    spills: bool
    may_vary: bool = False
    left_outside: float | None = None
    pixel_blur: float = 0.0

    @cached_property
    def non_closing(self) -> NonClosing:
        return NonClosing(self.observed.data, self.model)

    @cached_property
    def varying(self) -> str | None:
        return None if self.may_vary else varying_source(self.observed.data)

    def findings(
        self, poor_fit: str | None, fallback: str, gain_error: float = 0.0
    ) -> tuple[list[str], list[str]]:
        """Warnings and notes.

        Parameters
        ----------
        poor_fit
            Words for a poor fit, if there is one.
        fallback
            Its likeliest cause, if no check finds one.
        gain_error
            The typical station's, unless the user gave the widths.
        """
        bands = self.observed.bands
        mixed = distant_frequencies(bands) or distant_dates(bands)
        varying = None if mixed else self.varying
        # If no one image could fit, no station or baseline is to blame.
        blameless = bool(mixed or varying)
        baselines: list[str] = []
        notes: list[str] = []
        if not blameless:
            baselines, notes = self.non_closing.of_baselines(self.pixel_blur)
            notes += self.non_closing.of_stations()
        cut_off = None if mixed else self._cut_off()
        averaging = self.observed.averaging_warnings
        warnings = [text for text in (varying, *baselines, cut_off, *averaging) if text]
        if poor_fit and mixed:
            warnings.insert(0, f"{poor_fit}: these data do not belong in one image")
        elif poor_fit:
            causes = warnings or notes or [f"{fallback}; {self._worst_baselines()}"]
            warnings.insert(0, f"{poor_fit}: {causes.pop(0)}")
        if gain_error > MOST_TYPICAL_WIDTH and not (blameless or self.observed.warnings):
            warnings.append(
                f"the image implies gain errors of {gain_error:.0%} at a typical station: either "
                "the amplitudes are not calibrated, and neither is the flux, or the image is wrong"
            )
        return warnings, notes

    def too_few_data(self) -> str | None:
        """A regulariser then picks one of many images that fit. A posterior shows their spread."""
        data = self.observed.data
        resolution = typical_resolution(data) / self.step
        area = self.pixels.size
        if self.left_outside is not None:  # the search has shown the rest of the field to be empty
            smooth = blur(self.pixels, resolution)
            area = int(np.sum(smooth > _NOTABLE_OUTSIDE * smooth.max()))
        elements = area / resolution**2
        if elements <= _MOST_ELEMENTS * (closures := _independent_closures(data)):
            return None
        return (
            f"the data are too few to decide the image: {closures} closure quantities for a field "
            f"of {elements:.0f} resolution elements; narrow --fov, or use ehtclosure sample"
        )

    def _cut_off(self) -> str | None:
        resolution = self.observed.resolution / self.step
        if self.left_outside is not None:
            if self.left_outside < _NOTABLE_OUTSIDE * self.pixels.sum():
                return None
            return f"{1e3 * self.left_outside:.3g} mJy lie outside the field; widen --fov"
        if edge_brightness(self.pixels, resolution) > self.bright_edge:
            return "the image is bright at its edge; widen --fov"
        if self.spills or leaves_the_field(self.pixels, resolution):
            return "a jet runs into the edge of the field, which cuts it short; widen --fov"
        return None

    def _worst_baselines(self) -> str:
        worst = worst_baselines(self.observed.data, self.model).items()
        return "the worst baselines are " + ", ".join(f"{k} ({size:.0%} off)" for k, size in worst)


def left_in_map(data: Visibilities, weighted: Array, reach: float, origin: str) -> str | None:
    """Words for a peak in the map of these residuals, within `reach` µas of its `origin`."""
    dirty = DirtyMap.of(data, weighted, data.resolution / 3, reach)
    heights, places = dirty.peaks(1, LEFT_OVER * dirty.robust_rms)
    if not len(heights):
        return None
    north, east = places[0]
    return (
        f"the residual map still holds something, at {heights[0] / dirty.robust_rms:.0f} times its "
        f"rms, {angle_text(np.hypot(north, east))} from {origin} at "
        f"{np.degrees(np.arctan2(east, north)):.0f}°"
    )


def _independent_closures(data: Visibilities) -> int:
    """Bands see nearly the same (u, v) at one time, so they count once."""
    minute = np.round(data.time * 60)
    cell = label_rows(minute, data.piece, data.first, data.second)
    rows = np.unique(cell, return_index=True)[1]
    graph = GainGraph(data.select(rows), label_rows(minute[rows], data.piece[rows]))
    return graph.closure_dof(PHASE) + graph.closure_dof(AMPLITUDE)
