"""Flux that only the baselines within a site see, because the model leaves it out."""

from __future__ import annotations

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.estimate import residual_and_weight
from ehtclosure._core.gains.graph import AMPLITUDE, GainGraph
from ehtclosure._core.gains.loops import Loops
from ehtclosure._core.gains.prior import UNCALIBRATED

_MODEL_ERROR = 0.01  # of an amplitude; a first guess, since few images are better
_SIGNIFICANT = 3.0  # sigmas
_LEAST_EXCESS = 1.01  # less moves no gain by more than the model's own errors do


def with_extended_flux(data: Visibilities, model: Array) -> tuple[Array, float]:
    """The `model`, raised within the sites to what those baselines see; and that factor, or 1.

    The other baselines give the gains of both stations of a site, and so measure the factor. The
    short baselines then go on tying those two gains together, which leaving them out would lose.
    """
    short = ~between_sites(data)
    if not short.any() or short.all():
        return model, 1.0
    residual, weight = residual_and_weight(data, model)
    residual -= np.median(residual[~short])  # a wrong flux scale is not extended flux
    graph = GainGraph(data)
    log_excess, error, misfit = _fitted(graph, short, residual, 1 / weight + _MODEL_ERROR**2)
    if log_excess < max(_SIGNIFICANT * error * max(misfit, 1), np.log(_LEAST_EXCESS)):
        return model, 1.0
    # The misfit shows how good the model really is, and so how far to trust the strongest rows.
    log_excess = _fitted(graph, short, residual, 1 / weight + (misfit * _MODEL_ERROR) ** 2)[0]
    excess = float(np.exp(log_excess))
    return np.where(short, excess * model, model), excess


def _fitted(
    graph: GainGraph, short: Array, residual: Array, variance: Array
) -> tuple[float, float, float]:
    """The log of the factor, its error, and the root of the χ²/dof that it leaves."""
    widths = np.full(graph.station.max() + 1, UNCALIBRATED)
    loops = Loops(graph, AMPLITUDE, 1 / variance, widths)
    level, left = loops.close(short.astype(float)), loops.close(residual)
    weighted = loops.weigh(level)
    information = float(weighted @ level)
    log_excess = float(weighted @ left) / information
    left -= log_excess * level
    return log_excess, information**-0.5, float(np.sqrt(left @ loops.weigh(left) / loops.dof))
