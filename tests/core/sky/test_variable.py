from dataclasses import replace

import numpy as np
import pytest
from simulated import small_model

from ehtclosure._core.data.scattering import SCREENS, kernel
from ehtclosure._core.sky.field import MaternField
from ehtclosure._core.sky.variable import Flicker, VariableSky
from ehtclosure._core.tuning import variability as tuned

TIMES = np.array([1.0, 3.0, 3.2, 5.0, 6.5])


def test_the_kernel_is_johnsons():
    """The values are those of the authors' own code, at 230 GHz."""
    length, frequency = np.array([2e9, 4e9, 6e9, 8e9]), np.full(4, 230e9)
    for angle, expected in (
        (81.9, [0.851, 0.588, 0.363, 0.208]),
        (171.9, [0.956, 0.855, 0.733, 0.611]),
    ):
        u, v = length * np.sin(np.radians(angle)), length * np.cos(np.radians(angle))
        np.testing.assert_allclose(kernel(SCREENS["sgra"], u, v, frequency), expected, atol=0.006)


def variable_model():
    model = small_model()
    layout, data = model.sky.layout, model.data
    weight = model.sky.seen_by(data)(np.zeros(82)).share
    flicker = Flicker.seen(layout, weight, 0.6, replace(data, sigma=1e-3 * data.sigma), TIMES)
    return replace(model, sky=VariableSky.about(model.sky, flicker)), weight


def test_the_gradient_matches_finite_differences():
    rng, (model, _) = np.random.default_rng(0), variable_model()
    position = 0.7 * rng.normal(size=model.sky.blocks.size)
    density = model.density(position, model.sky.seen_by(model.data, np.float64))
    gradient = density(position)[1]
    for k in [3, *range(72, 90), *rng.integers(90, density.size, size=8)]:
        step = 1e-6 * np.eye(density.size)[k]
        slope = (density(position + step)[0] - density(position - step)[0]) / 2e-6
        assert slope == pytest.approx(gradient[k], rel=1e-4, abs=1e-3), k


@pytest.mark.parametrize(("length", "tolerance"), [(0.0, 0.02), (1.0, 0.25)])
def test_the_flicker_has_the_dense_covariance(length, tolerance):
    """Away from the prior's median length, the patterns are only nearly independent."""
    model, weight = variable_model()
    sky, data, mesh = model.sky, model.data, model.sky.layout.mesh
    position, count = np.zeros(sky.blocks.size), 1 + len(sky.flicker.patterns)
    position[83], seen = length, sky.seen_by(data, np.float64)
    mean, steps = seen(position), np.eye(len(position))[87:]
    ours = np.array([seen(position + each).visibilities - mean.visibilities for each in steps]).T
    ours = ours[:, np.arange(len(steps)) % count > 0]

    matern, operator = MaternField.on(mesh), mesh.grid.operator(data)
    fields = [weight * matern.values(each, mean.scalars.flicker_length) for each in np.eye(72)]
    waves = np.array(
        [operator.forward(mesh.render(each - weight * each.sum())) for each in fields]
    ).T
    centring, frame = np.eye(5) - 1 / 5, np.abs(data.time[:, None] - TIMES).argmin(axis=1)
    in_time = centring @ np.exp(-np.abs(TIMES[:, None] - TIMES) / tuned.HOURS[0]) @ centring
    dense = (
        (tuned.SIZE[0] * mean.scalars.flux) ** 2
        * (waves @ waves.conj().T)
        * in_time[np.ix_(frame, frame)]
    )
    assert np.linalg.norm(ours @ ours.conj().T - dense) < tolerance * np.linalg.norm(dense)
