"""A smoothing spline through a jet's middles, as stiff as the jet itself shows to be.

The jet's direction is taken to wander as a random walk along it. The size of its steps is the one
of the greatest evidence, so a jet that winds keeps its bends. Precise points stay where they are,
and uncertain ones are drawn towards the course of their neighbours.
"""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array

# The rms turn within one FWHM of the jet's length. Below the least of these, a jet that is
# straight where it is bright could not bend where it is faint.
_TURNS = np.radians(np.geomspace(3, 90, 20))


def smoothed_course(along: Array, across: Array, error: Array, fwhm: Array) -> Array:
    """The best values of `across`, which is measured with this `error` at three or more places."""
    # Cuts within one FWHM of each other see the same patch of noise, and so count as one.
    sharing = fwhm / np.gradient(along)
    variance = error**2 * np.maximum(sharing, 1)
    slopes = np.diff(np.eye(len(along)), axis=0) / np.diff(along)[:, None]
    lengths = np.gradient(along)[1:-1] / fwhm[1:-1]
    turns = np.diff(slopes, axis=0) / np.sqrt(lengths)[:, None]

    # The measured turns are normal, with the variance of the walk plus that of the errors.
    measured = turns @ across
    of_errors = turns * variance @ turns.T
    covariances = of_errors + _TURNS[:, None, None] ** 2 * np.eye(len(measured))
    pulls = np.linalg.inv(covariances) @ measured
    deviances = pulls @ measured + np.linalg.slogdet(covariances)[1]
    return across - variance * (pulls[deviances.argmin()] @ turns)
