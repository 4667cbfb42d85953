"""What the cross-hands decide once for all draws: the prior of m, the noise and the small terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from ehtclosure._core.arrays import Array, value_per_label
from ehtclosure._core.polarisation import jones, slips
from ehtclosure._core.polarisation.cross_hands import (
    CrossHandFit,
    CrossHands,
    Draw,
    Given,
    Normal,
    blocks,
    crossed,
)
from ehtclosure._core.polarisation.receivers import gain_ratios
from ehtclosure._core.tuning import polarisation as tuned


def fitted(
    cross_hands: CrossHands,
    givens: Sequence[Given],
    other_feeds: Mapping[str, Array],
    rng: np.random.Generator,
) -> CrossHandFit:
    """In rounds over a few draws of Stokes I, since each part of the fit bends the others."""
    bands, stations, _ = cross_hands.shape
    floor, own, fraction = tuned.NOISE
    fit = CrossHandFit(
        size=tuned.SIZE[0],
        length=tuned.LENGTH[2] * 2,
        modes=np.arange(0),
        noise=np.r_[floor, own, np.full(stations, fraction)],
        power=np.zeros(cross_hands.present.shape),
        ratios=np.zeros((cross_hands.scan.max() + 1, stations), complex),
        higher_orders=0 * cross_hands.hands.vis,
        turns=np.zeros(bands),
        misfit=np.zeros(stations),
        mount_kinds=np.full(stations, ""),
    )
    if cross_hands.field:
        fit = replace(fit, modes=np.arange(np.prod(cross_hands.field.shape)))
        fit = replace(fit, modes=_seen_modes(cross_hands, givens[0], fit))
    for number in range(tuned.ROUNDS):
        some = [givens[(2 * number + k) % len(givens)] for k in range(2)]
        normals = [cross_hands.normal(each, fit, cross_hands.left(each, fit)) for each in some]
        if cross_hands.field and number % 2:
            fit = _with_likeliest_prior(cross_hands, fit, normals)
        draws = [cross_hands.drawn(*each, fit, 0, rng) for each in zip(some, normals, strict=True)]
        if (turned := _with_band_phases(cross_hands, some[0], fit, draws[0])) is not fit:
            fit = turned
            draws = [cross_hands.draw(each, fit, rng) for each in some]
        higher = [_higher_orders(cross_hands, *each) for each in zip(some, draws, strict=True)]
        powers = [np.abs(crossed(cross_hands.expected(draw))) ** 2 for draw in draws]
        fit = replace(fit, higher_orders=np.mean(higher, axis=0), power=np.mean(powers, axis=0))
        fit = replace(fit, ratios=fit.ratios + _further_ratios(cross_hands, fit))
        fit = replace(fit, noise=_likeliest_noise(cross_hands, some, draws, fit))
    misfit, kinds = slips.station_misfits(cross_hands, some[0], fit, draws[0], other_feeds)
    fit = replace(fit, misfit=misfit, mount_kinds=kinds)
    if cross_hands.field:
        fit = replace(fit, modes=_seen_modes(cross_hands, givens[0], fit))
    return fit


def _with_band_phases(
    cross_hands: CrossHands, given: Given, fit: CrossHandFit, draw: Draw
) -> CrossHandFit:
    """An unknown sky takes up any phase that all bands share, so only their differences count."""
    if cross_hands.field and cross_hands.shape[0] == 1:
        return fit
    phases = slips.band_phases(cross_hands, given, fit, draw)
    if cross_hands.field:
        phases = phases - phases.mean()
    if not phases.any():
        return fit
    band_of_scan = value_per_label(cross_hands.scan, cross_hands.data.band)
    ratios = fit.ratios + 1j * phases[band_of_scan, None]
    return replace(fit, ratios=ratios, turns=fit.turns + phases)


def _further_ratios(cross_hands: CrossHands, fit: CrossHandFit) -> Array:
    hands = cross_hands.balanced(fit)
    hands = replace(hands, vis=hands.vis - fit.higher_orders)
    bands = (cross_hands.data.band == number for number in range(cross_hands.shape[0]))
    return np.vstack(
        [gain_ratios(cross_hands.data.select(rows), hands.select(rows)) for rows in bands]
    )


def _higher_orders(cross_hands: CrossHands, given: Given, draw: Draw) -> Array:
    linear = jones.first_order(draw.sky, cross_hands.matrices(draw.leakage))
    return (cross_hands.expected(draw) - linear) * given.gain[:, None, None]


def _seen_modes(cross_hands: CrossHands, given: Given, fit: CrossHandFit) -> Array:
    assert cross_hands.field and given.fluxes is not None
    weight = np.sum(0.5 / cross_hands.variance(given, fit), axis=0)
    information = cross_hands.field.amplitudes(fit.size, fit.length)[fit.modes] ** 2 * sum(
        weight[rows] @ np.abs(cross_hands.field.design(given.fluxes, rows, fit.modes)) ** 2
        for rows in blocks(weight > 0)
    )
    count = np.clip(np.sum(information > tuned.LEAST_INFORMATION), 1, tuned.MOST_MODES)
    return np.sort(fit.modes[np.argsort(-information)[:count]])


def _with_likeliest_prior(
    cross_hands: CrossHands, fit: CrossHandFit, normals: Sequence[Normal]
) -> CrossHandFit:
    median, width, least, most = np.transpose([tuned.SIZE, tuned.LENGTH])

    def cost(logs: Array) -> float:
        assert cross_hands.field
        amplitudes = cross_hands.field.amplitudes(*np.exp(logs))[fit.modes]
        prior = np.sum(((logs - np.log(median)) / width) ** 2) / 2
        return float(np.mean([each.cost(amplitudes) for each in normals]) + prior)

    start, options = np.log([fit.size, fit.length]), {"xatol": 0.15, "fatol": 0.3}
    simplex = start + 0.5 * np.array([[0, 0], [-1, 0], [0, 1]])
    best = minimize(
        cost,
        start,
        method="Nelder-Mead",
        bounds=np.log([least, most]).T,
        options=options | {"initial_simplex": simplex},
    )
    return replace(fit, size=float(np.exp(best.x[0])), length=float(np.exp(best.x[1])))


def _likeliest_noise(
    cross_hands: CrossHands, givens: Sequence[Given], draws: Sequence[Draw], fit: CrossHandFit
) -> Array:
    """Of the residuals of draws, which unlike those of a best fit are as large as the noise."""
    pairs, data, given = zip(givens, draws, strict=True), cross_hands.data, givens[0]
    squares = np.mean(
        [np.abs(cross_hands.residuals(one, fit, draw)) ** 2 for one, draw in pairs], axis=0
    )
    median, least = (
        np.log(each)[np.minimum(np.arange(len(fit.noise)), 2)]
        for each in (tuned.NOISE, tuned.LEAST_NOISE)
    )
    power = np.abs(given.stokes_i) ** 2

    def cost(logs: Array) -> tuple[float, Array]:
        variance = cross_hands.variance(given, replace(fit, noise=np.exp(logs)))
        slope = (1 - squares / variance / 2) / variance
        by_row = slope.sum(axis=0) * power
        by_station = sum(
            np.bincount(end, by_row, len(logs) - 2) for end in (data.first, data.second)
        )
        slopes = np.r_[slope.sum() * cross_hands.largest**2, np.sum(slope * fit.power), by_station]
        value = np.sum((np.log(variance) + squares / variance / 2)[cross_hands.present])
        gradient = 2 * np.exp(2 * logs) * slopes + logs - median
        return value + np.sum((logs - median) ** 2) / 2, gradient

    return np.exp(minimize(cost, np.log(fit.noise), jac=True, bounds=np.c_[least, 0 * least]).x)
