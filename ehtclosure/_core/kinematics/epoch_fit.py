"""The work on one epoch, given what the tracks expect of it. Epochs can run side by side."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ehtclosure._core.arrays import Array
from ehtclosure._core.components.climb import climb
from ehtclosure._core.components.misfit import Sizes
from ehtclosure._core.components.shapes import EAST, NORTH, Scales
from ehtclosure._core.components.sky import ComponentSky, Coverage
from ehtclosure._core.gains.model import PARTS, GainModel
from ehtclosure._core.gains.self_calibration import Gains, SelfCalibration
from ehtclosure._core.kinematics.epochs import Epoch
from ehtclosure._core.kinematics.held import Expected, Held, SteadyJet
from ehtclosure._core.kinematics.scan import Probes
from ehtclosure._core.least_squares import NormalEquations
from ehtclosure._core.tuning.instrument import DRIFT_HOURS, MEDIAN

SEEN = 2.5  # sigmas of flux, for a component to count as found in its epoch


class EpochTask(NamedTuple):
    """An `epoch` whose components are the core, the `expected` ones, and then any others."""

    epoch: Epoch
    sizes: Sizes
    expected: Expected
    jet: SteadyJet


@dataclass(frozen=True, eq=False)
class EpochFit:
    """One epoch's part in the fit of all.

    Attributes
    ----------
    epoch
        With the fitted components.
    equations
        Of the expected values and of the steady jet, with all else marginalised.
    covariance
        Of the components' free parameters, given the tracks.
    significance
        The flux of each in its own errors.
    log_evidence
        Given the tracks and the steady jet.
    """

    epoch: Epoch
    sizes: Sizes
    equations: NormalEquations
    covariance: Array
    significance: Array
    reduced_chi2: float
    log_evidence: float


def fit_epoch(task: EpochTask) -> EpochFit:
    held, sky = _climbed(task)
    likelihood = held.likelihood
    covariance = held.equations(sky).covariance()
    variances = np.diag(covariance)
    errors = np.sqrt((variances[sky.starts + NORTH] + variances[sky.starts + EAST]) / 2)
    return EpochFit(
        task.epoch._replace(components=sky.components, errors=errors),
        likelihood.sizes,
        held.of_tracks(sky),
        covariance,
        held.significance(sky),
        likelihood.reduced_chi2(sky),
        held.log_evidence(sky),
    )


def scan_epoch(task: EpochTask, probes: Probes) -> Array:
    """The log evidence for each probe, as if the unlinked components were not there."""
    held, sky = _climbed(task)
    knots = probes.visibilities(sky.coverage.k) * sky.fringe_of(sky.components[0])
    step = held.likelihood.equations_along(sky, np.vstack([sky.slopes, knots]))
    matrix, right = held.with_prior(step, sky)
    size = len(sky.vector)
    unlinked = sky.starts[len(task.expected.values) + 1 :]
    right += matrix[:, unlinked] @ sky.vector[unlinked]
    is_free = (sky.vector > sky.bounds[0]) & (np.arange(size) < unlinked.min(initial=size))
    of_knots = size + np.arange(len(knots))
    matrix, right = NormalEquations(matrix, right).given(np.flatnonzero(is_free), of_knots)
    return probes.log_evidence(right, np.maximum(np.diag(matrix), 0))


def _climbed(task: EpochTask) -> tuple[Held, ComponentSky]:
    """Without the unlinked components that the features and the steady jet make needless."""
    data = task.epoch.calibrated.data
    # The stored data have lost their gains, but those are as free as ever.
    widths = np.outer(MEDIAN[: len(PARTS)], np.ones(len(data.stations)))
    gains = GainModel(widths, np.full(len(data.stations), np.inf), DRIFT_HOURS, shared=True)
    model = task.epoch.calibrated.models.mean(axis=0)
    calibration = SelfCalibration(data, model, Gains.unit(data, gains))
    sky = ComponentSky(task.epoch.components, Coverage.of(data), Scales.of(data), np.zeros(2))
    sky = _aligned(sky, task.jet, calibration)
    while True:
        held = Held(calibration, sky, task.sizes, task.expected, task.jet)
        sky = climb(held, sky)
        is_kept = held.significance(sky) > SEEN
        is_kept[: len(task.expected.values) + 1] = True
        if is_kept.all():
            return held, sky
        sky = sky.of([*itertools.compress(sky, is_kept)])


def _aligned(sky: ComponentSky, jet: SteadyJet, calibration: SelfCalibration) -> ComponentSky:
    """Moved onto the model that the gains are linear about."""
    k = sky.coverage.k
    phase = np.angle(calibration.model / (sky.visibilities + jet.values @ jet.terms(sky)))
    weighted = k * calibration.weight
    return sky.moved(np.linalg.lstsq(weighted @ k.T, weighted @ phase)[0])
