"""Classical imaging: self-calibrate and image in turn."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
import pandas as pd

from ehtclosure._core.arrays import Array
from ehtclosure._core.gains.solver import GainSolver
from ehtclosure._core.likelihoods.visibility import CalibratedLikelihood
from ehtclosure._errors import warn
from ehtclosure._workflows.image.scene import Scene
from ehtclosure._workflows.image.schedule import Reconstruction, round_record
from ehtclosure._workflows.image.terms import Terms
from ehtclosure._workflows.running.progress import Progress

_MOST_SELFCAL_ROUNDS = 200
# Settled: over this many rounds, the objective moved as little as this much χ²/dof would move it.
_SELFCAL_PATIENCE, _SELFCAL_SETTLED = 5, 2e-3


def alternate(scene: Scene, instrument: Terms, pixels: Array, progress: Progress) -> Reconstruction:
    """Solve and image in turn, from `pixels`, until the image settles.

    Every solve is against the original data, so the prior counts once, and both steps lower
    the objective that ``vis_marg`` minimises directly. Plain alternation crawls, because gains
    solved against an image make the data agree with it. So each solve looks ahead along the
    image's recent drift (Nesterov's momentum), starting afresh whenever that overshoots.
    """
    began = time.perf_counter()
    data = scene.data
    solver = GainSolver(data, instrument.prior)
    weight = scene.data_weight
    before = pixels
    records, streak = [], 0
    for number in range(1, _MOST_SELFCAL_ROUNDS + 1):
        progress(f"selfcal, round {number}")
        ahead = pixels + streak / (streak + 3) * (pixels - before)
        gains = solver.baseline_gains(solver.solve(scene.operator.forward(ahead)))
        calibrated = replace(data, vis=data.vis / gains, sigma=data.sigma / np.abs(gains))
        term = CalibratedLikelihood(calibrated)
        before = pixels
        pixels = scene.minimise([(term, 2 * weight * term.dof / solver.dof)], pixels)
        chi2 = instrument.reduced_chi2(scene.operator.forward(pixels), ["vis_marg"])
        record = round_record(number, weight, before, pixels, chi2)
        penalty = scene.regularisers.evaluate(pixels, np.log(np.maximum(pixels, 1e-300)))[0]
        records.append(record | {"objective": 2 * weight * record["chi2_vis_marg"] + penalty})
        recent = [each["objective"] for each in records[-_SELFCAL_PATIENCE - 1 :]]
        if len(recent) > _SELFCAL_PATIENCE and np.ptp(recent) < _SELFCAL_SETTLED * weight:
            break
        streak = streak + 1 if recent[-1] == min(recent[-2:]) else 0
    else:
        warn(f"self-calibration had not settled after {_MOST_SELFCAL_ROUNDS} rounds")
    return Reconstruction(pixels, time.perf_counter() - began, pd.DataFrame(records))
