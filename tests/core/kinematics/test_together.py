"""The joint fit, on epochs whose gains and models are given, so that `fit` need not run."""

from dataclasses import replace

import numpy as np
import pytest
from simulated import gaussian_visibilities

from ehtclosure._core.components.misfit import USUAL
from ehtclosure._core.components.shapes import Gaussian
from ehtclosure._core.components.smooth_jet import Cone
from ehtclosure._core.data.calibrated import Calibrated
from ehtclosure._core.kinematics import epoch_fit, together
from ehtclosure._core.kinematics.epoch_fit import EpochTask, fit_epoch
from ehtclosure._core.kinematics.epochs import Epoch, Linked, with_common_core
from ehtclosure._core.kinematics.held import Expected, SteadyJet, looks_of
from ehtclosure._core.sky import simulate

DATA = simulate.vlba_coverage(np.array([3.0, 5.0, 7.0, 9.0])).data
HEADING = np.array([0.8, 0.6])
CORE = [1.0, 0, 0, 30]


def knot(flux, distance, fwhm):
    return [flux, *(distance * HEADING), fwhm]


def epoch(time, sky, found, rng):
    """The `sky` has rows of flux, east, north and FWHM, of which `found` are in the epoch's fit."""
    model = gaussian_visibilities(DATA, np.array(sky))
    data = replace(DATA, vis=model + DATA.sigma * (rng.normal(size=(len(DATA), 2)) @ [1, 1j]))
    components = tuple(Gaussian.of(flux, (north, east), fwhm) for flux, east, north, fwhm in found)
    return Epoch(time, Calibrated(data, model[None]), components, np.full(len(found), 5.0))


def task(offsets=0.0):
    sky = [CORE, knot(0.1, 300, 90), knot(0.05, 520, 120)]
    own = epoch(0, sky, sky, np.random.default_rng(0))
    flux, east, north, fwhm = np.transpose(sky[1:])
    values = np.c_[north, east, looks_of(flux, fwhm, DATA.resolution)] + offsets
    covariance = np.diag(np.tile([3.0, 3.0, 0.03, 0.03], 2) ** 2)
    cone = Cone.along(values[:, :2], flux, 30, 1e4)
    jet = SteadyJet(cone, 0.01, np.zeros(len(cone.is_brightness)))
    return EpochTask(own, USUAL, Expected(values, covariance, DATA.resolution), jet)


def test_the_held_equations_have_the_slope_of_the_chi2():
    held, sky = epoch_fit._climbed(task())
    errors = np.diag(held.equations(sky).covariance()) ** 0.5
    sky = sky.at(sky.vector + errors * np.random.default_rng(1).random(len(errors)))
    steps = 1e-4 * np.diag(errors)
    falls = [held.chi2(sky.at(sky.vector - s)) - held.chi2(sky.at(sky.vector + s)) for s in steps]
    np.testing.assert_allclose(
        held.equations(sky).right * errors, np.divide(falls, 4e-4), 1e-3, 1e-3
    )


def test_an_epoch_tells_the_tracks_how_its_evidence_changes_with_them():
    offsets = np.array([[9, -6, 0.05, -0.1], [-8, 4, -0.1, 0.1]])
    tasks = task(), task(offsets)
    fits = [*map(fit_epoch, tasks)]
    matrix, right = fits[0].equations.take(np.arange(8))
    best = np.linalg.solve(matrix, right)
    spread = np.linalg.inv(matrix) + tasks[0].expected.covariance
    gaps = [each.expected.values.ravel() - best for each in tasks]
    near, far = (gap @ np.linalg.solve(spread, gap) / 2 for gap in gaps)
    assert far - near > 10
    assert fits[0].log_evidence - fits[1].log_evidence == pytest.approx(far - near, rel=0.2)


def test_a_missed_knot_is_found_a_cone_is_no_feature_and_a_spoilt_epoch_has_no_say(monkeypatch):
    monkeypatch.setattr(together, "_PASSES", 1)
    rng = np.random.default_rng(2)
    cone = [knot(0.002, each, 0.35 * each) for each in np.geomspace(50, 2000, 25)]
    epochs = []
    for time in np.arange(7) / 2:
        bright, missed = knot(0.15, 300 + 200 * time, 80), knot(0.02, 1000 + 250 * time, 150)
        of_cone = knot(0.02, 1500 + 60 * time, 700)
        epochs.append(epoch(time, [CORE, bright, missed, *cone], [CORE, bright, of_cone], rng))
    data = epochs[3].calibrated.data
    spoilt = replace(data, vis=data.vis * rng.lognormal(0, 0.3, len(data)))
    epochs[3] = epochs[3]._replace(calibrated=replace(epochs[3].calibrated, data=spoilt))

    joint, features = together.fit_together(epochs, lambda f, tasks: [*map(f, tasks)], rng)
    velocities = features.motion.values[features.order, 1]
    np.testing.assert_allclose(velocities, np.outer([250, 200], HEADING[::-1]), atol=10)
    assert features.is_robust[features.order].all()
    assert np.flatnonzero(joint.score.weights == 0).tolist() == [3]
    assert joint.jet.unit * joint.jet.cone.flux(joint.jet.values) == pytest.approx(0.05, rel=0.3)


def test_a_bright_new_knot_that_was_taken_for_the_core_is_put_right():
    rng = np.random.default_rng(3)
    sky = [CORE, knot(1.5, 100, 40), knot(0.1, 900, 100)]
    epochs = [epoch(0, sky, sky, rng), epoch(1, sky, [sky[1], sky[0], sky[2]], rng)]
    assert [each.components[0].flux for each in with_common_core(epochs)] == [1.0, 1.0]


def test_a_knot_that_passes_a_standing_feature_is_not_left_to_bounce_off_it():
    rng = np.random.default_rng(4)
    epochs = []
    for time in np.arange(10) / 2:
        both = [knot(0.08, 300 + 200 * time, 100), knot(0.08, 760, 100)]
        sky = [CORE, *sorted(both, key=lambda row: row[1])]
        epochs.append(epoch(time, sky, sky, rng))
    search = together._Search(epochs, lambda f, tasks: [*map(f, tasks)])
    bouncing = search.first(Linked(epochs, [np.arange(2)] * 10))
    assert bouncing.motion.accelerates.all()
    motion = search.crossed(bouncing).motion
    assert not motion.accelerates.any()
    assert sorted(np.hypot(*motion.values[:, 1].T)) == pytest.approx([0, 200], abs=10)
