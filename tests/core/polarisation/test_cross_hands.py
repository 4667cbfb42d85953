from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from simulated import polarised_ring, small_model

from ehtclosure._adapters.observation import band_of
from ehtclosure._core.data.correlations import Correlations, adjoint
from ehtclosure._core.data.feeds import (
    Mount,
    checked_positions,
    feed_angle,
    known_mount,
)
from ehtclosure._core.polarisation import jones
from ehtclosure._core.polarisation.cross_hands import CrossHandFit, Given
from ehtclosure._core.polarisation.field import FractionField
from ehtclosure._core.polarisation.traces import TraceSet
from ehtclosure._core.posterior.polarised import cross_hands_of
from ehtclosure._core.sky import simulate
from ehtclosure._core.tuning import polarisation as tuned
from ehtclosure._errors import InputError


def complex_normals(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def test_feed_angles_are_ehtims_and_astropys():
    obs = polarised_ring()[0]
    band, theirs = band_of(obs, ""), obs.unpack(["par_ang1", "el1"], ang_unit="rad")
    data, target = band.data, band.target
    axes = target.axes(data.time)
    mirrored = {name: (x, -y, z) for name, (x, y, z) in band.positions.items()}
    places = checked_positions(data, mirrored, axes)
    rows, place = data.station1 == "LM", places[data.stations.index("LM")]

    def misfit(mount, expected):
        angle = feed_angle("LM", mount, place, axes[rows])
        return np.abs(np.angle(np.exp(1j * (angle - expected))))

    expected = (theirs["par_ang1"] - theirs["el1"])[rows] + np.pi / 4
    assert np.median(misfit(Mount("nasmyth-left", 45), expected)) < 0.02
    hour = obs.unpack("hr_ang1", ang_unit="rad")["hr_ang1"][rows]
    west = SkyCoord(-hour, np.radians(target.dec), unit="rad").position_angle(
        SkyCoord(-90, 0, unit="deg")
    )
    assert np.median(misfit(Mount("x-y"), west.rad)) < 0.02  # ehtim leaves out precession
    with pytest.raises(InputError, match="feed angles are unknown"):
        checked_positions(data, band.positions, target.axes(data.time + 1))
    with pytest.raises(InputError, match="feed angle of RA"):
        feed_angle("RA", Mount("alt-az"), np.zeros(3), axes)


def test_the_table_knows_a_station_by_its_name_and_its_place():
    place = np.array(simulate.EHT_2017["SM"][0])
    assert known_mount("sma", place) == Mount("nasmyth-left", 45)
    assert known_mount("SM", -place) is None and known_mount("XY", place) is None


def test_draws_have_the_mean_and_covariance_of_the_dense_posterior():
    """The dense design comes from differences of the full Jones model, at zero."""
    rng, model = np.random.default_rng(0), small_model(bands=1)
    data, mesh = model.data, model.sky.layout.mesh
    sky = model.sky.seen_by(data)(0.5 * rng.normal(size=82))
    fluxes, field = sky.scalars.flux * sky.share, FractionField(mesh, data)
    weight = np.full((len(data), 2, 2), 1e5)
    weight[data.station1 == "JC", 0] = 0
    feeds, gain = (
        np.exp(2j * rng.normal(size=(len(data), 2))),
        np.exp(0.3 * complex_normals(rng, len(data))),
    )
    hands = Correlations(0.01 * complex_normals(rng, len(data), 2, 2) * (weight > 0), weight, feeds)
    cross_hands, given = cross_hands_of(model, hands), Given(sky.visibilities, gain, fluxes)
    noise = np.r_[0.01, 0.0, np.full(7, 0.02)]
    fit = CrossHandFit(
        0.05,
        0.6,
        np.arange(72),
        noise,
        np.zeros((2, len(data))),
        np.zeros((5, 7)),
        0 * hands.vis,
        np.zeros(1),
        np.zeros(7),
        np.full(7, ""),
    )
    short, operator = data.uv_distance < 1e8, mesh.grid.operator(data)
    within = [short & (data.station1 == name) for name in ("AA", "JC")]
    extended = 2**0.5 * tuned.EXTENDED_WIDTH * np.quantile(np.abs(data.vis), 0.98)
    unit = np.r_[
        field.amplitudes(0.05, 0.6), np.full(14, 2**0.5 * tuned.LEAKAGE_WIDTH), extended, extended
    ]

    def whitened(values):
        pixels = mesh.render(fluxes * field.values(values[:72]))
        q, u = operator.forward(pixels.real), operator.forward(pixels.imag)
        q, u = q + values[-2:].real @ within, u + values[-2:].imag @ within
        matrix = np.moveaxis(
            [[sky.visibilities, q + 1j * u], [q - 1j * u, sky.visibilities]], -1, 0
        )
        return parts(jones.leaked(matrix, cross_hands.matrices(values[72:86].reshape(1, 7, 2))))

    def parts(matrices):
        scaled = matrices[:, [0, 1], [1, 0]].T / np.sqrt(cross_hands.variance(given, fit))
        return np.r_[scaled.real.ravel(), scaled.imag.ravel()]

    steps = np.vstack([np.diag(unit), 1j * np.diag(unit)]) / 2**0.5
    design = np.array([whitened(1e-6 * step) / 1e-6 for step in steps]).T
    covariance = np.linalg.inv(design.T @ design + np.eye(len(steps)))
    mean = covariance @ design.T @ parts(hands.vis / gain[:, None, None])
    outputs = np.array(
        [np.r_[field.values(each[:72]).ravel()[::9], each[72:86]] for each in steps]
    ).T
    draws = [cross_hands.draw(given, fit, rng) for _ in range(300)]
    drawn = np.array([np.r_[each.fraction.ravel()[::9], each.leakage.ravel()] for each in draws])
    for part in (np.real, np.imag):
        spread = np.sqrt(np.diag(part(outputs) @ covariance @ part(outputs).T))
        assert np.abs((part(drawn).mean(axis=0) - part(outputs) @ mean) / spread).max() < 0.22
        np.testing.assert_allclose(part(drawn).std(axis=0), spread, rtol=0.15)
    wild = cross_hands.draw(given, replace(fit, size=5.0), rng).fraction
    assert 0.9 < np.abs(wild).max() < 1


def test_traces_ignore_all_jones_matrices_and_have_their_covariance():
    rng, data = np.random.default_rng(1), small_model(bands=1).data
    vis = np.eye(2) * complex_normals(rng, len(data), 1, 1) + 0.3 * complex_normals(
        rng, len(data), 2, 2
    )
    turned = rng.random(len(data)) < 0.5
    first, second = np.where(turned, [data.second, data.first], [data.first, data.second])
    data, sigma = replace(data, first=first, second=second), rng.uniform(1e-4, 3e-4, vis.shape)
    traces = TraceSet(data, Correlations(vis, sigma**-2, np.ones((len(data), 2))))
    assert len(traces.walks) > 60
    matrices = complex_normals(rng, 5, 7, 2, 2)
    spoilt = matrices[data.stamp, first] @ vis @ adjoint(matrices[data.stamp, second])
    np.testing.assert_allclose(traces.values(spoilt), traces.values(vis), atol=1e-8)
    whitened = [traces.whiten(vis + sigma * complex_normals(rng, *vis.shape)) for _ in range(1500)]
    np.testing.assert_allclose(np.cov(whitened, rowvar=False), np.eye(len(traces.walks)), atol=0.15)
