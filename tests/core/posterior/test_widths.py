from dataclasses import replace

import numpy as np
import pytest
from simulated import small_model

from ehtclosure._core.gains.model import PARTS
from ehtclosure._core.posterior.pilot import _too_good
from ehtclosure._core.posterior.widths import WidthSampler, widths_of
from ehtclosure._core.tuning import instrument


def fitting_model(method, estimated, noisy, error=1.0, bands=1):
    """Its data fit the sky at zero to `error` times their noise."""
    rng, model = np.random.default_rng(2), small_model(method, bands=bands)
    data = model.data
    vis = model.sky.seen_by(data)(np.zeros(model.sky.blocks.size)).visibilities
    model = replace(
        model,
        data=replace(data, vis=vis, sigma=0.04 * np.abs(vis)),
        gains=replace(model.gains, estimated=estimated),
        noise=replace(model.noise, estimated=noisy, floor=0.004, lowest=0.1),
    )
    noise = model.noisy_data().sigma * (rng.normal(size=(len(vis), 2)) @ [1, 1j])
    gain = np.exp(0.15 * rng.normal(size=len(data.stations)))
    measured = (vis + error * noise) * gain[data.first] * gain[data.second]
    highest = replace(model.noise, floor=0.012 if error == 1 else 0.004)
    return replace(model, data=replace(model.data, vis=measured), noise=highest), vis


@pytest.mark.parametrize(
    ("method", "estimated", "noisy", "row"),
    [("marginal", PARTS[1:2], False, 1), ("closure", (), True, 4), ("vis_marg", (), True, 3)],
)
def test_a_width_has_the_conditional_that_quadrature_gives(method, estimated, noisy, row):
    """The mean of a function of the draws equals the mean of its conditional means."""
    model, vis = fitting_model(method, estimated, noisy)
    rng, sky = np.random.default_rng(0), np.zeros(model.sky.blocks.size)
    sampler, widths = WidthSampler(model, sky), widths_of(model)
    density, where = sampler.density(widths), np.s_[row] if row == 4 else np.s_[row, 0]
    position = density.position_of(sky)
    position[len(sky) :] = own = rng.normal(size=density.likelihood.size)
    least = np.maximum([*instrument.LEAST, 0.012], instrument.LEAST_OF_ESTIMATE * widths[:, 0])
    least[3:] *= 0.1
    edges = np.linspace(*np.log([least[row], 0.012 if row == 4 else 0.5]), 17)
    logs, drawn, expected = (edges[1:] + edges[:-1]) / 2, [], []
    for number in range(200):
        widths, density = sampler.update(widths, density, position, rng)
        drawn.append(np.log(widths[row, 0]))
        if number % 40 == 19:
            costs = []
            for log in logs:
                (tried := widths.copy())[where] = np.exp(log)
                likelihood = sampler.density(tried).likelihood
                cost = likelihood(vis, own)[0] + likelihood.log_det / 2
                costs.append(cost - sampler.log_prior(tried))
            weight = np.exp(min(costs) - np.array(costs))
            expected.append([np.average(logs**power, weights=weight) for power in (1, 2)])
    mean, square = np.mean(expected, axis=0)
    spread = np.sqrt(square - mean**2)
    assert np.mean(drawn[10:]) == pytest.approx(mean, abs=0.3 * spread)
    assert np.std(drawn[10:]) == pytest.approx(spread, rel=0.2)
    fixed = [k for k in range(3) if PARTS[k] not in estimated] + [3, 4] * (not noisy)
    np.testing.assert_array_equal(widths[fixed], widths_of(model)[fixed])


def test_the_complex_determinant_is_the_gaussian_one_at_high_snr():
    sky, changes = np.zeros(82), []
    for method in ("marginal", "vis_marg"):
        model = fitting_model(method, PARTS, True, error=0.99)[0]
        sampler, widths = WidthSampler(model, sky), widths_of(model)
        changes.append(np.diff([sampler.density(k * widths).likelihood.log_det for k in (1, 1.5)]))
    assert changes[0] > 30 and changes[1] == pytest.approx(changes[0], rel=0.03)


@pytest.mark.parametrize(("error", "expected"), [(0.3, True), (0.99, False)])
def test_only_data_that_fit_far_too_well_may_lower_the_floors(error, expected):
    model, vis = fitting_model("marginal", (), True, error, bands=3)
    assert _too_good(model, [vis]) == expected
