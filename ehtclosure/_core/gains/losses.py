"""Whether gains only lose signal, or scatter both ways, from how each one moves in time.

A station's log amplitude is taken to be its own offset, plus h(x) times its own width. The cause x,
such as a pointing error, drifts as a unit normal. If h(x) = x, the gain scatters. A loss instead
has a ceiling, from which it dips whichever way x goes. The likelihood of each h is summed exactly
over a grid of x, one time after another, as for any hidden Markov chain.
"""

from __future__ import annotations

import numpy as np
from scipy.special import expit, logsumexp, softmax

from ehtclosure._core.arrays import Array

_CAUSE = np.linspace(-3.5, 3.5, 36)
# Scatter comes first. The losses are of focus or weather; of pointing; and one that is half hidden
# by the scatter of the calibration.
_SHAPES = np.array([_CAUSE, -np.abs(_CAUSE), -(_CAUSE**2), -np.exp(0.25 * _CAUSE)])
_HOURS = np.array([0.1, 0.7, 3.0])  # the time scale of x, from anew in each scan to slow
_WIDTHS = np.geomspace(0.7, 2.4, 5)  # over the station's scatter, which a short track sees too low
_OFFSETS = np.linspace(-1.5, 1.5, 13)  # from its mean, in the same unit
_LEAST_ERROR = 0.2  # in that unit too: no real ceiling is sharper, and the grids are no finer
_EXCEPTIONS = 0.1  # the share of stations unlike the others, so that one bad station cannot rule
_MOST_TIMES = 40  # for each station; more take longer, and add little in one track


def loss_probability(time: Array, station: Array, draws: Array) -> float:
    """From even odds. `draws` of the log amplitudes are (draw, gain)."""
    evidence = []
    for each in np.unique(station):
        own = np.flatnonzero(station == each)
        own = own[np.argsort(time[own])][:: -(-len(own) // _MOST_TIMES)]
        # Most of a gain's error is the image's, and shifts the whole track alike.
        changes = draws[:, own] - draws[:, own].mean(axis=1, keepdims=True)
        values = changes.mean(axis=0)
        if scatter := values.std():
            errors = np.hypot(changes.std(axis=0) / scatter, _LEAST_ERROR)
            evidence.append(_log_evidence(time[own], values / scatter, errors))
    if not evidence:
        return 0.5
    scatters, losses = np.split(np.array(evidence), [1], axis=1)
    usual, odd = np.log([1 - _EXCEPTIONS, _EXCEPTIONS])
    if_loss = np.logaddexp(usual + losses, odd + scatters).sum(axis=0)
    if_scatter = np.logaddexp(usual + scatters, odd + losses).sum(axis=0)
    return float(expit(logsumexp(if_loss) - logsumexp(if_scatter)))


def _log_evidence(time: Array, values: Array, errors: Array) -> Array:
    """Of one station's standardised gains, as (shape, time scale), up to a constant."""
    prior = softmax(-(_CAUSE**2) / 2)
    shapes = _SHAPES - (_SHAPES @ prior)[:, None]
    shapes /= np.sqrt(shapes**2 @ prior)[:, None]
    expected = _OFFSETS[:, None, None] + _WIDTHS[:, None] * shapes[:, None, None, :]
    expected = expected.reshape(len(shapes), 1, -1, len(_CAUSE))

    belief = prior * np.ones((len(shapes), len(_HOURS), expected.shape[2], 1))
    total = np.zeros(belief.shape[:-1])
    for gap, value, error in zip(np.diff(time, prepend=time[0]), values, errors, strict=True):
        kept = np.exp(-gap / _HOURS)[:, None, None]
        steps = softmax(-((_CAUSE - kept * _CAUSE[:, None]) ** 2) / (2 * (1.001 - kept**2)), axis=2)
        # Even a wild value leaves some belief to go on with.
        likelihood = np.exp(-np.minimum(((value - expected) / error) ** 2 / 2, 30))
        belief = belief @ steps * likelihood
        weight = belief.sum(axis=-1)
        belief /= weight[..., None]
        total += np.log(weight)
    return np.asarray(logsumexp(total, axis=-1))
