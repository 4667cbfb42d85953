"""Redundant baselines, the source information they leave, and the checks they allow."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, spatial

from ehtclosure import minimal_sets
from ehtclosure._core import units
from ehtclosure._core.arrays import Array
from ehtclosure._core.closures.sets import ClosureSet, build_closure_set
from ehtclosure._core.closures.snapshot import sign_of
from ehtclosure._core.data.sites import shared_sites, site_labels
from ehtclosure._core.gains.graph import PHASE
from ehtclosure._errors import InputError

if TYPE_CHECKING:
    from ehtclosure._adapters.closure_tables import ClosureTable

__all__ = [
    "colocated_stations",
    "non_closing_error",
    "redundancy_matrix",
    "source_dof",
    "trivial_closures",
]


def redundancy_matrix(
    u: ArrayLike, v: ArrayLike, kind: str, tolerance: float, *, zero_is_real: bool = False
) -> Array:
    """R, with a row for each distinct (u, v) and a column for each baseline.

    A baseline joins the first one that lies within `tolerance` of it or of its mirror image. A
    mirrored one sees the conjugate, so for `kind` ``"phase"`` its entry is −1. With
    `zero_is_real`, a zero baseline has no phase, and so no row.
    """
    sign = sign_of(kind)
    if np.ndim(u) != 1 or np.shape(u) != np.shape(v) or not np.isfinite(np.r_[u, v]).all():
        raise InputError("u and v must be finite lists of equal length")
    points = np.column_stack([u, v]).astype(float)
    tolerance = units.positive(tolerance, "tolerance", or_zero=True)
    tree, rows = spatial.KDTree(points), []
    free = np.ones(len(points), dtype=bool)
    if zero_is_real and sign == PHASE:
        free = np.hypot(*points.T) > tolerance
    for k, point in enumerate(points):
        if free[k]:
            row = np.zeros(len(points))
            row[tree.query_ball_point(-point, tolerance)] = sign
            row[tree.query_ball_point(point, tolerance)] = 1
            rows.append(np.where(free, row, 0))
            free &= row == 0
    return np.reshape(rows, (-1, len(points)))


def source_dof(
    array: ArrayLike,
    u: ArrayLike,
    v: ArrayLike,
    kind: str,
    tolerance: float,
    *,
    zero_is_real: bool = False,
) -> int:
    """How many numbers about the source the closures of one time stamp measure: rank(C Rᵀ)."""
    closures = minimal_sets.by_reduction(array, kind)
    redundancy = redundancy_matrix(u, v, kind, tolerance, zero_is_real=zero_is_real)
    if closures.shape[1] != redundancy.shape[1]:
        raise InputError(f"u and v need one entry for each of the {closures.shape[1]} baselines")
    return int(np.linalg.matrix_rank(closures @ redundancy.T)) if len(redundancy) else 0


def colocated_stations(obs: Any, tolerance: float | None = None) -> list[tuple[str, ...]]:
    """Groups of stations whose baselines stay within `tolerance` wavelengths.

    By default that is 10 km, or 0.5 % of the longest baseline if that is less.
    """
    from ehtclosure._adapters.observation import visibilities_of  # the rest needs no ehtim

    return shared_sites(visibilities_of(obs).usable(), tolerance)


def trivial_closures(
    obs: Any, kind: str, *, tolerance: float | None = None, snrcut: float = 0.0, pol: str = "I"
) -> ClosureTable:
    """An independent set of the closures that co-located stations make zero for any source."""
    from ehtclosure._adapters.closure_tables import scalar_table

    return scalar_table(_trivial_set(obs, kind, tolerance, snrcut, pol), pol)


def non_closing_error(
    obs: Any, kind: str, *, tolerance: float | None = None, snrcut: float = 3.0, pol: str = "I"
) -> float:
    """The extra error on each baseline that makes the trivial closures most probable.

    It is in radians or log amplitude, so either serves ``obs.add_fractional_noise``. Average the
    data first: an error that lasts a scan hides under the noise of a short integration.
    """
    closures = _trivial_set(obs, kind, tolerance, snrcut, pol)
    best = optimize.minimize_scalar(
        lambda error: -closures.log_likelihood(None, error**2),
        bounds=(0, 3),
        options={"xatol": 1e-6},
    )
    return float(best.x)


def _trivial_set(
    obs: Any, kind: str, tolerance: float | None, snrcut: float, pol: str
) -> ClosureSet:
    from ehtclosure._adapters.closure_tables import usable_above

    sign, data = sign_of(kind), usable_above(obs, pol, snrcut)
    site = site_labels(data, tolerance)

    def trivial(walks: Array) -> Array:
        # Any two corners of a triangle, or opposite corners of a quadrangle, share a site.
        return (site[walks] == np.roll(site[walks], 2, axis=-1)).any(axis=-1)

    closures = build_closure_set(data, sign, only=trivial)
    if not closures.walks:
        raise InputError(f"no trivial closure {kind}: no loop passes two co-located stations")
    return closures
