from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, special
from simulated import small_model

from ehtclosure import GainPrior
from ehtclosure._core.posterior.alignment import AlignedDraws
from ehtclosure._core.sky import field, simulate
from ehtclosure._core.sky.bold_features import distant_components
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import sky_coordinates
from ehtclosure._core.sky.layout import MeshImage, blind_layout
from ehtclosure._core.sky.mesh import Mesh
from ehtclosure._core.sky.pin import registration
from ehtclosure._core.sky.ring import Ring
from ehtclosure._results.estimate import Estimate
from ehtclosure._workflows.sample.ring import ring_warnings


def even_mesh(fov, npix):
    return Mesh.on(Grid(fov, npix), np.arange(npix), np.arange(npix))


def test_the_transform_is_that_of_the_rendered_image():
    model = small_model()
    mesh, data = model.sky.layout.mesh, model.data
    sky = model.sky.seen_by(data)(np.random.default_rng(0).normal(size=82))
    assert mesh.render(sky.share).sum() == pytest.approx(1)
    expected = mesh.grid.operator(data).forward(mesh.render(sky.scalars.flux * sky.share))
    expected += sky.scalars.extended_flux * (data.uv_distance < 1e8)
    np.testing.assert_allclose(sky.visibilities, expected, atol=2e-6)


@pytest.mark.parametrize("nodes", [np.arange(0, 121, 2), np.r_[0:40:4, 40:80, 80:121:4]])
def test_the_field_has_the_matern_covariance_on_any_mesh(nodes):
    """At a tiny contrast the log brightness is linear in the normals."""
    mesh, middle = Mesh.on(Grid(121.0, 121), nodes, nodes), np.searchsorted(nodes, 60)
    matern, whitened = field.MaternField.on(mesh), np.zeros(mesh.areas.size)
    share = (stored := field.shares(matern, whitened, 1e-4, 5.0, mesh.areas))[0]
    for other in (middle + 3, middle + 8):
        by_share = np.zeros_like(share)
        by_share[middle, [middle, other]] = [1, -1] / share[middle, [middle, other]]
        variance = np.sum(field.pull_back(matern, by_share, stored, whitened)[0] ** 2) / 1e-8
        lag = (nodes[other] - 60) / 5.0
        assert variance == pytest.approx(
            2 - lag**2 * special.kv(2, lag), rel=0.08
        )  # the mesh is coarse


@pytest.mark.parametrize("spacing", [1, 2, 3, 8])
def test_the_mesh_does_not_show_in_an_error_map(spacing):
    """Even independent nodes, the worst case, leave it flat. Straight lines ripple by 41 %."""
    nodes = np.arange(0, 97, spacing)
    mesh = Mesh.on(Grid(97.0, 97), nodes, nodes)
    spread = mesh.rows.spread[24:72]
    error = np.sqrt(np.sum(spread**2, axis=1))
    assert error.max() / error.min() < (1.001 if spacing < 3 else 1.11) and spread.min() >= 0
    np.testing.assert_allclose(mesh.render(mesh.areas)[24:72, 24:72], 1)
    assert spacing > 1 or np.array_equal(mesh.rows.spread, np.eye(97))


def test_draws_are_aligned_and_registration_measures_the_shift():
    mesh, pixels = even_mesh(128.0, 48), simulate.source_image("crescent", 48)
    shifts = np.array([[0, 0], [0.4, -0.3], [-1.2, 0.8], [0, 0], [0, 0]])
    moved = np.array([ndimage.shift(pixels, shift) for shift in shifts], np.float32)
    draws = AlignedDraws.of(mesh, moved, 25.0, True)
    np.testing.assert_allclose(draws.shifts, -shifts, atol=0.1)  # a hundredth of the beam
    assert np.abs(draws.render() - pixels).max() < 0.06 * pixels.max()
    axis = mesh.rows.offsets * mesh.step / 25
    offset = registration(axis, axis, pixels / 0.6)[:2] @ moved[1].ravel() / 0.6
    assert np.hypot(*offset) == pytest.approx(0.5 * mesh.step / 25, rel=0.05)


def test_a_fitted_layout_holds_a_one_sided_jet_and_is_finest_at_its_core():
    blind = blind_layout(1.0, 30.0)
    north, east = (
        blind.mesh.rows.offsets[:, None] * blind.mesh.step,
        blind.mesh.columns.offsets * blind.mesh.step,
    )
    parts = np.exp(-(north**2 + east**2) / 0.02), np.exp(-(north**2) / 2 - (east - 10) ** 2 / 8)
    share = sum(0.5 * part * blind.mesh.areas / np.sum(part * blind.mesh.areas) for part in parts)
    layout = MeshImage(blind, share).fitted_layout(np.zeros(2), None, None)
    at = layout.positions[1]
    assert -5 < at.min() < -1 and 15 < at.max() < 22
    steps = -np.diff(at)
    assert steps[np.abs(at[1:]).argmin()] < 0.13 < 0.3 < steps[np.abs(at[1:] - 10).argmin()]
    assert np.prod(layout.mesh.shape) < 3000


def test_the_fit_of_gaussians_finds_a_far_faint_component_through_gain_errors():
    data = simulate.vlba_coverage().data
    turns = np.array([data.v, data.u]) / data.uv_distance.max()
    vis = 1 + 0.15 * np.exp(2j * np.pi * (np.array([-9.0, 17.0]) @ turns))
    (other,) = distant_components(
        simulate.corrupt(replace(data, vis=vis), GainPrior(0.2), np.random.default_rng(0)), 30
    )
    assert other[:3] == pytest.approx([0.15, -9, 17], abs=0.05)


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


@pytest.mark.parametrize("radius", [17.0, 17.2, 17.4])
@pytest.mark.parametrize("sigma", [2.9, 3.0, 3.1])
def test_a_round_ring_is_not_rounded_to_the_steps_of_its_spokes(radius, sigma):
    pixels = np.exp(-0.5 * ((np.hypot(*sky_coordinates(96, 96.0)) - radius) / sigma) ** 2)
    measured = Ring((47.5, 47.5), 18).measure(pixels)
    assert measured["diameter"] == pytest.approx(2 * radius, rel=1e-3)
    assert measured["width"] == pytest.approx(2.3548 * sigma, rel=2e-3)


def test_the_saddle_of_a_double_is_no_ring():
    east, north = sky_coordinates(96, 96.0)
    pixels = sum(np.exp(-0.5 * ((east - x) ** 2 + north**2) / 6**2) for x in (-12, 12))
    measured = Ring((47.5, 47.5), 12).measure(pixels)
    assert measured["central_brightness"] < 0.9
    doubts = ring_warnings({name: Estimate(np.array([value])) for name, value in measured.items()})
    assert "of the way round" in doubts[0]


@pytest.mark.parametrize(("dip", "is_ring"), [(0.4, False), (0.8, True)])
def test_a_disk_with_a_shallow_dip_is_no_ring(dip, is_ring):
    radius = np.hypot(*sky_coordinates(96, 96.0))
    pixels = (1 - dip * np.exp(-0.5 * (radius / 7) ** 2)) * np.exp(-((radius / 28) ** 6))
    measured = Ring((47.5, 47.5), 18).measure(pixels)
    doubts = ring_warnings({name: Estimate(np.array([value])) for name, value in measured.items()})
    assert not doubts if is_ring else "as it would be for a disk" in doubts[0]
