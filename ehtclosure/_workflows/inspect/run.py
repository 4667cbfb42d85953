"""What an observation holds, and how best to image it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ehtclosure._core.data.averaging import average
from ehtclosure._core.data.band import Band, joint_target, total_left_out
from ehtclosure._core.data.calibrated import Calibrated
from ehtclosure._core.data.power import GAUSSIAN_SNR, LOW_SNR_SHARE
from ehtclosure._core.data.sites import open_sites_of, shared_sites
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE, GainGraph
from ehtclosure._errors import InputError
from ehtclosure._io.guard import Guard
from ehtclosure._io.load import load_bands
from ehtclosure._results.ownership import signature
from ehtclosure._version import __version__
from ehtclosure._workflows.data import checks
from ehtclosure._workflows.data.observed import without_dead_stations
from ehtclosure._workflows.data.selection import describe_outliers, list_outliers

FORMAT_VERSION = 2

_TRIAL_AVERAGES = (None, 300.0, 120.0, 60.0, 30.0, 20.0)  # whole scans, then seconds
# ehtim forms its sets in Python loops; past these sizes that takes minutes.
_MOST_ROWS_FOR_EHTIM, _MOST_STATIONS_FOR_EHTIM = 100_000, 30


def inspect(observations: Any, *, source: str | None = None) -> dict[str, Any]:
    """Describe unaveraged data: totals over all bands, and each band under ``"bands"``.

    `observations` is a file name or an ``Obsdata``, or a list of them. `source` chooses among
    the sources of a file.
    """
    return _report(load_bands(observations, source))


def inspect_and_draw(
    observations: Any, source: str | None, picture: Path | None, guard: Guard
) -> dict[str, Any]:
    if picture is None:
        return inspect(observations, source=source)
    from ehtclosure._plots.report import data_pages  # matplotlib is slow to load
    from ehtclosure._plots.style import write_pages

    if (path := picture.expanduser()).suffix.lower() != ".pdf":
        raise InputError(f"the plots take several pages, so {picture} must end in .pdf")
    guard.check(path.parent, [path.name])
    report = _report(bands := load_bands(observations, source))
    with guard.staged(path.parent) as scratch:
        write_pages(scratch / path.name, data_pages(scan_averages(bands)), signature("inspection"))
    return report


def scan_averages(bands: list[Band]) -> Calibrated:
    """With outliers and dead stations left in, since they are what a first look is for."""
    means = [average(band, None, align=True)[0].data for band in bands]
    return Calibrated.raw(Visibilities.join_bands(means))


def _report(bands: list[Band]) -> dict[str, Any]:
    mixed = checks.distant_frequencies(bands), checks.distant_dates(bands)
    described = [_describe(band, mixed) for band in bands]
    data = Visibilities.join_bands([band.data for band in bands])

    def total(key: str) -> int | None:
        values = [band[key] for band in described]
        return None if None in values else sum(values)

    def union(key: str) -> list[Any]:
        items = [item for band in described for item in band[key]]
        return [item for k, item in enumerate(items) if item not in items[:k]]

    counts = "time_stamps", "scans", "visibilities", "phase_dof", "amplitude_dof"
    return {
        "version": FORMAT_VERSION,
        "ehtclosure": __version__,
        "source": bands[0].target.source,
        **joint_target(bands).date_entries(),
        "stations": sorted(union("stations")),
        **{key: total(key) for key in (*counts, "ehtim_misses_phase", "ehtim_misses_amplitude")},
        "left_out": total_left_out(bands),
        "low_snr_share": _low_snr_share(data),
        "redundant_sites": union("redundant_sites"),
        "advice": union("advice"),
        "bands": described,
    }


def _describe(band: Band, mixed: tuple[str | None, ...]) -> dict[str, Any]:
    data = band.data
    graph = GainGraph(data)
    dof = {"phase": graph.closure_dof(PHASE), "amplitude": graph.closure_dof(AMPLITUDE)}
    stations = [name for name, seen in zip(data.stations, data.observing, strict=True) if seen]
    ratio, complaint = checks.weight_complaint(band)
    outliers = [{k: v for k, v in row.items() if k != "row"} for row in list_outliers(data)]
    means = [average(band, None, align=True)[0]]
    dead = without_dead_stations(means, means)[1]
    findings = *mixed, complaint, *dead, checks.no_signal(means), checks.varying_source(data)
    misses: dict[str, int | None] = dict.fromkeys(dof)
    if not dof["phase"]:  # no loops at all, which ehtim cannot count
        misses = dict.fromkeys(dof, 0)
    elif len(data) <= _MOST_ROWS_FOR_EHTIM and len(stations) <= _MOST_STATIONS_FOR_EHTIM:
        from ehtclosure._adapters.stock import minimal_set_sizes  # after the files have been read

        misses = {kind: dof[kind] - size for kind, size in minimal_set_sizes(band).items()}
    return {
        "name": band.name,
        "frequency": band.target.frequency,
        "mjd": band.target.mjd,
        "stations": stations,
        "time_stamps": int(data.stamp.max()) + 1,
        "scans": len(np.unique(data.scan)),
        "visibilities": len(data),
        "left_out": band.left_out,
        "median_snr": float(np.median(data.snr)),
        "low_snr_share": _low_snr_share(data),
        **{f"{kind}_dof": count for kind, count in dof.items()},
        **{f"ehtim_misses_{kind}": count for kind, count in misses.items()},
        "redundant_sites": [list(site) for site in shared_sites(data)],
        "notes": list(band.notes),
        "outliers": outliers,
        "sigma_ratio": None if np.isinf(ratio) else ratio,
        "non_closing": (open_sites := open_sites_of(means[0].data)),
        "advice": [*_advice(band, dof), *_faults(outliers, open_sites, findings)],
    }


def _faults(
    outliers: list[dict[str, Any]],
    open_sites: dict[str, float],
    findings: tuple[str | None, ...],
) -> list[str]:
    found = [f"Imaging leaves out these amplitude outliers: {describe_outliers(outliers)}."] * bool(
        outliers
    )
    found += [
        f"Triangles through {pair} should close on zero, and show errors of {size:.0%} on its "
        "stations' baselines."
        for pair, size in open_sites.items()
    ]
    return found + [f"{text[0].upper()}{text[1:]}." for text in findings if text]


def _low_snr_share(data: Visibilities) -> float:
    return float(np.mean(data.snr < GAUSSIAN_SNR))


def _advice(band: Band, dof: dict[str, int]) -> list[str]:
    best, advice = band, "Phases are not stable over even 20 s: use --average none."
    for seconds in _TRIAL_AVERAGES:
        mean, decorrelated = average(band, seconds)
        if not decorrelated:
            best = mean
            if seconds is None:
                advice = "Average over scans, the default: no phase instability shows."
            elif len(mean.data) < len(band.data):
                advice = f"Phases are not stable over a scan: use --average {seconds:g}."
            else:
                advice = "Phases are not stable between time stamps: use --average none."
            break
    if _low_snr_share(best.data) > LOW_SNR_SHARE:
        terms = "Even then much of the data is below S/N 3: use --method vis_marg."
    elif _low_snr_share(band.data) > LOW_SNR_SHARE:
        terms = "Once averaged, the data suit --method closure or marginal; unaveraged, vis_marg."
    else:
        terms = "The S/N suits the Gaussian terms: use --method closure or marginal."
    lacking = {
        "phase": "There is no closure phase: imaging needs a phase prior (--gain-phase).",
        "amplitude": "There is no closure amplitude: use --method marginal with --gain-amp.",
    }
    return [advice, *([text for kind, text in lacking.items() if not dof[kind]] or [terms])]
