"""What a run chose and found, as ``summary.json`` holds it."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from ehtclosure._core.gains.model import PARTS
from ehtclosure._core.noise import StationNoise
from ehtclosure._version import __version__
from ehtclosure._workflows.options.sample import SampleSettings
from ehtclosure._workflows.sampling import measures
from ehtclosure._workflows.sampling.measures import Estimate, described
from ehtclosure._workflows.sampling.mode import Mode

FORMAT_VERSION = 1
FILES = (
    "mean.fits",
    "std.fits",
    "draws.fits",
    "restored.fits",
    "gains.csv",
    "summary.json",
    "chains.nc",
    "visibilities.nc",
    "posterior.png",
    "report.pdf",
)
POLARISED_FILES = (
    *(f"{kind}_{stokes}.fits" for kind in ("mean", "std", "draws") for stokes in "QU"),
    "leakage.csv",
)
VARIABLE_FILES = ("light_curve.csv", "movie.fits", "movie.gif")


def summarise(mode: Mode) -> dict[str, Any]:
    settings = mode.settings
    observed, (scalars, chi2, statistics) = (
        mode.observed,
        map(mode.column, ("scalars", "chi2", "statistics")),
    )
    flux = mode.convergence.scalars.get("flux", {"rhat": 1.0, "bulk": float(scalars.size)})
    summary = {
        "version": FORMAT_VERSION,
        "kind": "posterior",
        "ehtclosure": __version__,
        "source": observed.target.source,
        "data": [band.name for band in observed.bands],
        "settings": settings.as_dict(),
        "converged": mode.convergence.reached,
        "chosen": _chosen(mode, settings),
        **{name: described(Estimate(scalars[name].ravel())) for name in scalars.dtype.names or ()},
        "chi2": {name: float(chi2[name].mean()) for name in chi2.dtype.names or ()},
        "diagnostics": asdict(mode.convergence)
        | {
            "draws": scalars.size,
            "gradients": int(np.concatenate(mode.joined("statistics"))["n_steps"].sum()),
            "starts": mode.starts,
            "retried_share": float(np.concatenate(mode.joined("statistics"))["retried"].mean()),
            "acceptance": statistics["acceptance_rate"].mean(axis=1).tolist(),
            "flux_rhat": flux["rhat"],
            "flux_effective": flux["bulk"],
        },
        "position": asdict(mode.placement),
        "notes": [*observed.notes, *mode.placement.notes(mode.grid.step, observed.resolution)],
        "warnings": [],
    }
    if settings.measure:
        ring = measures.estimates(mode.ring)
        summary["ring"] = {name: described(each) for name, each in ring.items()}
        summary["warnings"] = measures.ring_warnings(ring)
    if settings.variable:
        length = float(observed.data.uv_distance.max() / 2)
        summary["flicker_amplitude"] = described(Estimate(mode.movie.amplitude(length))) | {
            "baseline": length
        }
    if mode.polarisation:
        summary["polarisation"] = mode.polarisation.summary(bool(settings.measure))
    return summary


def files_of(settings: SampleSettings) -> tuple[str, ...]:
    return FILES + POLARISED_FILES * settings.polarisation + VARIABLE_FILES * settings.variable


def optional_files(summary: Any) -> set[str]:
    """Those that a posterior lists as its own, and that would mislead beside another's."""
    try:
        polarised = POLARISED_FILES * ("polarisation" in summary)
        variable = VARIABLE_FILES * ("flicker" in summary)
        return {*(mode["mean"] for mode in summary["modes"][1:]), *polarised, *variable}
    except (KeyError, TypeError):
        return set()


def mean_file(mode: int) -> str:
    return f"mode-{mode + 1}.fits" if mode else "mean.fits"


def stokes_file(kind: str, stokes: str) -> str:
    return f"{kind}.fits" if stokes == "I" else f"{kind}_{stokes}.fits"


def _chosen(mode: Mode, settings: SampleSettings) -> dict[str, Any]:
    model, noise = mode.model, mode.model.noise
    assert isinstance(noise, StationNoise)
    data, estimated = model.data, model.gains.shared
    widths = dict(zip(PARTS * estimated, model.gains.widths, strict=False)) | {
        "noise": noise.fraction
    }
    return {
        "likelihood": model.method.name,
        **asdict(mode.grid),
        "nodes": list(model.sky.layout.mesh.shape),
        **dict.fromkeys(("resolution", "beam"), data.resolution),  # the second is the older name
        "gain_prior": None if estimated else asdict(settings.given_prior()),
        "gain_timescale": model.gains.timescale,
        "stations": {
            data.stations[k]: {part: float(values[k]) for part, values in widths.items()}
            for k in np.flatnonzero(data.observing)
        },
        "noise_floor": noise.floor,
    }
