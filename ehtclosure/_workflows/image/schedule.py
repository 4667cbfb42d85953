"""Rounds of rising data weight, which every method follows."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.likelihoods.base import Likelihood
from ehtclosure._core.sky.images import blur
from ehtclosure._workflows.image.scene import Scene
from ehtclosure._workflows.image.terms import Terms
from ehtclosure._workflows.model.priors import term_names
from ehtclosure._workflows.running.progress import Progress, silent

# Data weights, as fractions of the last. The image is blurred to the resolution between rounds.
SCHEDULE = (0.02, 0.02, 0.2, 0.2, 1.0, 1.0)
# A pilot run already fits the data, and a low weight or a blur would only undo that.
_POLISH = (1.0, 1.0)

Minimiser = Callable[[Array, float], Array]


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """An image, with the time and the record of the rounds that made it."""

    pixels: Array
    seconds: float
    rounds: pd.DataFrame


def follow_schedule(
    scene: Scene,
    instrument: Terms,
    method: str,
    minimise: Minimiser,
    progress: Progress = silent,
    first: Minimiser | None = None,
) -> Reconstruction:
    """`first` takes the place of `minimise` in the first round."""
    began = time.perf_counter()
    pixels = np.exp(scene.regularisers.log_prior) if scene.start is None else scene.start.pixels
    polish = scene.start is not None and method != "ehtim"
    schedule, fwhm = (_POLISH, 0.0) if polish else (SCHEDULE, scene.regularisers.resolution)
    records = []
    for number, fraction in enumerate(schedule, 1):
        progress(f"{method}, round {number} of {len(schedule)}")
        weight = fraction * scene.data_weight
        before = pixels
        if number == 1:
            pixels = (first or minimise)(pixels, weight)
        else:
            pixels = minimise(blur(pixels, fwhm), weight)
        chi2 = instrument.reduced_chi2(
            scene.operator.forward(pixels), term_names(method, instrument.prior)
        )
        records.append(round_record(number, weight, before, pixels, chi2))
    return Reconstruction(pixels, time.perf_counter() - began, pd.DataFrame(records))


def round_record(
    number: int, weight: float, before: Array, after: Array, chi2: dict[str, float]
) -> dict[str, float]:
    change = float(np.linalg.norm(after - before) / np.linalg.norm(after))
    return {"round": number, "data_weight": weight, "image_change": change} | {
        f"chi2_{name}": value for name, value in chi2.items()
    }


def own_minimiser(scene: Scene, terms: Sequence[Likelihood]) -> Minimiser:
    def minimise(start: Array, weight: float) -> Array:
        # One complex term holds both the phases and the amplitudes, so it counts double.
        return scene.minimise([(term, 2 * weight / len(terms)) for term in terms], start)

    return minimise
