import numpy as np
import pytest

from ehtclosure import GainPrior
from ehtclosure._core.gains.flux_scale import FluxScale
from ehtclosure._core.gains.losses import loss_probability
from ehtclosure._core.sky import simulate


def scales(width, only_lose):
    """Of 20 tracks with drifting gains: what is estimated, and the log of the true factor."""
    data = simulate.vlba_coverage().data
    for seed in range(20):
        prior = GainPrior(width, amp_timescale=2.0)
        _, gains = simulate.draw_gains(data, prior, np.random.default_rng(seed))
        logs = np.log(np.abs(gains))
        logs = -np.abs(logs) if only_lose else logs
        yield FluxScale.estimated(0.05, logs.std(), data, logs[None]), -2 * logs.mean()


@pytest.mark.parametrize(("width", "only_lose"), [(0.15, True), (0.1, False), (0.2, False)])
def test_the_true_factor_is_among_the_draws(width, only_lose):
    rng = np.random.default_rng(0)
    found = list(scales(width, only_lose))
    # The chains hold the error of the mean over ten stations and a few time scales.
    logs = [np.log(scale.factors(500, rng)) + rng.normal(0, width / 2, 500) for scale, _ in found]
    ranks = np.array([np.mean(each < true) for each, (_, true) in zip(logs, found, strict=True)])
    assert np.mean(np.abs(ranks - 0.5) < 0.475) >= 0.85
    probability = np.median([scale.probability for scale, _ in found])
    assert probability > 0.8 if only_lose else probability < 0.25


def test_one_station_that_loses_does_not_make_all_lose():
    rng = np.random.default_rng(0)
    time, station = np.repeat(np.arange(30) / 4, 8), np.tile(np.arange(8), 30)
    logs = rng.normal(0, 0.1, 240) - (station == 0) * rng.exponential(1.0, 240)
    assert loss_probability(time, station, logs[None]) < 0.1


def test_gains_that_are_poorly_known_leave_the_odds_even():
    rng = np.random.default_rng(0)
    time, station = np.repeat(np.arange(30) / 4, 8), np.tile(np.arange(8), 30)
    logs = -rng.exponential(0.1, 240)
    assert loss_probability(time, station, logs[None]) > 0.99
    errors = rng.normal(0, 0.5, (20, 240))
    blurred = logs + np.vstack([errors, -errors])
    assert loss_probability(time, station, blurred) == pytest.approx(0.5, abs=0.1)


def test_steady_gains_lose_nothing():
    assert all(scale.mean_loss == 0 for scale, _ in scales(0.03, False))


def test_a_given_loss_and_error_are_what_the_flux_gets():
    factors = FluxScale.given(0.1, 0.2).factors(20_000, np.random.default_rng(0))
    assert np.median(factors) == pytest.approx(0.8**-2, rel=0.01)
    assert np.log(factors).std() == pytest.approx(0.1, rel=0.03)
    assert FluxScale.given(0.1, 0.2).mean_loss == pytest.approx(0.2)
    assert np.all(FluxScale().factors(5, np.random.default_rng(0)) == 1)
