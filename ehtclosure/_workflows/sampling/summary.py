"""What a run chose and found, as ``summary.json`` holds it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from ehtclosure._core.gains.errors import PARTS
from ehtclosure._core.likelihoods.terms import term_names
from ehtclosure._core.sky.images import blur, overlap
from ehtclosure._core.sky.model import SCALARS
from ehtclosure._version import __version__
from ehtclosure._workflows.sampling import measures
from ehtclosure._workflows.sampling.measures import Estimate, described
from ehtclosure._workflows.sampling.outcome import Outcome
from ehtclosure._workflows.sampling.settings import SampleSettings

FORMAT_VERSION = 1
FILES = (
    "mean.fits",
    "std.fits",
    "draws.fits",
    "restored.fits",
    "gains.csv",
    "summary.json",
    "chains.nc",
    "posterior.png",
    "report.pdf",
)


def summarise(outcome: Outcome, settings: SampleSettings) -> dict[str, Any]:
    chains, observed = outcome.chains, outcome.observed
    problem, scalars = chains.problem, np.concatenate(chains.column("scalars"))
    names = term_names(problem.method, bool(np.isinf(problem.phase_widths).all()))
    summary = {
        "version": FORMAT_VERSION,
        "kind": "posterior",
        "ehtclosure": __version__,
        "source": observed.target.source,
        "data": [band.name for band in observed.bands],
        "settings": settings.as_dict(),
        "converged": chains.convergence.reached,
        "chosen": _chosen(outcome),
        **{name: described(Estimate(each)) for name, each in zip(SCALARS, scalars.T, strict=True)},
        "chi2": dict(zip(names, chains.column("chi2").mean(axis=(0, 1)).tolist(), strict=True)),
        "diagnostics": asdict(chains.convergence)
        | {
            "draws": len(scalars),
            "gradients": int(np.concatenate(chains.joined("gradients")).sum()),
            "acceptance": chains.column("acceptance").mean(axis=1).tolist(),
            "divergent_share": float(chains.column("diverged").mean()),
        },
        "position": asdict(chains.placement),
        "notes": [*observed.notes, *chains.placement.notes(outcome.step)],
        "warnings": [],
    }
    if settings.measure:
        ring = measures.ring(outcome)
        summary["ring"] = {name: described(each) for name, each in ring.items()}
        summary["warnings"] = measures.ring_doubts(ring)
    return summary


def describe_modes(parts: Sequence[Outcome]) -> list[dict[str, Any]]:
    blurred = [blur(part.moments[0], part.beam_in_pixels / 2) for part in parts]
    return [
        {
            "chains": list(part.numbers),
            "mean": mean_file(number),
            "log_density": -part.potential,
            "overlap": overlap(image, blurred[0]),
        }
        for number, (part, image) in enumerate(zip(parts, blurred, strict=True))
    ]


def mean_file(mode: int) -> str:
    return f"mode-{mode + 1}.fits" if mode else "mean.fits"


def _chosen(outcome: Outcome) -> dict[str, Any]:
    problem = outcome.chains.problem
    data, errors = problem.data, problem.errors
    parts = PARTS if errors.given is None else PARTS[-1:]
    return {
        "likelihood": problem.method,
        "fov": outcome.grid.fov,
        "npix": outcome.grid.npix,
        "nodes": list(problem.mesh.shape),
        "beam": outcome.observed.beam,
        "gain_prior": errors.given and asdict(errors.given),
        "gain_timescale": (errors.given.amp_timescale if errors.given else errors.timescale),
        "stations": {
            data.stations[k]: {part: float(errors.widths[PARTS.index(part), k]) for part in parts}
            for k in np.flatnonzero(data.observing)
        },
        "noise_floor": errors.floor,
    }
