"""Whether posteriors can make a spectrum, and what is doubtful in one."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ehtclosure._core.data.band import Target, calendar_date
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.spectrum.core_shift import CoreShift
from ehtclosure._core.spectrum.registration import INDEX_SCATTERS
from ehtclosure._core.units import angle_text
from ehtclosure._errors import InputError
from ehtclosure._io.load import are_apart
from ehtclosure._results.migration import warning_kinds
from ehtclosure._workflows.sample.summary import PosteriorContents

# Within this ratio the errors of two flux scales alone move an index by over 3.
_SAME_FREQUENCY = 1.02
# Beyond this ratio, most of what the finer image shows lies under the other's mask.
_MOST_RESOLUTION_RATIO = 6.0
_MOTION = 1000 / 365  # µas a day, which is usual for a knot
_TOLERATED_MOTION = 0.05  # of the coarsest resolution
_TOLERATED_DAYS = 1, 30  # a track may pass midnight; and a core's flux changes within a month
_UNREGISTERED = 0.25  # of the prior's variance


class Described(NamedTuple):
    """What is known of an input before it is sampled."""

    target: Target
    resolution: float


def gigahertz(target: Target) -> str:
    return f"{target.frequency / 1e9:.4g} GHz"


def require_comparable(inputs: Sequence[Described]) -> None:
    neighbours = list(itertools.pairwise(sorted(inputs, key=lambda each: each.target.frequency)))
    for low, high in neighbours:
        if are_apart(low.target, high.target):
            raise InputError(
                f"the inputs are of different sources: {low.target.source!r} and "
                f"{high.target.source!r} lie apart on the sky"
            )
    for low, high in neighbours:
        both = f"{gigahertz(low.target)} and {gigahertz(high.target)}"
        if high.target.frequency < _SAME_FREQUENCY * low.target.frequency:
            raise InputError(
                f"two inputs have the same frequency, {both}; sample their data together"
            )
        finer, coarser = sorted((low.resolution, high.resolution))
        if coarser > _MOST_RESOLUTION_RATIO * finer:
            raise InputError(
                f"the resolutions at {both}, {angle_text(low.resolution)} and "
                f"{angle_text(high.resolution)}, are too far apart to compare; add a frequency "
                "between them"
            )


def doubts_of_inputs(posteriors: Sequence[PosteriorContents], beam: Beam) -> Iterator[str]:
    coarsest = max(each.resolution for each in posteriors)
    days = [each.target.mjd for each in posteriors]
    if np.ptp(days) > np.clip(_TOLERATED_MOTION * coarsest / _MOTION, *_TOLERATED_DAYS):
        yield (
            f"the dates run from {calendar_date(min(days))} to {calendar_date(max(days))}, "
            f"{np.ptp(days):.0f} days in which knots move and fade; the errors leave that out"
        )
    if beam.minor < coarsest / 2:
        yield (
            f"the beam is finer than half the coarsest resolution, {angle_text(coarsest)}, so the "
            "index shows the prior's detail"
        )
    for each in posteriors:
        name = f"the posterior at {gigahertz(each.target)}"
        summary = each.summary
        if not summary["converged"]:
            yield f"{name} has not converged, so the errors may be too small"
        if len(summary["modes"]) > 1:
            yield f"{name} has {len(summary['modes'])} modes, and only the likeliest is used"
        for text, kind in zip(summary["warnings"], warning_kinds(summary), strict=False):
            if kind not in ("convergence", "modes"):  # those are said above
                yield f"{name} warns: {text}"
        if summary["settings"].get("method") == "closure":
            yield f"{name} is of closures, which hold no flux scale; all indices may be offset"


def doubts_of_shift(posteriors: Sequence[PosteriorContents], shift: CoreShift) -> Iterator[str]:
    """The `posteriors` are in the order of their frequencies."""
    names = [gigahertz(each.target) for each in posteriors]
    for (low, high), found in zip(itertools.pairwise(names), shift.registrations, strict=True):
        if found.left_to_prior > _UNREGISTERED:
            yield (
                f"there is no optically thin feature to register {low} and {high} on, so their "
                "core shift and its error are mostly the prior's"
            )
        if found.index_scatter == max(INDEX_SCATTERS):
            yield (
                f"the jets at {low} and {high} do not match at any shift, so their registration "
                "may be wrong"
            )
    for name, has_peak in zip(names, shift.has_peak, strict=True):
        if not has_peak:
            yield f"at {name} no peak lies where the core should be; see --core"
