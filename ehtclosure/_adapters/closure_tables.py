"""Closure quantities of an ``Obsdata`` as tables with their covariance."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ehtclosure._adapters.observation import band_of, visibilities_of
from ehtclosure._adapters.sky import model_correlations, model_visibilities
from ehtclosure._core.arrays import Array
from ehtclosure._core.closures.sets import ClosureSet, build_closure_set
from ehtclosure._core.closures.walks import short_length
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE
from ehtclosure._core.gains.prior import station_index
from ehtclosure._core.likelihoods.options import TermOptions
from ehtclosure._core.polarisation.traces import TraceSet
from ehtclosure._errors import InputError


class ClosureTable:
    """Linearly independent closure quantities, in time order.

    Attributes
    ----------
    table
        ``time`` (hours), ``stations``, ``value`` and ``error``. For stations (a, b, c) the value
        is φ_ab + φ_bc + φ_ca in radians; for (a, b, c, d) it is
        ``log(|V_ab V_cd| / |V_bc V_da|)``. Longer loops continue these patterns. A table of traces
        has the column ``part`` too, and the value is that part, real or imaginary, of
        ½ tr(V_ab V_cb⁻¹ V_cd V_ad⁻¹).
    covariance
        A sparse matrix with one row and column for each row of `table`.
    """

    def __init__(
        self, closures: ClosureSet | TraceSet, vis: Array, model: Callable[..., Array]
    ) -> None:
        self._closures, self._model = closures, partial(model, data=closures.data)
        data = closures.data
        self.covariance = closures.covariance()
        self.table = pd.DataFrame(
            {
                "time": data.time[closures.first_rows],
                "stations": [tuple(data.stations[k] for k in walk) for walk in closures.walks],
                "value": closures.values(vis),
                "error": np.sqrt(self.covariance.diagonal()),
            }
        )

    def __len__(self) -> int:
        return len(self.table)

    def residuals(self, model: Any) -> Array:
        """Data minus an ``Image``, ``Movie`` or ``Model``; phases are wrapped to ±π."""
        return self._closures.residuals(self._model(model))

    def whitened_residuals(self, model: Any) -> Array:
        """One value a row, independent and of unit variance if `model` is right.

        Each is its row's residual, less what the earlier rows of its time stamp predict.
        """
        return self._closures.whiten(self._model(model))


def closure_phases(
    obs: Any, *, pol: str = "I", snrcut: float = 0.0, reference: str | None = None
) -> ClosureTable:
    """A complete, non-redundant set of closure phases, of the least noisy triangles.

    `snrcut` applies to each baseline. With `reference`, triangles through that station come first.
    """
    data = usable_above(obs, pol, snrcut)
    hub = None if reference is None else station_index(reference, data.stations, "reference")
    return _table(data, PHASE, pol, hub)


def log_closure_amplitudes(obs: Any, *, pol: str = "I", snrcut: float = 0.0) -> ClosureTable:
    """A complete, non-redundant set of log closure amplitudes, of the least noisy quadrangles."""
    return _table(usable_above(obs, pol, snrcut), AMPLITUDE, pol, None)


def closure_traces(obs: Any) -> ClosureTable:
    """Independent closure traces, which neither gains nor leakage change.

    They need all four products, each well above its noise, on the baselines of a quadrangle.
    """
    band = band_of(obs, "the observation")
    band = band.select(band.data.usable_rows())
    assert band.correlations
    if not len((traces := TraceSet(band.data, band.correlations)).walks):
        raise InputError(
            "the data have no closure trace, which needs all four products at S/N above 5 on the "
            "baselines of four stations; average for longer"
        )
    result = ClosureTable(traces, band.correlations.vis, model_correlations)
    result.table.insert(2, "part", np.where(traces.imaginary, "imag", "real"))
    return result


def usable_above(obs: Any, pol: str, snrcut: float) -> Visibilities:
    data = visibilities_of(obs, pol).usable()
    return TermOptions(snrcut=snrcut).select(data, "the observation", phase=False, closure=True)[0]


def _table(data: Visibilities, sign: int, pol: str, reference: int | None) -> ClosureTable:
    closures = build_closure_set(data, sign, reference)
    if not closures.walks:
        raise InputError(
            "too few stations: the data have no closure degrees of freedom, which need a loop of "
            f"at least {short_length(sign)} stations at one time stamp"
        )
    return scalar_table(closures, pol)


def scalar_table(closures: ClosureSet, pol: str) -> ClosureTable:
    return ClosureTable(closures, closures.data.vis, partial(model_visibilities, pol=pol))
