import copy
from dataclasses import replace

import numpy as np
import pytest
from simulated import small_model

from ehtclosure._core.gains.model import PARTS
from ehtclosure._core.posterior.hyperparameters import HyperSampler
from ehtclosure._core.posterior.pilot import _too_good
from ehtclosure._core.posterior.stations import StationErrors
from ehtclosure._core.tuning import instrument

LEAST = dict(zip((*PARTS, "noise", "noise_floor"), (*instrument.LEAST, 0.012), strict=True))


def fitting_model(method, estimated, noisy, error=1.0, bands=1):
    """Its data fit the sky at zero to `error` times their noise."""
    rng, model = np.random.default_rng(2), small_model(method, bands=bands)
    data = model.data
    vis = model.sky.seen_by(data)(np.zeros(model.sky.blocks.size)).visibilities
    errors = StationErrors(
        replace(model.gains, estimated=estimated),
        replace(model.instrument.noise, estimated=noisy, floor=0.004, lowest=0.1),
    )
    model = replace(model, data=replace(data, vis=vis, sigma=0.04 * np.abs(vis)), instrument=errors)
    noise = model.noisy_data().sigma * (rng.normal(size=(len(vis), 2)) @ [1, 1j])
    gain = np.exp(0.15 * rng.normal(size=len(data.stations)))
    measured = (vis + error * noise) * gain[data.first] * gain[data.second]
    model = model.with_hyperparameters({"noise_floor": 0.012 if error == 1 else 0.004})
    return replace(model, data=replace(model.data, vis=measured)), vis


def assert_conditional(model, name, least, most, count=200):
    """The mean of a function of the draws equals the mean of its conditional means."""
    rng, sky = np.random.default_rng(0), np.zeros(model.sky.blocks.size)
    sampler = HyperSampler(model, sky, model.instrument.hyperparameters)
    position = sampler.density.position_of(sky)
    position[len(sky) :] = own = rng.normal(size=sampler.density.likelihood.size)
    vis = sampler.density.sky(position).visibilities
    edges = np.linspace(*np.log([least, most]), 17)
    logs, drawn, expected = (edges[1:] + edges[:-1]) / 2, [], []
    for number in range(count):
        sampler.update(position, rng)
        drawn.append(np.log(np.ravel(sampler.values[name])[0]))
        if number % 40 == 19:
            costs = []
            for log in logs:
                value = np.array(sampler.values[name])
                value.flat[0] = np.exp(log)
                tried = copy.copy(sampler)
                tried.values = sampler.values | {name: value}
                tried.density = sampler.density_at(tried.values)
                costs.append(tried.density.likelihood(vis, own)[0] - tried.log_weight)
            weight = np.exp(min(costs) - np.array(costs))
            expected.append([np.average(logs**power, weights=weight) for power in (1, 2)])
    mean, square = np.mean(expected, axis=0)
    spread = np.sqrt(square - mean**2)
    assert np.mean(drawn[10:]) == pytest.approx(mean, abs=0.3 * spread)
    assert np.std(drawn[10:]) == pytest.approx(spread, rel=0.2)
    return sampler.values


@pytest.mark.parametrize(
    ("method", "estimated", "noisy", "name"),
    [
        ("marginal", ("offset",), False, "offset"),
        ("closure", (), True, "noise_floor"),
        ("vis_marg", (), True, "noise"),
    ],
)
def test_a_width_has_the_conditional_that_quadrature_gives(method, estimated, noisy, name):
    model = fitting_model(method, estimated, noisy)[0]
    start = model.instrument.hyperparameters
    least = max(LEAST[name], instrument.LEAST_OF_ESTIMATE * start[name].flat[0])
    least *= 0.1 if noisy else 1
    values = assert_conditional(model, name, least, 0.012 if name == "noise_floor" else 0.5)
    for fixed in start.keys() - {*estimated, *["noise", "noise_floor"] * noisy}:
        np.testing.assert_array_equal(values[fixed], start[fixed])


def test_the_complex_determinant_is_the_gaussian_one_at_high_snr():
    sky, changes = np.zeros(82), []
    for method in ("marginal", "vis_marg"):
        model = fitting_model(method, PARTS, True, error=0.99)[0]
        wider = model.with_hyperparameters(
            {k: 1.5 * v for k, v in model.instrument.hyperparameters.items()}
        )
        changes.append(np.diff([each.density(sky).likelihood.log_det for each in (model, wider)]))
    assert changes[0] > 30 and changes[1] == pytest.approx(changes[0], rel=0.03)


@pytest.mark.parametrize(("error", "expected"), [(0.3, True), (0.99, False)])
def test_only_data_that_fit_far_too_well_may_lower_the_floors(error, expected):
    model, vis = fitting_model("marginal", (), True, error, bands=3)
    assert _too_good(model, [vis]) == expected
