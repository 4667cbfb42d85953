"""A model that was made for another phase centre or frequency than the data's."""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._errors import warn

_USUAL_FIELD = 50  # beams
_MOST_FREQUENCY_RATIO = 1.1

Position = tuple[float, float]  # RA in hours, declination in degrees


def shift_factor(
    data: Visibilities,
    centre: Position,
    phase_centre: Position,
    field: float | None = None,
    quiet: bool = False,
) -> Array:
    """What refers a model about `centre` to the data's `phase_centre`.

    An offset beyond the model's `field`, in radians, is taken for a rounded label, and ignored.
    """
    east = np.radians(15 * ((centre[0] - phase_centre[0] + 12) % 24 - 12)) * np.cos(
        np.radians(centre[1])
    )
    north = np.radians(centre[1] - phase_centre[1])
    if (distance := np.hypot(east, north)) > (field or _USUAL_FIELD / data.uv_distance.max()):
        if not quiet:
            warn(
                f"the image's position is {distance / MICROARCSECOND / 1e6:.3g}″ from the data's "
                "phase centre, too far for its field; it is taken to lie at the phase centre"
            )
        return np.ones(len(data))
    return np.exp(2j * np.pi * (data.u * east + data.v * north))


def warn_of_frequency(model: float, observed: float) -> None:
    """For a model with no spectrum."""
    if max(model / observed, observed / model) > _MOST_FREQUENCY_RATIO:
        warn(
            f"the image is for {model / 1e9:.4g} GHz and has no spectral index, but the data "
            "are at "
            f"{observed / 1e9:.4g} GHz; the gains absorb any difference in flux"
        )
