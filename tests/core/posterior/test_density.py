from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from simulated import small_model

from ehtclosure._core.gains.estimate import estimate_errors
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.gains.model import PARTS, GainModel
from ehtclosure._core.noise import StationNoise
from ehtclosure._core.posterior.complex import Complex
from ehtclosure._core.posterior.gain_table import shifted
from ehtclosure._core.posterior.gaussian import Closure, Marginal
from ehtclosure._core.posterior.methods import MARGINAL
from ehtclosure._core.sky import envelope, simulate
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import blur
from ehtclosure._core.sky.layout import MeshImage, blind_layout
from ehtclosure._core.tuning.instrument import LEAST, START
from ehtclosure._core.tuning.sky import RING_THICKNESS

PEAKS = {"peaks": ((0.4, 1.2, -0.8, 0.2),)}
RING = PEAKS | {"ring": (0.2, -0.1, 0.9)}
TEMPLATE = {"template": np.random.default_rng(0).dirichlet(np.ones(72)).reshape(8, 9)}


def exact_density(model, rng):
    anchor = 0.7 * rng.standard_normal(model.sky.blocks.size)
    density = model.density(anchor, model.sky.seen_by(model.data, np.float64))
    return density, density.position_of(anchor) + 0.1 * rng.standard_normal(density.size)


@pytest.mark.parametrize("method", ["marginal", "closure", "vis_marg"])
@pytest.mark.parametrize(
    ("phase", "sky"),
    [(np.inf, {}), (np.inf, PEAKS), (np.inf, RING), (0.4, {}), (np.inf, TEMPLATE)],
)
def test_gradient_matches_finite_differences(method, phase, sky):
    rng, model = np.random.default_rng(1), small_model(method, phase, **sky)
    density, position = exact_density(model, rng)
    gradient = density(position)[1]
    for k in [0, 1, 30, *range(72, model.sky.blocks.size), *rng.integers(density.size, size=8)]:
        step = 1e-6 * np.eye(density.size)[k]
        slope = (density(position + step)[0] - density(position - step)[0]) / 2e-6
        assert slope == pytest.approx(gradient[k], rel=1e-4, abs=1e-3), k


def test_a_ring_envelope_has_its_ridge_and_its_thickness():
    axis = np.linspace(-3, 3, 601)
    whitened = np.array([0, 5.0, 0, 0, 0, 0, -1, 0, 0, 0])  # with the wings of a Gaussian
    profile = envelope.main_peak(
        whitened, envelope.prior(1.5), axis[300:301], axis, np.ones((1, 601))
    )
    thickness = RING_THICKNESS[0] * np.exp(-RING_THICKNESS[1])
    expected = np.exp(-(((np.abs(axis) / 1.5 - 1) / thickness) ** 2))
    np.testing.assert_allclose(profile[0, 0] / profile[0].max(), expected, atol=2e-3)


def test_no_two_leans_give_one_crescent():
    """Chains could otherwise settle on both, and never agree."""
    axis = np.array([1.5, -1.5])
    ratios = []
    for lean in np.linspace(0, 12, 25):
        whitened = np.r_[np.zeros(8), lean, 0]
        north, south = envelope.main_peak(
            whitened, envelope.prior(1.5), axis, np.zeros(1), np.ones((2, 1))
        )[0]
        ratios.append(float(north[0] / south[0]))
    assert ratios[0] == pytest.approx(1) and (np.diff(ratios) > 0).all()


def dense_covariance(data, widths, hours=2.0):
    """Of the log amplitudes' gains. The first band's stamps stand for the second's."""
    time = np.round(data.time, 1)
    together = np.exp(-np.abs(time[:, None] - time) / hours), 1.0, data.stamp[:, None] == data.stamp
    covariance = 0
    for station in range(len(data.stations)):
        has = (data.first == station) | (data.second == station)
        own = sum(width**2 * part for width, part in zip(widths[:, station], together, strict=True))
        covariance = covariance + np.outer(has, has) * own
    return covariance


def test_lasting_gains_shared_by_bands_equal_the_dense_covariance():
    model = small_model()
    data, vis = model.noisy_data(), np.roll(model.data.vis, 1)
    term = Marginal(data, model.gains).amplitude_term
    covariance = dense_covariance(data, model.gains.widths) + np.diag(1 / term.gains.weight)
    expected = stats.multivariate_normal(cov=covariance).logpdf(np.log(np.abs(data.vis / vis)))
    assert term.log_likelihood(vis) == pytest.approx(expected, rel=1e-8)
    probes = term.gains.scatter(20_000, np.random.default_rng(0))[1]
    whitened = np.linalg.cholesky(covariance).T @ probes
    np.testing.assert_allclose(np.cov(whitened), np.eye(len(data)), atol=0.05)


def test_the_best_scale_is_that_of_dense_least_squares_and_closures_have_none():
    model = small_model()
    data = model.noisy_data()
    vis = data.vis * np.random.default_rng(0).lognormal(0.3, 0.1, len(data))
    likelihood = Marginal(data, model.gains)
    variance = 1 / likelihood.amplitude_term.gains.weight
    covariance = dense_covariance(data, model.gains.widths) + np.diag(variance)
    weights = np.linalg.solve(covariance, np.ones(len(data)))
    expected = np.exp(np.average(np.log(np.abs(data.vis / vis)), weights=weights))
    assert likelihood.best_scale(vis) == pytest.approx(expected, rel=1e-6)
    assert Closure(data, model.gains).best_scale(vis) == 1


def test_sampled_gains_integrate_to_the_gaussian_terms_at_high_snr():
    """So their coordinates are right, volume included, and are nearly unit normals."""
    rng, model = np.random.default_rng(4), small_model("vis_marg")
    normals, sky = 0.5 * rng.standard_normal(82), model.sky.seen_by(model.data, np.float64)
    vis = sky(normals).visibilities
    data = replace(model.data, vis=vis, sigma=0.003 * np.abs(vis))
    model = replace(
        model, data=data, instrument=replace(model.instrument, noise=StationNoise(np.zeros(7)))
    )
    sampled, gaussian = (
        each.density(normals, sky) for each in (model, replace(model, method=MARGINAL))
    )
    gains = rng.standard_normal((300, sampled.size - 82))

    def gap(image):
        costs = [sampled(np.r_[image, each])[0] - each @ each / 2 for each in gains]
        assert np.std(costs) < 0.3
        return np.log(np.mean(np.exp(gaussian(image)[0] - np.array(costs))))

    moved = normals + 0.002 * rng.standard_normal(82)
    assert abs(gaussian(moved)[0] - gaussian(normals)[0]) > 3
    assert gap(moved) == pytest.approx(gap(normals), abs=0.1)


def partly_weak():
    """A likelihood with sampled gains, its anchor, and station phases. Two stations are weak."""
    rng, model = np.random.default_rng(6), small_model("vis_marg")
    data = model.data
    anchor = np.exp(2j * np.pi * rng.random(len(data)))
    sigma = np.where(np.minimum(data.first, data.second) < 2, 1.0, 0.05)
    noise = sigma * (rng.normal(size=len(data)) + 1j * rng.normal(size=len(data))) / 2
    data = replace(data, vis=anchor + noise, sigma=sigma)
    graph = GainGraph(data)
    phases = rng.uniform(-np.pi, np.pi, graph.size) * (graph.station >= 2)
    return Complex(data, model.gains, anchor), anchor, graph.factors(1j * phases), data


def test_sampled_gains_follow_a_model_whose_phases_go_right_round():
    """Strong rows keep their fit, however the stations' phases turn the model."""
    likelihood, anchor, turn, data = partly_weak()
    own = np.zeros(likelihood.size)
    strong = data.sigma < 1
    for model in (anchor, anchor * turn):
        expected = model * GainGraph(data).factors(likelihood.draw_gains(model, own, None))
        assert np.mean(np.abs((expected - data.vis) / data.sigma)[strong] ** 2) < 2


def test_sampled_gains_have_no_step_where_a_weak_row_passes_its_null():
    likelihood, anchor, _, data = partly_weak()
    own = np.zeros(likelihood.size)
    for across in (1e-9j, -1e-9j):
        values = [
            likelihood(np.where(data.sigma < 1, anchor, anchor * (-6 + each)), own)[0]
            for each in (across, 0)
        ]
        assert values[0] == pytest.approx(values[1], abs=1e-4)


def test_whole_turns_of_the_gains_change_nothing_and_are_taken_out():
    model = small_model("vis_marg")
    density, position = exact_density(model, np.random.default_rng(2))
    gains = density.likelihood._kinds[1]
    turns = 2 * np.pi * np.random.default_rng(3).integers(-2, 3, gains.size)
    wound = position.copy()
    wound[-gains.size :] += gains.factor.half_solve(
        gains.design_transposed @ (gains.weight * (gains.design @ turns))
    )
    assert density(wound)[0] == pytest.approx(density(position)[0], rel=1e-9)
    np.testing.assert_allclose(density.unwound(wound), position, atol=1e-8)


def test_estimated_errors_find_the_bad_gain_and_the_noisy_station():
    rng, data = np.random.default_rng(5), simulate.vlba_coverage(np.arange(3, 10, 0.25)).data
    widths = np.outer([0.05, 0.08, 0.02, 0.0], np.ones(10))
    widths[0, 2], widths[3, 6] = 0.5, 0.08
    noise = np.hypot(0.005, np.hypot(widths[3, data.first], widths[3, data.second]))
    gains = rng.multivariate_normal(0 * noise, dense_covariance(data, widths[:3]))
    vis = np.exp(gains + noise * (rng.normal(size=len(data)) + 1j * rng.normal(size=len(data))))
    data = replace(data, vis=vis, sigma=0.005 * np.abs(vis))
    *start, fraction = np.outer(START, np.ones(10))
    errors = (
        GainModel(np.array(start), np.full(10, np.inf), 2.0, True, PARTS),
        StationNoise(fraction, 0, True),
    )
    for _ in range(3):
        errors = estimate_errors(data, [np.ones(len(data), complex)], *errors)
    drift, noise = errors[0].widths[0], errors[1].fraction
    assert drift[2] > 0.25 > 2 * np.delete(drift, 2).max()
    assert noise[6] == pytest.approx(0.08, rel=0.15)
    np.testing.assert_allclose(np.delete(noise, 6), LEAST[3], rtol=0.2)


def test_gain_phases_follow_the_shift_of_an_aligned_draw():
    model = small_model(bands=1)
    data, shift = model.data, np.array([[1.0, -2.0]])
    graph = GainGraph(data)
    gains = np.exp(shifted(model, np.zeros((1, graph.size)), shift)[0])
    point = np.pad([[1.0]], ((10, 13), (10, 13)))
    before, after = (
        model.sky.layout.mesh.grid.operator(data).forward(each)
        for each in (point, np.roll(point, (1, -2), (0, 1)))
    )
    np.testing.assert_allclose(
        after * gains[graph.first] * gains[graph.second].conj(), before, atol=1e-6
    )


def test_an_image_is_carried_to_a_fitted_mesh_and_moved():
    rng, sky = np.random.default_rng(0), small_model().sky
    blind, data = replace(sky, layout=blind_layout(25.0, 5.0)), small_model().data
    whitened = 0.5 * rng.standard_normal(blind.blocks.size)
    before = blind.seen_by(data)(whitened)
    image, shift = MeshImage(blind.layout, before.share), np.array([0.3, -0.2])
    fitted = replace(sky, layout=image.fitted_layout(np.array([0.4, 0.1]), None, None))
    after = fitted.seen_by(data)(fitted.adopt(blind, whitened, shift))
    assert after.scalars == pytest.approx(before.scalars)
    grid = Grid(200.0, 40)
    moved = MeshImage(fitted.layout, after.share).render(grid, shift)
    expected = image.render(grid, 0 * shift)
    np.testing.assert_allclose(
        *(blur(each, 3) for each in (moved, expected)), atol=0.08 * expected.max()
    )


def test_a_knot_in_a_halo_keeps_its_flux_on_a_smaller_mesh():
    sky, data = small_model().sky, small_model().data
    wide, narrow = (
        replace(sky, layout=blind_layout(25.0, reach, [(0.5, 0, 0, 10.0)])) for reach in (30.0, 7.0)
    )

    def knot_over_core(sky, whitened):
        share = sky.seen_by(data)(whitened).share
        north, east = sky.layout.positions
        knot, core = (np.hypot(north[:, None] - at, east) < 1.5 for at in (5, 0))
        return share[knot].sum() / share[core].sum()

    whitened = np.zeros(wide.blocks.size)
    whitened[wide.blocks["envelope"]][:2] = (
        -2,
        2,
    )  # a narrow core, which leaves the knot to the halo
    adopted = narrow.adopt(wide, whitened, np.zeros(2))
    assert knot_over_core(narrow, adopted) == pytest.approx(knot_over_core(wide, whitened), rel=0.2)


def test_an_image_cannot_meet_the_pin_by_leaving_its_template():
    model = small_model()
    sky = replace(model.sky, layout=blind_layout(25.0, 5.0))
    home, away = np.zeros((2, sky.blocks.size))
    home[sky.blocks["envelope"]], away[sky.blocks["envelope"]] = (
        (-1, 3, 0, 0, 0, 0),
        (-1, 3, 18, 18, 0, 0),
    )
    template = sky.seen_by(model.data)(home).share
    seen = replace(sky, template=template).seen_by(model.data, np.float64)
    assert np.abs(seen(home).constraints).max() < 0.01
    north, east, astray, _ = (value := seen(away)).constraints
    assert np.hypot(north, east) < 1 and astray < -30
    slope = value.pull_back(0 * value.visibilities, np.array([0, 0, 1.0, 0]))
    assert seen(away + 1e-3 * slope / (slope @ slope) ** 0.5).constraints[2] > astray


def test_a_ring_that_only_touches_its_template_has_slipped():
    sky = small_model().sky
    layout = blind_layout(25.0, 5.0)
    north, east = layout.positions

    def ring(shift):
        radius = np.hypot(north[:, None], east - shift)
        return layout.mesh.areas * np.exp(-0.5 * ((radius - 0.85) / 0.15) ** 2)

    pinned = replace(sky, layout=layout, template=ring(0))
    assert pinned.slipped(ring(1.6)) and not pinned.slipped(ring(0.2))
    assert not replace(pinned, template=None).slipped(ring(1.6))
