"""``Obsdata`` to columns, and back."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ehtclosure._adapters.quiet import ehtim
from ehtclosure._core.arrays import Array
from ehtclosure._core.data.band import Band, Target
from ehtclosure._core.data.correlations import Correlations
from ehtclosure._core.data.feeds import stated_mounts
from ehtclosure._core.data.polarisation import CIRCULAR, STOKES, product
from ehtclosure._core.data.visibilities import Visibilities, find_scans
from ehtclosure._errors import InputError

# ehtim closes rows by their time, so the pieces of an average are set this far apart.
_PIECE_HOURS = 1e-6


def columns_of(obs: Any) -> dict[str, tuple[str, str]]:
    """The names of the visibility and sigma columns of each product that `obs` holds."""
    products = STOKES if obs.polrep == "stokes" else CIRCULAR
    prefix = {name: "" if name == "I" else name.lower() for name in products}
    return {name: (f"{prefix[name]}vis", f"{prefix[name]}sigma") for name in products}


def visibilities_of(obs: Any, pol: str = "I", array: Iterable[str] = ()) -> Visibilities:
    """Every row of `obs`, in its order."""
    if not isinstance(obs, ehtim.obsdata.Obsdata):
        raise InputError(f"expected an ehtim Obsdata, not {type(obs).__name__}")
    table = obs.data
    return Visibilities.from_arrays(
        table["time"],
        table["t1"],
        table["t2"],
        *product(measured_of(obs), pol),
        u=table["u"],
        v=table["v"],
        frequency=obs.rf,
        scan=_scans(obs),
        array=[*obs.tarr["site"], *array],
    )


def band_of(obs: Any, name: str) -> Band:
    data = visibilities_of(obs)
    target = Target(obs.source, obs.ra, obs.dec, obs.rf, obs.bw, obs.mjd)
    positions = {str(row["site"]): (row["x"], row["y"], row["z"]) for row in obs.tarr}
    factors = {
        str(row["site"]): tuple(float(row[key]) for key in ("fr_par", "fr_elev", "fr_off"))
        for row in obs.tarr
    }
    band = Band(name, target, data, obs.data["tint"].copy(), positions)
    return band.with_correlations(Correlations.of(measured_of(obs)), stated_mounts(factors))


def hash_of(obs: Any) -> str:
    """Of all that we take from it."""
    header = obs.source, obs.ra, obs.dec, obs.rf, obs.bw, obs.mjd, obs.polrep
    state = hashlib.sha256(" ".join(map(str, header)).encode())
    for table in (obs.data, obs.tarr, np.asarray([] if obs.scans is None else obs.scans, float)):
        state.update(table.tobytes())
    return state.hexdigest()


def obsdata_of(band: Band) -> Any:
    """An unpolarised ``Obsdata`` of a band's Stokes I."""
    data, target = band.data, band.target
    table = np.zeros(len(data), dtype=ehtim.DTPOL_STOKES)
    table["time"] = data.time + data.piece * _PIECE_HOURS
    table["tint"], table["vis"] = band.integration, data.vis
    table["t1"], table["t2"], table["u"], table["v"] = data.station1, data.station2, data.u, data.v
    for name in ("sigma", "qsigma", "usigma", "vsigma"):
        table[name] = data.sigma
    # In the file's order, on which ehtim's minimal sets depend.
    positions = dict(band.positions) | {
        name: (0.0, 0.0, 0.0) for name in data.stations if name not in band.positions
    }
    array = np.zeros(len(positions), dtype=ehtim.DTARR)
    array["site"] = list(positions)
    array["x"], array["y"], array["z"] = np.transpose(list(positions.values()))
    place = target.ra, target.dec, target.frequency, target.bandwidth
    table = table[np.argsort(table["time"], kind="stable")]
    return ehtim.obsdata.Obsdata(*place, table, array, source=target.source, mjd=target.mjd)


def with_table(obs: Any, table: Array) -> Any:
    """A copy of `obs` that holds `table`. ehtim's constructor would reorder and drop rows."""
    result = copy.copy(obs)
    result.data = table
    result.tarr, result.tkey, result.scans = obs.tarr.copy(), dict(obs.tkey), copy.copy(obs.scans)
    result.amp = result.bispec = None  # unlike the closure tables, these depend on the gains
    return result


def measured_of(obs: Any) -> dict[str, tuple[Array, Array]]:
    return {
        name: (obs.data[vis], obs.data[sigma]) for name, (vis, sigma) in columns_of(obs).items()
    }


def with_measured(obs: Any, measured: Mapping[str, tuple[Array, Array]]) -> Any:
    """A copy with other visibilities and sigmas."""
    table = obs.data.copy()
    for name, (vis, sigma) in columns_of(obs).items():
        table[vis], table[sigma] = measured[name]
    return with_table(obs, table)


def _scans(obs: Any) -> Array:
    """Scans from the observation's table where it covers every row, or else from the gaps."""
    time = obs.data["time"]
    table = np.asarray([] if obs.scans is None else obs.scans, dtype=float)
    if table.ndim == 2 and len(table):
        start, stop = table[np.argsort(table[:, 0])].T[:2]
        slack = 1 / 3600
        scan = np.searchsorted(start - slack, time, side="right") - 1
        if np.all((scan >= 0) & (time <= stop[scan] + slack)):
            return scan
    return find_scans(time, obs.data["tint"] / 3600)
