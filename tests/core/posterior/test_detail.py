from dataclasses import replace

import numpy as np
import pytest
from simulated import small_model

from ehtclosure._core.inference.evidence import log_evidence
from ehtclosure._core.posterior.seen_detail import seen_detail


@pytest.fixture(scope="module")
def plain():
    return small_model()


@pytest.fixture(scope="module")
def anchor(plain):
    return 0.5 * np.random.default_rng(0).standard_normal(plain.sky.blocks.size)


@pytest.fixture(scope="module")
def detail(plain, anchor):
    """In double precision, for finite differences."""
    single = seen_detail(plain, anchor[None], np.random.default_rng(1))
    assert len(single.scale) > 3
    return single._replace(patterns=single.patterns.astype(float), pulls=single.pulls.astype(float))


def density_of(model, detail, position):
    sky = replace(model.sky, detail=detail)
    return replace(model, sky=sky).density(position, sky.seen_by(model.data, np.float64))


def moved(anchor, detail, seed):
    position = np.pad(anchor, (0, len(detail.scale)))
    return position + 0.1 * np.random.default_rng(seed).standard_normal(len(position))


def test_gradient_matches_finite_differences(plain, anchor, detail):
    position = moved(anchor, detail, 2)
    density = density_of(plain, detail, position)
    gradient = density(position)[1]
    for k in [0, 1, 30, *range(72, density.size)]:
        step = 1e-6 * np.eye(density.size)[k]
        slope = (density(position + step)[0] - density(position - step)[0]) / 2e-6
        assert slope == pytest.approx(gradient[k], rel=1e-4, abs=1e-3), k


def test_the_density_is_that_of_unit_normal_amplitudes(plain, anchor, detail):
    """Written out by hand, with the Jacobian from the sampler's parameters to the amplitudes."""
    position = moved(anchor, detail, 3)
    of_field, own = np.split(position, [len(anchor)])
    smooth = plain.sky.seen_by(plain.data, np.float64)(of_field)
    amplitudes = detail.scale * own - detail.pulls @ (smooth.share.ravel() - detail.reference)
    mesh = plain.sky.layout.mesh
    added = mesh.render((amplitudes @ detail.patterns).reshape(mesh.shape))
    model = smooth.visibilities + smooth.scalars.flux * mesh.grid.operator(plain.data).forward(
        added
    )

    density = density_of(plain, detail, position)
    np.testing.assert_allclose(density.sky(position).visibilities, model, atol=1e-5)
    expected = density.likelihood(model, np.empty(0))[0]
    expected += (of_field @ of_field + amplitudes @ amplitudes) / 2 - np.log(detail.scale).sum()
    assert density(position)[0] == pytest.approx(expected, rel=1e-4)
    assert added.sum() == pytest.approx(0, abs=1e-6)


def test_the_patterns_make_up_for_a_change_of_the_field(plain, anchor, detail):
    """The field's curvature falls, which is what lets the chains take long steps."""
    rng = np.random.default_rng(4)
    position = np.pad(anchor, (0, len(detail.scale)))
    field = plain.sky.blocks["field"]
    before = plain.density(anchor).curvature_probes(anchor, 200, rng)[:, field]
    after = density_of(plain, detail, position).curvature_probes(position, 200, rng)[:, field]
    assert np.mean(after**2) < 0.5 * np.mean(before**2)


def test_a_draw_has_no_negative_node_and_keeps_its_flux(plain, anchor, detail):
    position = np.r_[anchor, 30 / detail.scale]
    sky = density_of(plain, detail, position).sky(position)
    assert sky.share.min() < 0 <= sky.fluxes.min()
    assert sky.fluxes.sum() == pytest.approx(sky.scalars.flux)


def test_the_evidence_does_not_depend_on_where_z_is_measured_from(plain, anchor, detail):
    def evidence(detail):
        share = plain.sky.seen_by(plain.data)(anchor).share
        position = np.r_[anchor, detail.neutral(share)]
        density = density_of(plain, detail, position)
        flat = density.sky(position).flat
        return log_evidence(density, [position], np.random.default_rng(5), flat), position[flat]

    near, _ = evidence(detail)
    far, own = evidence(detail._replace(reference=np.roll(detail.reference, 20)))
    assert own @ own > 10
    assert far == pytest.approx(near, abs=0.01)
