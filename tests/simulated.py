"""Simulated observations that several test files share."""

import numpy as np

from ehtclosure import GainPrior
from ehtclosure._core.sky import simulate


def ten_second_band(seed=0, start=3.0, stable=True):
    """Two scans of 10 s samples with constant gains, or with random phases."""
    hours = start + np.r_[0:18, 60:78] / 360
    prior = GainPrior(0.1, 0 if stable else np.inf, amp_timescale="track")
    pixels, rng = simulate.source_image("disk", 16), np.random.default_rng(seed)
    return simulate.observe(simulate.eht_coverage(hours, 10.0), pixels, 128, prior, rng)
