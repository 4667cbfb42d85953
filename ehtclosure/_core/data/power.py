"""Squared amplitudes that are safe to divide by."""

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._errors import InputError

GAUSSIAN_SNR = 3.0  # below it, the errors of phases and log amplitudes are skewed
LOW_SNR_SHARE = 0.25  # of the rows; fewer weak ones are outweighed by the others
# A visibility this far below the model's largest is rounding noise around a null.
_NULL_POWER_RATIO = 1e-30
_LEAST_POWER = 1e-200


class NonFiniteModelError(InputError):
    """The model has overflowed. Optimisers and samplers catch this, and step back."""

    def __init__(self) -> None:
        super().__init__("the model visibilities contain NaN or infinite values")


def floored_power(model: Array) -> tuple[Array, Array]:
    """|V|², kept off zero, and its reciprocal, set to zero at a null to stop the gradient there."""
    magnitude = np.abs(model)
    largest = float(magnitude.max())
    if not largest < 1e150:
        raise NonFiniteModelError
    power = np.square(magnitude, out=magnitude)
    floor = max(largest**2 * _NULL_POWER_RATIO, _LEAST_POWER)
    if power.min() > floor:
        return power, 1 / power
    floored = np.maximum(power, floor)
    return floored, (power > floor) / floored


def debiased_power(power: Array) -> Array:
    """(S/N)² less the noise's share. It is not taken below 1, so that every row keeps a weight."""
    return np.maximum(power - 1, np.minimum(power, 1))
