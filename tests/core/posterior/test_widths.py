import copy
from dataclasses import replace

import numpy as np
import pytest
from simulated import small_model

from ehtclosure._core.gains.graph import GainGraph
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


def cost_of(model, sampler, values, vis, own):
    """Minus the log posterior. Sampled gains stay fixed, so it then suits only the noise."""
    if not len(own):
        tried = copy.copy(sampler)
        tried.values, tried.density = values, sampler.density_at(values)
        return tried.density.likelihood(vis, own)[0] - tried.log_weight
    factors = GainGraph(model.data).factors(sampler.density.likelihood.draw_gains(vis, own, None))
    sigma = model.with_hyperparameters(values).noisy_data().sigma
    chi2 = np.sum(np.abs((model.data.vis - factors * vis) / sigma) ** 2)
    return chi2 / 2 + 2 * np.log(sigma).sum() - sampler._widths.log_prior(values)


def assert_conditional(model, name, least, most, count=200):
    """The mean of a function of the draws equals the mean of its conditional means."""
    rng, sky = np.random.default_rng(0), np.zeros(model.sky.blocks.size)
    sampler = HyperSampler(model, sky, model.instrument.hyperparameters)
    position = sampler.density.position_of(sky)
    position[len(sky) :] = rng.normal(size=sampler.density.likelihood.size)
    vis = sampler.density.sky(position).visibilities
    edges = np.linspace(*np.log([least, most]), 17)
    logs, drawn, expected = (edges[1:] + edges[:-1]) / 2, [], []
    for number in range(count):
        position = sampler.update(position, rng)
        drawn.append(np.log(np.ravel(sampler.values[name])[0]))
        own = position[len(sky) :]
        # Given the gains too, the conditionals differ more, and they cost less.
        if number % 40 == 19 or (len(own) and number % 4 == 3):
            costs = []
            for log in logs:
                value = np.array(sampler.values[name])
                value.flat[0] = np.exp(log)
                costs.append(cost_of(model, sampler, sampler.values | {name: value}, vis, own))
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


def test_sampled_gains_are_the_same_under_other_widths():
    for phase_width in (np.inf, 0.3):
        model = small_model("vis_marg", phase_width)
        sky = np.zeros(model.sky.blocks.size)
        first = model.density(sky)
        wider = {name: 3 * each for name, each in model.instrument.hyperparameters.items()}
        second = model.with_hyperparameters(wider).density(sky).likelihood
        vis = first.sky(sky + 0.1).visibilities
        own = np.random.default_rng(0).normal(size=second.size)
        moved = second.own_for(vis, *first.likelihood.gains(vis, own))
        factors = GainGraph(model.data).factors
        np.testing.assert_allclose(
            factors(second.draw_gains(vis, moved, None)),
            factors(first.likelihood.draw_gains(vis, own, None)),
        )


def test_the_widths_move_freely_beside_weak_sampled_gains():
    model, vis = fitting_model("vis_marg", PARTS, True)
    rng = np.random.default_rng(0)
    sigma = np.full(len(vis), np.median(np.abs(vis)) / 2)
    noisy = model.data.vis + sigma * (rng.normal(size=(len(vis), 2)) @ [1, 1j])
    model = replace(model, data=replace(model.data, vis=noisy, sigma=sigma))
    sky = np.zeros(model.sky.blocks.size)
    sampler = HyperSampler(model, sky + 0.3, model.instrument.hyperparameters)
    likelihood = sampler.density.likelihood
    truth = [0 * each for each in likelihood.gains(vis, np.zeros(likelihood.size))]
    position = np.r_[sky, likelihood.own_for(vis, *truth)]
    drawn = set()
    for _ in range(40):
        position = sampler.update(position, rng)
        drawn.add(sampler.values["drift"].sum())
    assert len(drawn) > 20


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
