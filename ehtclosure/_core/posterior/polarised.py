"""The jobs that add Q, U and the leakage to draws of Stokes I and the gains."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.correlations import Correlations
from ehtclosure._core.data.sites import unresolving
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.polarisation.cross_hands import CrossHandFit, CrossHands, Given
from ehtclosure._core.polarisation.field import FractionField
from ehtclosure._core.polarisation.fit import fitted
from ehtclosure._core.posterior.model import Model


@dataclass(frozen=True, eq=False)
class PolarisedDraws:
    """An entry for each draw.

    Attributes
    ----------
    fluxes, fractions
        Jy of Stokes I on each node, and m.
    leakage
        D as (band, station, hand).
    chi2
        Of the cross-hands, for each real number in them.
    expected, measured, variance
        For a few draws only: the four products of the model and of the calibrated data, and the
        variance of each part of RL and LR.
    """

    fluxes: Array
    fractions: Array
    leakage: Array
    chi2: Array
    expected: Array
    measured: Array
    variance: Array


def cross_hands_of(model: Model, hands: Correlations) -> CrossHands:
    mesh = model.sky.layout.mesh
    data = model.data
    return CrossHands(data, hands, unresolving(data, mesh.grid.fov), FractionField(mesh, data))


def fit_polarisation(
    model: Model,
    hands: Correlations,
    other_feeds: Mapping[str, Array],
    skies: Array,
    log_gains: Array | None,
    rng: np.random.Generator,
) -> CrossHandFit:
    """To some `skies`, which are parameters. Their gains are drawn unless they are given."""
    if log_gains is None:
        density = model.density(skies[0])
        sky = model.sky.seen_by(model.data)
        own = np.zeros(density.likelihood.size)
        log_gains = np.array(
            [density.likelihood.draw_gains(sky(x).visibilities, own, rng) for x in skies]
        )
    return fitted(cross_hands_of(model, hands), _givens(model, skies, log_gains), other_feeds, rng)


def draw_polarisation(
    model: Model,
    hands: Correlations,
    fit: CrossHandFit,
    skies: Array,
    log_gains: Array,
    rng: np.random.Generator,
) -> PolarisedDraws:
    cross_hands = cross_hands_of(model, hands)
    givens = _givens(model, skies, log_gains)
    fractions = []
    leakage = []
    chi2 = []
    for given in givens:
        draw = cross_hands.draw(given, fit, rng)
        variance = cross_hands.variance(given, fit)
        squares = np.abs(cross_hands.residuals(given, fit, draw)) ** 2 / variance
        fractions.append(draw.fraction)
        leakage.append(draw.leakage)
        chi2.append(squares[cross_hands.present].mean() / 2)
    return PolarisedDraws(
        np.array([given.fluxes for given in givens], np.float32),
        np.array(fractions, np.complex64),
        np.array(leakage),
        np.array(chi2),
        cross_hands.expected(draw)[None],
        (cross_hands.balanced(fit).vis / given.gain[:, None, None])[None],
        variance[None],
    )


def _givens(model: Model, skies: Array, log_gains: Array) -> list[Given]:
    graph = GainGraph(model.data)
    values = map(model.sky.seen_by(model.data), skies.astype(float))
    gains = graph.factors(log_gains)
    pairs = zip(values, gains, strict=True)
    return [Given(sky.visibilities, gain, sky.fluxes) for sky, gain in pairs]
