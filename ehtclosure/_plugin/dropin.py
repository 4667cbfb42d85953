"""Our solver behind the signature of ehtim's ``selfcal``."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ehtclosure._adapters.observation import measured_of, visibilities_of
from ehtclosure._adapters.quiet import ehtim
from ehtclosure._core import units
from ehtclosure._core.arrays import Array, label_rows
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.extended import with_extended_flux
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.gains.prior import GainPrior
from ehtclosure._core.gains.solver import GainSolver
from ehtclosure._core.gains.table import node_gains
from ehtclosure._errors import InputError, require_known
from ehtclosure._plugin import selfcal as calibration

_MOST_ROUNDS = 20  # of choosing each gain's side of 1; two or three settle it


def selfcal(
    obs: Any,
    im: Any,
    sites: Iterable[str] = [],
    pol: str = "I",
    apply_singlepol: bool = False,
    method: str = "both",
    minimizer_method: str = "BFGS",
    pad_amp: float = 0.0,
    gain_tol: Any = calibration.EHTIM_WIDTH,
    solution_interval: float = 0.0,
    scan_solutions: bool = False,
    ttype: str = "direct",
    fft_pad_factor: float = 2,
    caltable: bool = False,
    debias: bool = True,
    apply_dterms: bool = False,
    copy_closure_tables: bool = False,
    processes: int = -1,
    show_solution: bool = False,
    msgtype: str = "bar",
    use_grad: bool = False,
) -> Any:
    """Self-calibrate `obs` to `im`, and return an ``Obsdata``, or with `caltable` a ``Caltable``.

    Each argument means what it does in ehtim. Those that only choose how ehtim computes change
    nothing: `minimizer_method`, `ttype`, `fft_pad_factor`, `processes`, `msgtype` and `use_grad`.

    Parameters
    ----------
    sites
        The stations to solve for, or none for all. Names that the array lacks are passed over.
    gain_tol
        The width of the log amplitudes: a number, a pair for gains above and below 1, or a
        dictionary of those by station, with a ``"default"``.
    pad_amp
        A fraction of each amplitude, added to its sigma in quadrature for the solution.
    debias
        Whether ``method="amp"`` takes the noise's share off the amplitudes.
    apply_singlepol
        Whether a solution for RR or LL leaves the other hand alone.
    apply_dterms
        Whether the model first gets the leakage that ``obs.tarr`` states.
    """
    require_known(method, ("both", "amp", "phase"), "method")
    if apply_singlepol and (obs.polrep != "circ" or pol not in ("RR", "LL")):
        raise InputError("apply_singlepol needs circular products, and a pol of RR or LL")
    every_row = visibilities_of(obs, pol)
    usable = every_row.usable_rows()
    data = every_row.select(usable)
    if apply_dterms:
        model = with_extended_flux(data, _with_leakage(obs, im, pol)[usable])[0]
    else:
        model = calibration.model_for(im, obs, data, pol)[0]
    if method == "amp":
        data, model = calibration.amplitudes_alone(data, model, debias)
    padding = units.positive(pad_amp, "pad_amp", or_zero=True) * np.abs(data.vis)
    data = replace(data, sigma=np.hypot(data.sigma, padding))

    names = [sites] if isinstance(sites, str) else list(sites)
    is_solved = np.isin(data.stations, names) | (not names)
    widths = np.array([_tolerances(gain_tol, name) for name in data.stations])
    interval = calibration.solution_intervals(
        every_row, solution_interval, scan_solutions, GainPrior()
    )
    own = GainGraph(data, label_rows(interval[usable]))
    graph = GainGraph(every_row, interval)
    correction = np.ones(graph.size, complex)  # a station with no usable row keeps its data
    if is_solved[data.observing].any():
        solved = own.per_node(graph.first[usable], graph.second[usable])
        correction[solved] = 1 / _gains(data, model, own, widths, is_solved, method)

    stations = np.array(data.stations)[graph.station]
    if show_solution:
        print(dict(zip(stations.tolist(), np.abs(1 / correction).tolist(), strict=True)))
    hands = {
        hand: np.ones(graph.size) if apply_singlepol and hand != pol[0] else correction
        for hand in "RL"
    }
    if caltable:
        begins = np.full(interval.max() + 1, np.inf)
        np.minimum.at(begins, interval, every_row.time)
        return calibration.caltable_of(obs, stations, begins[graph.group], *hands.values())
    factors = {}
    for name in measured_of(obs):
        first, second = tuple(name if obs.polrep == "circ" else "RR")
        factors[name] = hands[first][graph.first] * hands[second][graph.second].conj()
    result = calibration.calibrated(obs, factors)
    for table in ("camp", "logcamp", "cphase"):
        setattr(result, table, getattr(obs, table, None) if copy_closure_tables else None)
    return result


def _tolerances(gain_tol: Any, station: str) -> list[float]:
    """The widths of this station's gains above 1, and below."""
    if isinstance(gain_tol, Mapping):
        gain_tol = gain_tol.get(station, gain_tol.get("default", calibration.EHTIM_WIDTH))
    if np.shape(gain_tol) not in ((), (2,)):
        raise InputError(f"gain_tol must be a number or a pair for each station, not {gain_tol!r}")
    widths = [units.number(each, "gain_tol") for each in np.broadcast_to(gain_tol, 2).tolist()]
    if min(widths) <= 0:
        raise InputError(f"gain_tol must be above 0, not {gain_tol!r}")
    return widths


def _gains(
    data: Visibilities, model: Array, graph: GainGraph, widths: Array, is_solved: Array, method: str
) -> Array:
    """For each node of the `graph`. `widths` has a row for each station: above 1, and below.

    The solver has one width for a station. So each station stands in it twice, once for each side,
    and a gain changes sides until it lies on its own.
    """
    names = tuple(f"{number:04}" for number in range(widths.size))
    given = GainPrior(amp=dict(zip(names, widths.ravel().tolist(), strict=True)))
    is_below = np.zeros(graph.size, bool)
    for _ in range(_MOST_ROUNDS):
        station = 2 * graph.station + is_below
        sided = replace(data, first=station[graph.first], second=station[graph.second])
        sided = replace(sided, stations=names)
        prior = calibration.restricted(given, sided, method, np.repeat(is_solved, 2))
        solver = GainSolver(sided, prior, graph.group[graph.first])
        gains = node_gains(solver, solver.solve(model))
        wanted = (np.abs(gains) < 1) & (np.ptp(widths, axis=1) > 0)[graph.station]
        if np.array_equal(wanted, is_below):
            break
        is_below = wanted
    return gains


def _with_leakage(obs: Any, im: Any, pol: str) -> Array:
    """The model of every row, through ehtim's own Jones matrices."""
    clean = im.observe_same_nonoise(copy.copy(obs), ttype="direct")
    calibrated = dict.fromkeys(("ampcal", "phasecal", "opacitycal", "frcal"), True)
    clean.data = ehtim.observing.obs_simulate.add_jones_and_noise(
        clean, add_th_noise=False, dcal=False, dterm_offset=0.0, verbose=False, **calibrated
    )
    return visibilities_of(clean, pol).vis
