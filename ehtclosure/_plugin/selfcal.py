"""Self-calibration of an ``Obsdata``, and gain priors learnt from one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ehtclosure._adapters.observation import measured_of, visibilities_of, with_measured
from ehtclosure._adapters.quiet import ehtim
from ehtclosure._adapters.sky import as_observed
from ehtclosure._core import units
from ehtclosure._core.arrays import Array, label_rows, mean_per_label
from ehtclosure._core.data.power import GAUSSIAN_SNR
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.checks import contradiction, undetected, wrong_flux
from ehtclosure._core.gains.estimate import DEFAULT_FLOOR, estimate_prior
from ehtclosure._core.gains.extended import with_extended_flux
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.gains.lookup import row_gains
from ehtclosure._core.gains.prior import GainPrior, require_prior, station_index, station_widths
from ehtclosure._core.gains.solver import GainSolver
from ehtclosure._core.gains.table import tabulate
from ehtclosure._errors import InputError, require_known, warn

EHTIM_WIDTH = 0.2  # the default `gain_tol` of ehtim's selfcal
_EHTIM_TOLERANCE = GainPrior(amp=EHTIM_WIDTH)


@dataclass(frozen=True, eq=False)
class SelfcalResult:
    """Calibrated data, with the gains and their errors.

    Attributes
    ----------
    obs
        The calibrated ``Obsdata``, with every row of the original in its place.
    caltable
        An ehtim ``Caltable`` of corrections, 1/g, with an entry for every time stamp.
    gains
        One row for each station in each interval in which it has data: ``time`` (hours),
        ``station``, ``amp``, ``phase`` (radians), ``amp_err``, ``phase_err``, the phase
        ``reference`` and a ``status``.
    covariance
        Sparse posterior covariance within each interval: the log amplitudes of all rows of
        `gains`, then their phases.
    chi2, dof
        The minimised cost, the prior's share included, and its expectation at the true model.
    extended
        The factor by which the baselines within a site saw more flux than the model, or 1.
    gain_prior
        The one that was used.
    """

    obs: Any
    caltable: Any
    gains: pd.DataFrame
    covariance: sparse.csr_array
    chi2: float
    dof: int
    extended: float = 1.0
    gain_prior: GainPrior | None = None

    def apply(self, obs: Any) -> Any:
        """A calibrated copy of other rows of this track, such as the unaveraged ones.

        Each row takes its stations' nearest solutions in its scan. No row is lost.
        """
        data = visibilities_of(obs)
        time = data.time + 24 * (obs.mjd - self.obs.mjd)
        gain, solved = row_gains(self.gains, time, data.scan, (data.station1, data.station2))
        if count := int(np.sum(~solved)):
            warn(
                f"{count} of {len(data)} rows have a station with no solution in their scan; "
                "it keeps its nearest gain, or 1"
            )
        return calibrated(obs, 1 / gain)


def selfcal(
    obs: Any,
    image: Any,
    gain_prior: GainPrior = _EHTIM_TOLERANCE,
    *,
    method: str = "both",
    sites: Iterable[str] | None = None,
    solution_interval: float = 0.0,
    scan_solutions: bool = False,
    pol: str = "I",
    reference: str | None = None,
) -> SelfcalResult:
    """Solve for the station gains that best fit `obs` to an ``Image``, ``Movie`` or ``Model``.

    Parameters
    ----------
    gain_prior
        By default a width of 0.2 in log amplitude, as in ehtim, and unknown phases. That default
        is widened for stations whose gains contradict it.
    method
        ``"both"``, ``"phase"``, or ``"amp"``, which fits noise-debiased amplitudes alone.
    sites
        The stations to solve for; the others keep unit gain. By default, all.
    solution_interval, scan_solutions
        One solution for each so many seconds, or else for each scan, which comes first. By
        default, one for each time stamp, or for each scan if a stamp does not detect the model.
    pol
        The product to fit. The gains are applied to all products.
    reference
        The station whose phase is zero. By default, and where it is absent, the one with the
        highest total S/N in each connected part of the array.
    """
    require_known(method, ("both", "amp", "phase"), "method")
    every_row = visibilities_of(obs, pol)
    given = require_prior(gain_prior, "selfcal")
    is_solved = solved_stations(every_row, sites)
    station_widths(given, every_row)  # refuses unknown stations before any work
    usable = every_row.usable_rows()
    data = every_row.select(usable)
    model, extended = model_for(image, obs, data, pol)
    finding = None if method == "phase" else contradiction(data, model, given, is_solved)
    if finding and gain_prior is _EHTIM_TOLERANCE and not wrong_flux(data, model):
        # The default prior, but as wide as each station's gains need.
        given = estimate_prior(data, model, floor=EHTIM_WIDTH)
        finding = None
    prior = restricted(given, every_row, method, is_solved)
    anchor = None if reference is None else station_index(reference, data.stations, "reference")
    fitted, fitted_model = amplitudes_alone(data, model) if method == "amp" else (data, model)

    # Data too weak for each time stamp may still be strong enough for each scan.
    tried = [scan_solutions] if solution_interval or scan_solutions else [False, True]
    for per_scan in tried:
        interval = solution_intervals(every_row, solution_interval, per_scan, prior)
        solver = GainSolver(fitted, prior, label_rows(interval[usable]), anchor)
        solution = solver.solve(fitted_model)
        gains, covariance = tabulate(solver, solution)
        # Fixed gains can spoil the fit of strong data too, which is no lack of signal.
        is_detected = not undetected(gains) or np.median(data.snr) >= GAUSSIAN_SNR
        if is_detected:
            break
    if not is_detected:
        gains[["amp", "phase"]] = 1.0, 0.0
        gains["status"] = gains["status"].replace("ok", "weak")
        warn(
            "the model is not detected in the data: any gain would be fitted to noise, so none is "
            "applied; check the model, or solve over longer intervals"
        )
    elif method != "phase":
        for text in filter(None, (wrong_flux(data, model), finding)):
            warn(text)

    graph = GainGraph(every_row, interval)
    solved = solver.phases.graph.per_node(graph.first[usable], graph.second[usable])
    if len(solved) < graph.size:
        time = mean_per_label(interval, every_row.time)
        gains, covariance = _with_prior_rows(gains, covariance, solved, graph, time, solver)
    doubtful = gains["status"][gains["status"].isin(["degenerate", "unconverged"])]
    if len(doubtful):
        kinds = " or ".join(sorted(set(doubtful)))
        warn(f"{len(doubtful)} of {len(gains)} gains are {kinds}; see the status column of .gains")

    correction = np.exp(-1j * gains["phase"].to_numpy()) / gains["amp"].to_numpy()
    return SelfcalResult(
        obs=calibrated(obs, correction[graph.first] * correction[graph.second].conj()),
        caltable=_at_every_stamp(obs, every_row, graph, correction),
        gains=gains,
        covariance=covariance,
        chi2=solution.chi2,
        dof=solver.dof - len(data) * (method == "amp"),
        extended=extended,
        gain_prior=given,
    )


def estimate_gain_prior(
    obs: Any,
    image: Any,
    *,
    floor: float = DEFAULT_FLOOR,
    amp_timescale: float | str | None = None,
    amp_offset: bool = False,
    pol: str = "I",
) -> GainPrior:
    """The amplitude width of each station that maximises the marginal likelihood of `image`.

    Whatever `image` gets wrong counts as gain error. The exception is extended flux: intra-site
    baselines may see more than the image holds.

    Parameters
    ----------
    floor
        The narrowest width to return. An image fitted to the data has absorbed some gain error.
    amp_timescale
        The time structure to assume, as in `GainPrior`. It is not itself estimated.
    amp_offset
        Whether to estimate the widths of constant offsets too.
    """
    data = visibilities_of(obs, pol).usable()
    floor = units.positive(floor, "floor")
    model = model_for(image, obs, data, pol)[0]
    return estimate_prior(data, model, floor, amp_timescale, amp_offset)


def model_for(sky: Any, obs: Any, data: Visibilities, pol: str) -> tuple[Array, float]:
    """As `with_extended_flux` gives it. Only total intensity has such flux."""
    model = as_observed(sky, obs, data, pol)
    if not np.any(model):
        raise InputError("the model has no flux, so no gain can be measured against it")
    return with_extended_flux(data, model) if pol in ("I", "RR", "LL") else (model, 1.0)


def amplitudes_alone(
    data: Visibilities, model: Array, debias: bool = True
) -> tuple[Visibilities, Array]:
    amplitude = np.sqrt(np.maximum(np.abs(data.vis) ** 2 - debias * data.sigma**2, 0))
    return replace(data, vis=amplitude + 0j), np.abs(model) + 0j


def solved_stations(data: Visibilities, sites: Iterable[str] | None) -> Array:
    """A mask of these `sites`; or of all stations, if none is named."""
    names = [sites] if isinstance(sites, str) else [] if sites is None else list(sites)
    solved = np.full(len(data.stations), not names)
    solved[[station_index(str(name), data.stations, "sites") for name in names]] = True
    return solved


def restricted(prior: GainPrior, data: Visibilities, method: str, solved: Array) -> GainPrior:
    """The prior, with every gain that is not solved for marked as calibrated."""
    widths: dict[str, Any] = {}
    for field, values in station_widths(prior, data).items():
        wanted = method == "both" or field.startswith(method)
        widths[field] = dict(zip(data.stations, np.where(solved & wanted, values, 0), strict=True))
    return GainPrior(**widths, amp_timescale=None if method == "phase" else prior.amp_timescale)


def solution_intervals(
    data: Visibilities, seconds: float, per_scan: bool, prior: GainPrior
) -> Array:
    seconds = units.positive(seconds or 0.0, "solution_interval", "s", or_zero=True) * (
        not per_scan
    )
    if not np.isfinite(data.time).all():
        raise InputError("some rows have no valid time, so no gain can be assigned to them")
    if not (seconds or per_scan):
        return data.stamp
    clock = np.floor(data.time / (seconds / 3600)) if seconds else np.zeros(len(data))
    return label_rows(data.scan * (per_scan or prior.amp_timescale == "scan"), clock)


def _with_prior_rows(
    gains: pd.DataFrame,
    covariance: sparse.csr_array,
    solved: Array,
    graph: GainGraph,
    time: Array,
    solver: GainSolver,
) -> tuple[pd.DataFrame, sparse.csr_array]:
    """Add the prior for stations that have only unusable rows in an interval."""
    missing = np.setdiff1d(np.arange(graph.size), solved)
    widths = {name: values[graph.station[missing]] for name, values in solver.widths.items()}
    errors = np.hypot(widths["amp"], widths["amp_offset"]), widths["phase"]
    unsolved = {
        "time": 0.0,
        "station": np.array(solver.data.stations)[graph.station[missing]],
        "amp": 1.0,
        "phase": 0.0,
        "amp_err": errors[0],
        "phase_err": errors[1],
        "reference": "",
        "status": "no data",
    }
    table = pd.concat([gains.set_index(solved), pd.DataFrame(unsolved, index=missing)]).sort_index()
    table["time"] = time[graph.group]
    order = np.argsort(np.r_[solved, solved + graph.size, missing, missing + graph.size])
    padded = sparse.block_diag([covariance, sparse.diags_array(np.concatenate(errors) ** 2)])
    return table.reset_index(drop=True), sparse.csr_array(padded)[order][:, order]


def calibrated(obs: Any, factors: Array | Mapping[str, Array]) -> Any:
    """A copy whose rows are multiplied by these `factors`: alike for all products, or by name."""
    scaled = {}
    for name, (vis, sigma) in measured_of(obs).items():
        factor = factors[name] if isinstance(factors, Mapping) else factors
        with np.errstate(invalid="ignore"):
            scaled[name] = vis * factor, sigma * abs(factor)
    return with_measured(obs, scaled)


def _at_every_stamp(obs: Any, data: Visibilities, graph: GainGraph, correction: Array) -> Any:
    """With an entry at every time stamp, ehtim's interpolation reproduces each interval's gain."""
    stamps = GainGraph(data)
    own = correction[stamps.per_node(graph.first, graph.second)]
    names = np.array(data.stations)[stamps.station]
    return caltable_of(obs, names, stamps.per_node(data.time, data.time), own, own)


def caltable_of(obs: Any, stations: Array, hours: Array, right: Array, left: Array) -> Any:
    """From the station and the time of each correction of the two hands."""
    entries = np.zeros(len(hours), dtype=ehtim.DTCAL)
    entries["time"], entries["rscale"], entries["lscale"] = hours, right, left
    by_station = {name: entries[stations == name] for name in np.unique(stations).tolist()}
    place = obs.ra, obs.dec, obs.rf, obs.bw
    return ehtim.caltable.Caltable(
        *place, by_station, obs.tarr.copy(), source=obs.source, mjd=obs.mjd, timetype=obs.timetype
    )
