"""One polarisation product from Stokes or circular correlations."""

from collections.abc import Mapping

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._errors import require_known

STOKES = ("I", "Q", "U", "V")
CIRCULAR = ("RR", "LL", "RL", "LR")

# product: (first, its factor, second, its factor)
_COMBINATIONS = {
    "I": ("RR", 0.5, "LL", 0.5),
    "V": ("RR", 0.5, "LL", -0.5),
    "Q": ("RL", 0.5, "LR", 0.5),
    "U": ("RL", -0.5j, "LR", 0.5j),
    "RR": ("I", 1, "V", 1),
    "LL": ("I", 1, "V", -1),
}


def product(measured: Mapping[str, tuple[Array, Array]], pol: str) -> tuple[Array, Array]:
    """Visibility and sigma of `pol`. Where one hand is missing, Stokes I is the other hand."""
    require_known(pol, tuple(_COMBINATIONS), "polarisation")
    if pol in measured:
        return measured[pol]
    first, a, second, b = _COMBINATIONS[pol]
    (vis_a, sigma_a), (vis_b, sigma_b) = measured[first], measured[second]
    with np.errstate(invalid="ignore"):
        vis, sigma = a * vis_a + b * vis_b, abs(a) * np.hypot(sigma_a, sigma_b)
    if pol == "I":
        for hand, other in ((first, second), (second, first)):
            alone = ~_present(*measured[other])
            vis[alone], sigma[alone] = (column[alone] for column in measured[hand])
    return vis, sigma


def _present(vis: Array, sigma: Array) -> Array:
    return np.isfinite(vis) & (vis != 0) & np.isfinite(sigma) & (sigma > 0)
