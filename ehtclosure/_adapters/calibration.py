"""Self-calibration of an ``Obsdata``, and gain priors learnt from one."""

from __future__ import annotations

from collections.abc import Iterable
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
from ehtclosure._core.data.sites import extended_excess
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.checks import undetected, warn_if_contradicted, wrong_flux
from ehtclosure._core.gains.estimate import DEFAULT_FLOOR, estimate_prior
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.gains.lookup import nearest_gains
from ehtclosure._core.gains.prior import GainPrior, require_prior, station_index, station_widths
from ehtclosure._core.gains.solver import GainSolver
from ehtclosure._core.gains.table import tabulate
from ehtclosure._core.likelihoods.terms import GAUSSIAN_SNR
from ehtclosure._errors import InputError, require_known, warn

_EHTIM_TOLERANCE = GainPrior(amp=0.2)


@dataclass(frozen=True, eq=False)
class SelfcalResult:
    """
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
    """

    obs: Any
    caltable: Any
    gains: pd.DataFrame
    covariance: sparse.csr_array
    chi2: float
    dof: int

    def apply(self, obs: Any) -> Any:
        """A calibrated copy of other rows of this track, such as the unaveraged ones.

        Each row takes its stations' nearest solutions in its scan. No row is lost.
        """
        data = visibilities_of(obs)
        time = data.time + 24 * (obs.mjd - self.obs.mjd)
        (one, solved), (other, also) = (
            nearest_gains(self.gains, time, data.scan, names)
            for names in (data.station1, data.station2)
        )
        if count := int(np.sum(~(solved & also))):
            warn(
                f"{count} of {len(data)} rows have a station with no solution in their scan; "
                "it keeps its nearest gain, or 1"
            )
        return _calibrated(obs, 1 / (one * other.conj()))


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
        By default a width of 0.2 in log amplitude, as in ehtim, and unknown phases.
    method
        ``"both"``, ``"phase"``, or ``"amp"``, which fits noise-debiased amplitudes alone.
    sites
        The stations to solve for; the others keep unit gain. By default, all.
    solution_interval, scan_solutions
        One solution for each so many seconds, or else for each scan, which comes first. By
        default, one for each time stamp.
    pol
        The product to fit. The gains are applied to all products.
    reference
        The station whose phase is zero. By default, and where it is absent, the one with the
        highest total S/N in each connected part of the array.
    """
    require_known(method, ("both", "amp", "phase"), "method")
    every_row = visibilities_of(obs, pol)
    prior = _restricted(require_prior(gain_prior, "selfcal"), every_row, method, sites)
    usable = every_row.usable_rows()
    data = every_row.select(usable)
    model = _model_with_flux(image, obs, data, pol)
    interval = _intervals(every_row, solution_interval, scan_solutions, prior)

    fitted = data
    if method == "amp":
        amplitude = np.sqrt(np.maximum(np.abs(data.vis) ** 2 - data.sigma**2, 0))
        fitted, model = replace(data, vis=amplitude + 0j), np.abs(model) + 0j
    anchor = None if reference is None else station_index(reference, data.stations, "reference")
    solver = GainSolver(fitted, prior, label_rows(interval[usable]), anchor)
    solution = solver.solve(model)
    gains, covariance = tabulate(solver, solution)
    # Gains that are held fixed can spoil the fit of strong data too, which is no lack of signal.
    if undetected(gains) and np.median(data.snr) < GAUSSIAN_SNR:
        gains["status"] = gains["status"].replace("ok", "weak")
        warn(
            "the model is not detected in the data, so the gains are fitted to noise; solve over "
            "longer intervals"
        )
    elif method != "phase":
        if finding := wrong_flux(data, model):
            warn(finding)
        consequence = "the gains absorb the difference, so solve without those and use .apply(obs)"
        compact = _without_extended_flux(data, model, consequence)
        warn_if_contradicted(data.select(compact), model[compact], prior)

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
        obs=_calibrated(obs, correction[graph.first] * correction[graph.second].conj()),
        caltable=_caltable(obs, every_row, graph, correction),
        gains=gains,
        covariance=covariance,
        chi2=solution.chi2,
        dof=solver.dof - len(data) * (method == "amp"),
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
    baselines that see more than the image holds are left out, with a warning.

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
    model = _model_with_flux(image, obs, data, pol)
    compact = _without_extended_flux(data, model, "the estimate leaves them out")
    return estimate_prior(data.select(compact), model[compact], floor, amp_timescale, amp_offset)


def _model_with_flux(sky: Any, obs: Any, data: Visibilities, pol: str) -> Array:
    model = as_observed(sky, obs, data, pol)
    if not np.any(model):
        raise InputError("the model has no flux, so no gain can be measured against it")
    return model


def _without_extended_flux(data: Visibilities, model: Array, consequence: str) -> Array:
    """Mask out intra-site baselines if they alone see flux that the model lacks, and say so."""
    short, excess = extended_excess(data, model)
    if excess == 1:
        return np.ones(len(data), dtype=bool)
    warn(
        f"the {short.sum()} intra-site baselines see {excess:.2g} times the model's flux; "
        f"{consequence}"
    )
    return ~short


def _restricted(
    prior: GainPrior, data: Visibilities, method: str, sites: Iterable[str] | None
) -> GainPrior:
    """The prior, with every gain that is not solved for marked as calibrated."""
    names = [sites] if isinstance(sites, str) else [] if sites is None else list(sites)
    solved = np.full(len(data.stations), not names)
    solved[[station_index(str(name), data.stations, "sites") for name in names]] = True
    widths: dict[str, Any] = {}
    for field, values in station_widths(prior, data).items():
        wanted = method == "both" or field.startswith(method)
        widths[field] = dict(zip(data.stations, np.where(solved & wanted, values, 0), strict=True))
    return GainPrior(**widths, amp_timescale=None if method == "phase" else prior.amp_timescale)


def _intervals(data: Visibilities, seconds: float, per_scan: bool, prior: GainPrior) -> Array:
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


def _calibrated(obs: Any, factor: Array) -> Any:
    with np.errstate(invalid="ignore"):
        scaled = {
            n: (vis * factor, sigma * abs(factor)) for n, (vis, sigma) in measured_of(obs).items()
        }
    return with_measured(obs, scaled)


def _caltable(obs: Any, data: Visibilities, graph: GainGraph, correction: Array) -> Any:
    """With an entry at every time stamp, ehtim's interpolation reproduces each interval's gain."""
    stamps = GainGraph(data)
    entries = np.zeros(stamps.size, dtype=ehtim.DTCAL)
    entries["time"] = stamps.per_node(data.time, data.time)
    entries["rscale"] = entries["lscale"] = correction[stamps.per_node(graph.first, graph.second)]
    by_station = {data.stations[k]: entries[stamps.station == k] for k in np.unique(stamps.station)}
    place = obs.ra, obs.dec, obs.rf, obs.bw
    return ehtim.caltable.Caltable(
        *place, by_station, obs.tarr.copy(), source=obs.source, mjd=obs.mjd, timetype=obs.timetype
    )
