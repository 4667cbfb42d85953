"""What the gains of all stations share: a loss of signal, and an error of the flux scale.

The data cannot tell a factor that all stations share from the source's flux. So chains take the
gains to be centred on 1, and each of their draws then gets such a factor from its prior.

Pointing, focus and decorrelation only lower a gain. They also make it vary, and a loss that varies
has a mean of about its own standard deviation. Calibration scatters both ways. The skewness of the
gains gives the odds between the two, which are even at first.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ehtclosure._core.arrays import Array, mean_per_label

SCALE_ERROR = 0.05  # the usual quoted accuracy of a VLBI flux scale
_CALIBRATION = 0.05  # of a gain's drift, which system temperatures and gain curves leave both ways
# A loss's mean over its standard deviation. That is 1 if it is exponential, as from pointing
# errors, and 1.3 if it is half-normal. The drift of a short track comes out a little low.
_MEAN_OVER_SCATTER = 0.8, 1.8
# A half-normal loss has −1, but about its own mean over a few time scales it shows only this.
_LOSS_SKEWNESS = -0.55
_SKEWNESS_ERROR = 0.17  # among simulated tracks of 6 to 10 hours


@dataclass(frozen=True)
class FluxScale:
    """The error of the flux scale that all stations share.

    Attributes
    ----------
    error
        Of the log of the flux scale.
    losses
        The range of a station's mean loss, in its log amplitude.
    probability
        That there is any such loss.
    """

    error: float = 0.0
    losses: tuple[float, float] = 0.0, 0.0
    probability: float = 1.0

    @classmethod
    def given(cls, error: float, loss: float) -> FluxScale:
        """Each station loses this share of its amplitude."""
        log = -float(np.log1p(-loss))
        return cls(error, (log, log))

    @classmethod
    def estimated(cls, error: float, drift: float, log_gains: Array, station: Array) -> FluxScale:
        """From a typical station's `drift`, and log amplitudes with the `station` of each."""
        one_sided = np.sqrt(max(drift**2 - _CALIBRATION**2, 0))
        expected = _LOSS_SKEWNESS * (one_sided / drift) ** 3
        variance = max(_SKEWNESS_ERROR**2, 6 / len(log_gains))
        evidence = expected * (_skewness(log_gains, station) - expected / 2) / variance
        least, most = (float(each * one_sided) for each in _MEAN_OVER_SCATTER)
        return cls(error, (least, most), float(expit(evidence)))

    @property
    def mean_loss(self) -> float:
        """As a share of a station's amplitude."""
        return -float(np.expm1(-self.probability * np.mean(self.losses)))

    def factors(self, shape: int | tuple[int, ...], rng: np.random.Generator) -> Array:
        """Draws of what the flux is multiplied by. Each gain is divided by its square root."""
        loss = rng.uniform(*self.losses, shape) * (rng.random(shape) < self.probability)
        return np.exp(2 * loss + self.error * rng.standard_normal(shape))


def _skewness(values: Array, station: Array) -> float:
    """About each station's mean and in its own scatter, so that one bad station does not rule."""
    station = np.unique(station, return_inverse=True)[1]
    offsets = values - mean_per_label(station, values)[station]
    scatter = np.sqrt(mean_per_label(station, offsets**2))[station]
    return float(np.mean((offsets / np.maximum(scatter, 1e-12)) ** 3))
