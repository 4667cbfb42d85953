"""Whether a model is fit to calibrate against."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.data.visibilities import Visibilities

# Stations are calibrated to 10 or 20 %, so their errors hardly add up to this factor.
_FLUX_FACTOR = 1.5
# Chance and the few strongest baselines can lift this share of the gains over the threshold.
_CHANCE_SHARE = 0.05


def undetected(gains: pd.DataFrame) -> bool:
    """Whether nearly all the gains that were solved for were fitted to noise."""
    solved = gains["status"][~gains["status"].isin(["fixed", "no data"])]
    return bool((solved == "weak").mean() >= 1 - _CHANCE_SHARE)


def wrong_flux(data: Visibilities, model: Array, flux: float | None = None) -> str | None:
    """Words for it, if the model is far brighter or fainter than the data between sites."""
    apart = between_sites(data)
    strong = apart & (np.abs(model) >= np.median(np.abs(model[apart]))) & (model != 0)
    if not strong.any():
        return None
    # The brighter half, where neither a null of the model nor the noise decides the ratio.
    power = np.abs(data.vis[strong]) ** 2 - 2 * np.log(2) * data.sigma[strong] ** 2
    ratio = np.sqrt(max(np.median(power / np.abs(model[strong]) ** 2), 0))
    if 1 / _FLUX_FACTOR < ratio < _FLUX_FACTOR or not ratio:
        return None
    flux = flux or float(np.abs(model).max())
    return (
        f"the model has a flux of {flux:.4g} Jy, but the data suggest {ratio * flux:.3g} Jy; the "
        "gains take up the difference, so the calibrated amplitudes are on the model's scale"
    )
