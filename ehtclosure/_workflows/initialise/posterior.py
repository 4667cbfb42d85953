"""What is settled before the chains start: the field, the mesh, the envelope and the errors.

Pilot runs look at the source, first on a wide mesh and then on one fitted to what they saw. All
chains share the outcome, so that they sample one posterior.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.posterior.model import Model
from ehtclosure._core.posterior.pilot import Effort
from ehtclosure._core.sky.model import StaticSky
from ehtclosure._core.tuning import search as tuned
from ehtclosure._workflows.initialise.pilots import Search, Trial
from ehtclosure._workflows.initialise.priors import Priors
from ehtclosure._workflows.jobs import Runner
from ehtclosure._workflows.progress import Progress


def initialise(priors: Priors, run: Runner, progress: Progress) -> tuple[Model, bool]:
    """The model, and whether a jet ran into the edge of the widest pilot runs."""
    settings, search = (
        priors.settings,
        Search(priors, tuned.PILOTS, Effort(*tuned.BLIND), run, progress),
    )
    trial = blind = search.blindly()[0]
    search = replace(search, effort=Effort(*tuned.FITTED))
    for number in range(tuned.MOST_REFITS):
        middle = trial.middle_of_field(priors, settings.fov)
        layout = trial.image.fitted_layout(middle, settings.fov, settings.npix)
        new, old = layout.mesh.grid, trial.layout.mesh.grid
        if (
            number
            and max(new.fov / old.fov, old.fov / new.fov, old.step / new.step) < tuned.RESIZED
        ):
            break
        # Widths start wide again, or one poor image could pass its flaws on as good calibration.
        widths = np.maximum(priors.gains.widths, _typical(trial, "gain_widths"))
        model = replace(
            priors.model(layout, priors.method), gains=replace(priors.gains, widths=widths)
        )
        trial = search.of(model, f"fitted-{number + 1}")
    assert isinstance(model.sky, StaticSky)
    positions = np.concatenate([pilot.positions for pilot in trial.pilots])
    envelope = tuple(positions[:, model.sky.blocks["envelope"]].mean(axis=0).tolist())
    # Under closures the widths only serve to report gains, and only the blind runs estimate them.
    widths = _typical(trial if priors.method.fixes_scale else blind, "gain_widths")
    model = replace(
        model,
        sky=replace(model.sky, envelope=envelope, template=trial.image.share),
        gains=replace(priors.gains, widths=widths, estimated=()),
        noise=replace(priors.noise, fraction=_typical(trial, "noise"), estimated=False),
    )
    return model, not settings.fov and blind.spills


def _typical(trial: Trial, name: str) -> Array:
    return np.median([getattr(pilot, name) for pilot in trial.pilots], axis=0)
