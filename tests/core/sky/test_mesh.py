from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, special
from simulated import small_problem

from ehtclosure import GainPrior
from ehtclosure._core.posterior.alignment import AlignedDraws
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.components import sketch
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import sky_coordinates
from ehtclosure._core.sky.layout import blind_layout, fitted_layout
from ehtclosure._core.sky.mesh import Mesh
from ehtclosure._core.sky.mesh_transform import MeshTransform
from ehtclosure._core.sky.model import SkyModel, SkyPrior
from ehtclosure._core.sky.position import Registration
from ehtclosure._core.sky.ring import Ring
from ehtclosure._workflows.sampling.measures import Estimate, ring_doubts


def even_mesh(fov, npix):
    return Mesh.on(Grid(fov, npix), np.arange(npix), np.arange(npix))


def test_the_transform_is_that_of_the_rendered_image():
    problem = small_problem()
    mesh, data = problem.mesh, problem.data
    share = np.random.default_rng(0).dirichlet(np.ones(72)).reshape(mesh.shape)
    assert mesh.render(share).sum() == pytest.approx(1)
    expected = mesh.grid.operator(data).forward(mesh.render(2 * share))
    np.testing.assert_allclose(
        MeshTransform(mesh, data.u, data.v).forward(share, 2.0), expected, atol=2e-6
    )


@pytest.mark.parametrize("nodes", [np.arange(0, 121, 2), np.r_[0:40:4, 40:80, 80:121:4]])
def test_the_field_has_the_matern_covariance_on_any_mesh(nodes):
    """At a tiny contrast the log brightness is linear in the normals."""
    prior = SkyPrior(10.0, (1, 0), (0, 0), (1e-4, 0), (5.0, 0), outline=(0,) * 6)
    model, middle = (
        SkyModel(Mesh.on(Grid(121.0, 121), nodes, nodes), prior),
        np.searchsorted(nodes, 60),
    )
    sky = model(np.zeros(model.size))
    for other in (middle + 3, middle + 8):
        by_share = np.zeros_like(sky.share)
        by_share[middle, [middle, other]] = [1, -1] / sky.share[middle, [middle, other]]
        variance = np.sum(sky.pull_back(by_share, 0.0, 0.0) ** 2) / 1e-8
        lag = (nodes[other] - 60) / 5.0
        assert variance == pytest.approx(
            2 - lag**2 * special.kv(2, lag), rel=0.08
        )  # the mesh is coarse


def test_draws_are_aligned_and_registration_measures_the_shift():
    mesh, pixels = even_mesh(128.0, 48), simulate.source_image("crescent", 48)
    shifts = np.array([[0, 0], [0.4, -0.3], [-1.2, 0.8], [0, 0], [0, 0]])
    moved = np.array([ndimage.shift(pixels, shift) for shift in shifts], np.float32)
    draws = AlignedDraws.of(mesh, moved, 25.0, True)
    np.testing.assert_allclose(draws.shifts, -shifts, atol=0.1)  # a hundredth of the beam
    assert np.abs(draws.render() - pixels).max() < 0.06 * pixels.max()
    axis = mesh.rows.offsets * mesh.step / 25
    distance = Registration(axis, axis, pixels / 0.6).add_gradient(
        moved[1] / np.float64(0.6), 0 * pixels, 0.0, np.zeros(2)
    )
    assert np.sqrt(distance) == pytest.approx(0.5 * mesh.step / 25, rel=0.05)


def test_a_fitted_layout_holds_a_one_sided_jet_and_is_finest_at_its_core():
    blind = blind_layout(1.0, 30.0)
    north, east = (
        blind.mesh.rows.offsets[:, None] * blind.mesh.step,
        blind.mesh.columns.offsets * blind.mesh.step,
    )
    parts = np.exp(-(north**2 + east**2) / 0.02), np.exp(-(north**2) / 2 - (east - 10) ** 2 / 8)
    share = sum(0.5 * part * blind.mesh.areas / np.sum(part * blind.mesh.areas) for part in parts)
    layout = fitted_layout(blind.profiles(share, 1.0), 1.0, None, None, np.zeros(2))
    at = layout.mesh.columns.offsets * layout.mesh.step - layout.centre[1]
    assert -5 < at.min() < -1 and 15 < at.max() < 22
    steps = -np.diff(at)
    assert steps[np.abs(at[1:]).argmin()] < 0.13 < 0.3 < steps[np.abs(at[1:] - 10).argmin()]
    assert np.prod(layout.mesh.shape) < 3000


def test_the_sketch_finds_a_far_faint_component_through_gain_errors():
    data = simulate.vlba_coverage().data
    turns = np.array([data.v, data.u]) / data.uv_distance.max()
    vis = 1 + 0.15 * np.exp(2j * np.pi * (np.array([-9.0, 17.0]) @ turns))
    found = sketch(
        simulate.corrupt(replace(data, vis=vis), GainPrior(0.2), np.random.default_rng(0)), 30
    )
    main, other = found.islands()
    assert found.convincing
    assert [other[0] / main[0], *other[1:3]] == pytest.approx([0.15, -9, 17], abs=0.05)


def test_a_ring_is_measured_wherever_it_lies():
    east, north = sky_coordinates(96, 96.0)
    east, north = east - 7, north + 4
    around = 1 + 0.6 * np.cos(np.arctan2(east, north) - np.radians(110))
    pixels = around * np.exp(-0.5 * ((np.hypot(east, north) - 18) / 3) ** 2)
    pixels[5:8, 80:83] = 1  # a knot far outside
    measured = Ring.locate(pixels).measure(pixels)
    expected = {
        "diameter": 36,
        "width": 7.06,
        "orientation": 110,
        "asymmetry": 0.3,
        "central_brightness": 0,
        "enclosure": 1,
    }
    assert measured == pytest.approx(expected, rel=0.02, abs=0.01)


def test_the_saddle_of_a_double_is_no_ring():
    east, north = sky_coordinates(96, 96.0)
    pixels = sum(np.exp(-0.5 * ((east - x) ** 2 + north**2) / 6**2) for x in (-12, 12))
    measured = Ring((47.5, 47.5), 12).measure(pixels)
    assert measured["central_brightness"] < 0.9
    doubts = ring_doubts({name: Estimate(np.array([value])) for name, value in measured.items()})
    assert "of the way round" in doubts[0]
