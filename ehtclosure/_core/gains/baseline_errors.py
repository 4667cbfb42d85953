"""Baseline-based errors: a complex factor that each baseline keeps through the track."""

import numpy as np

from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.visibilities import Visibilities

# Beyond so many the errors average out, and their memory would grow as the square of the rows.
_MOST_BASELINES = 300


def baseline_masks(data: Visibilities, by_band: bool = False) -> Array:
    """The rows of each error, as (error, row). A very large array gets none.

    With `by_band`, each band has errors of its own, unless those would be too many.
    """
    baseline = label_rows(data.band * by_band, data.first, data.second)
    if baseline.max() < _MOST_BASELINES:
        return baseline == np.arange(baseline.max() + 1)[:, None]
    return baseline_masks(data) if by_band else np.zeros((0, len(data)), bool)


def baseline_slopes(masks: Array, model: Array) -> Array:
    """How the `model` changes with the log amplitude of each error, and then with each phase."""
    of_amplitudes = model * masks
    return np.vstack([of_amplitudes, 1j * of_amplitudes])
