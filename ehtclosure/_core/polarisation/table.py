"""D-terms as a table."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array


def leakage_table(
    draws: Array, misfit: Array, measured: Array, bands: Sequence[str], stations: Sequence[str]
) -> pd.DataFrame:
    """From draws as (draw, band, station, hand). A hand that was never recorded gets no row.

    Each station's `misfit` is added to its errors, since it does not average out over the track.
    """
    band, station, hand = np.nonzero(measured)
    values = draws[:, band, station, hand]
    return pd.DataFrame(
        {
            "band": np.array(bands, dtype=object)[band],
            "station": np.array(stations, dtype=object)[station],
            "hand": np.array(["R", "L"], dtype=object)[hand],
            "real": values.real.mean(axis=0),
            "imag": values.imag.mean(axis=0),
            "real_error": np.hypot(values.real.std(axis=0, ddof=1), misfit[station]),
            "imag_error": np.hypot(values.imag.std(axis=0, ddof=1), misfit[station]),
        }
    )
