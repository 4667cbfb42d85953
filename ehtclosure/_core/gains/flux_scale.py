"""What the gains of all stations share: a loss of signal, and an error of the flux scale.

The data cannot tell a factor that all stations share from the source's flux. So chains take the
gains to be centred on 1, and each of their draws then gets such a factor from its prior.

Pointing, focus and decorrelation only lower a gain. They also make it vary, and a loss that varies
has a mean of about its own standard deviation. Calibration scatters both ways. How the gains move
in time gives the odds between the two; see ``losses.py``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.gains.losses import loss_probability
from ehtclosure._core.gains.model import PARTS
from ehtclosure._core.tuning.instrument import LEAST

SCALE_ERROR = 0.05  # the usual quoted accuracy of a VLBI flux scale
# Of a gain's drift, which system temperatures and gain curves leave both ways. Steady gains are
# drawn with this least width, and so lose nothing.
_CALIBRATION = LEAST[PARTS.index("drift")]
# A loss's mean over its standard deviation. That is 1 if it is exponential, as from pointing
# errors, and 1.3 if it is half-normal. The drift that one track shows is a fifth too low.
_MEAN_OVER_SCATTER = 1.0, 2.2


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
    def estimated(
        cls, error: float, drift: float, data: Visibilities, log_gains: Array
    ) -> FluxScale:
        """From a typical station's `drift`, and draws of the log amplitudes as (draw, gain)."""
        if drift <= _CALIBRATION:
            return cls(error)
        one_sided = np.sqrt(drift**2 - _CALIBRATION**2)
        least, most = (float(each * one_sided) for each in _MEAN_OVER_SCATTER)
        graph = GainGraph(data)
        time = graph.per_node(data.time, data.time)
        return cls(error, (least, most), loss_probability(time, graph.station, log_gains))

    @property
    def mean_loss(self) -> float:
        """As a share of a station's amplitude."""
        return -float(np.expm1(-self.probability * np.mean(self.losses)))

    def factors(self, shape: int | tuple[int, ...], rng: np.random.Generator) -> Array:
        """Draws of what the flux is multiplied by. Each gain is divided by its square root."""
        loss = rng.uniform(*self.losses, shape) * (rng.random(shape) < self.probability)
        return np.exp(2 * loss + self.error * rng.standard_normal(shape))
