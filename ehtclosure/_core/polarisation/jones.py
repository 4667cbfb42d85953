"""Leakage as Jones matrices, for data whose feed rotation is taken out.

    V_ij = g_i g_j* L_i B L_j†      B = [[I, P], [P*, I]]      L = [[1, D_R e], [D_L e*, 1]]

P = Q + iU, and e = exp(2iφ) for the feed angle φ. Stokes V is taken to be zero.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.data.correlations import Correlations, adjoint


def brightness(stokes_i: Array, polarised: Array) -> Array:
    """B for each row. `polarised` holds the transform of P at (u, v), and at (−u, −v)."""
    return np.moveaxis(np.array([[stokes_i, polarised[0]], [polarised[1].conj(), stokes_i]]), -1, 0)


def leakage_matrices(leakage: Array, feeds: Array) -> Array:
    """L as (end, row, 2, 2), from D as (end, row, hand) and e as (row, end)."""
    matrices = np.ones((*leakage.shape[:2], 2, 2), complex)
    matrices[..., 0, 1], matrices[..., 1, 0] = (
        leakage[..., 0] * feeds.T,
        leakage[..., 1] * feeds.T.conj(),
    )
    return matrices


def leaked(sky: Array, matrices: Array) -> Array:
    return matrices[0] @ sky @ adjoint(matrices[1])


def first_order(sky: Array, matrices: Array) -> Array:
    """`leaked`, less every product of two small things: of two D-terms, or of a D-term and P."""
    return sky + (matrices[0] + adjoint(matrices[1]) - 2 * np.eye(2)) * sky[:, :1, :1]


def without_leakage(hands: Correlations, matrices: Array) -> Correlations:
    """A missing product is needed only times a D-term, so it is taken from an unpolarised sky."""
    present = hands.weight > 0
    stokes_i = np.nan_to_num(hands.stokes_i()[0])
    filled = np.where(present, hands.vis, leaked(stokes_i[:, None, None] * np.eye(2), matrices))
    return replace(hands, vis=leaked(filled, np.linalg.inv(matrices)) * present)
