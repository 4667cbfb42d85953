"""Solving for a band's leakage against a known polarised sky, and taking it out of any rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.averaging import average
from ehtclosure._core.data.band import Band
from ehtclosure._core.data.correlations import PLACES, Correlations
from ehtclosure._core.data.sites import between_sites
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.extended import with_extended_flux
from ehtclosure._core.polarisation import jones
from ehtclosure._core.polarisation.cross_hands import (
    CrossHandFit,
    CrossHands,
    Given,
    measured_hands,
)
from ehtclosure._core.polarisation.fit import fitted
from ehtclosure._core.polarisation.receivers import Receivers
from ehtclosure._core.polarisation.table import leakage_table
from ehtclosure._errors import InputError
from ehtclosure._io.uvfits.writer import Measured
from ehtclosure._workflows.data.receivers import other_feeds

_DRAWS = 400  # they give the mean to a twentieth of its error


@dataclass(frozen=True, eq=False)
class Leakage:
    """The leakage of one band. `terms` holds each station's D_R and D_L."""

    receivers: Receivers
    terms: Mapping[str, Array]
    table: pd.DataFrame
    fit: CrossHandFit

    def unleaked(self, hands: Correlations, ends: tuple[Array, Array]) -> Correlations:
        """From `hands` that the receivers have corrected."""
        terms = np.zeros((2, len(ends[0]), 2), complex)
        for name, pair in self.terms.items():
            terms[np.array(ends) == name] = pair
        return jones.without_leakage(hands, jones.leakage_matrices(terms, hands.feeds))

    def removed(
        self, measured: Measured, frequency: float, ends: tuple[Array, Array], hours: Array
    ) -> Measured:
        """From rows as a file has them. A product that cannot be used stays as it is."""
        spelling = {name.casefold(): name for name in self.terms}
        names, index = np.unique(ends, return_inverse=True)
        first, second = np.array([spelling.get(n.casefold(), n) for n in names])[index].reshape(
            2, -1
        )
        hands = self.receivers.corrected(
            Correlations.of(measured), (first, second), hours, frequency
        )
        after = self.unleaked(hands, (first, second))
        products, result = after.products(), {}
        for name, (vis, sigma) in measured.items():
            new, present = products[name]
            present = present & np.isfinite(vis) & np.isfinite(sigma) & (sigma > 0)
            if name in PLACES:
                sigma = np.where(
                    present, np.maximum(after.weight[:, *PLACES[name]], 1e-300) ** -0.5, sigma
                )
            result[name] = np.where(present, new, vis), sigma
        return result


def solve_leakage(
    band: Band, receivers: Receivers, gain: Array, sky: Callable[[Visibilities], Array]
) -> Leakage:
    """`band` has the `receivers` taken out. `gain` is g_i g_j*, and `sky` gives I, Q and U."""
    assert band.correlations
    ones = np.ones((len(gain), 2))
    means = average(band.with_hands(band.correlations.scaled(ones / gain[:, None], ones)), None)[0]
    data, hands, rng = means.data, means.correlations, np.random.default_rng(0)
    assert hands
    stokes_i, q, u = sky(data)
    polarised = np.array([q + 1j * u, q.conj() + 1j * u.conj()])
    given = Given(with_extended_flux(data, stokes_i)[0], np.ones(len(data)), None, polarised)
    cross_hands = CrossHands(data, hands, ~between_sites(data), None)
    fit = fitted(cross_hands, [given], other_feeds([means]), rng)
    draws = cross_hands.leakages(given, fit, _DRAWS, rng)
    measured = measured_hands(data, hands)
    terms = dict(zip(data.stations, draws.mean(axis=0)[0] * measured[0], strict=True))
    return Leakage(
        receivers.with_ratios(data, fit.ratios),
        terms,
        leakage_table(draws, fit.misfit, measured, [band.name], data.stations),
        fit,
    )


def only_leakage(leakages: Mapping[str, Leakage], names: Sequence[str]) -> Leakage | None:
    """That of the one band, among these `names`, that some rows of a file make up."""
    found = [leakages[name] for name in names if name in leakages]
    if len(found) > 1:
        raise InputError(
            "these are bands joined by a shift in time, and each has its own leakage; calibrate "
            "them apart"
        )
    return found[0] if found else None
