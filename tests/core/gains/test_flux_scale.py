import numpy as np
import pytest

from ehtclosure import GainPrior
from ehtclosure._core.gains.flux_scale import FluxScale
from ehtclosure._core.sky import simulate


def scales(width, only_lose):
    """Of 20 tracks with drifting gains: what is estimated, and the log of the true factor."""
    data = simulate.vlba_coverage().data
    for seed in range(20):
        prior = GainPrior(width, amp_timescale=2.0)
        graph, gains = simulate.draw_gains(data, prior, np.random.default_rng(seed))
        logs = np.log(np.abs(gains))
        logs = -np.abs(logs) if only_lose else logs
        yield FluxScale.estimated(0.05, logs.std(), logs, graph.station), -2 * logs.mean()


def test_gains_that_only_lose_are_made_up_for():
    rng = np.random.default_rng(0)
    ranks = [np.mean(np.log(scale.factors(500, rng)) < true) for scale, true in scales(0.15, True)]
    assert np.mean(np.abs(np.array(ranks) - 0.5) < 0.475) >= 0.85


@pytest.mark.parametrize("width", [0.03, 0.1, 0.2])
def test_gains_that_scatter_both_ways_are_mostly_left_alone(width):
    assert np.median([scale.mean_loss for scale, _ in scales(width, False)]) < 0.03


def test_a_given_loss_and_error_are_what_the_flux_gets():
    factors = FluxScale.given(0.1, 0.2).factors(20_000, np.random.default_rng(0))
    assert np.median(factors) == pytest.approx(0.8**-2, rel=0.01)
    assert np.log(factors).std() == pytest.approx(0.1, rel=0.03)
    assert FluxScale.given(0.1, 0.2).mean_loss == pytest.approx(0.2)
    assert np.all(FluxScale().factors(5, np.random.default_rng(0)) == 1)
