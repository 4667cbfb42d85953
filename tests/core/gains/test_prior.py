import pickle

import astropy.units as u
import numpy as np
import pytest
from dense import assert_gradient, gain_covariance, random_case
from scipy import stats

from ehtclosure import GainPrior, InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*S/N below")

WIDTHS = {"S0": 0.3, "S1": 0.0, "S2": 0.05, "S3": 1.0, "S4": 0.1}
OFFSETS = {"S0": 0.1, "S1": 0.2, "S2": 0.0, "S3": 0.5, "S4": 0.1}


def test_is_a_value():
    widths = {"default": 0.1, "LM": 1}
    prior = GainPrior(amp=widths, amp_timescale="30min")
    widths["LM"] = 5
    same = GainPrior(amp={"Default": "10%", "LM": 1.0}, amp_timescale=1800 * u.s)
    assert prior == same == pickle.loads(pickle.dumps(prior))
    assert hash(prior) == hash(same)
    assert GainPrior(phase="90deg").phase == pytest.approx(np.pi / 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"amp": -0.1}, "negative"),
        ({"phase": {"LM": -1}}, "LM is negative"),
        ({"amp": np.nan}, "NaN"),
        ({"amp": "wide"}, "must be a number"),
        ({"amp": [0.1, 0.2]}, "must be a number"),
        ({"amp_timescale": 0}, "positive"),
        ({"amp_timescale": "night"}, "'scan' or 'track'"),
        ({"amp_offset": np.inf}, "must be finite"),
    ],
)
def test_refuses_bad_widths(arguments, message):
    with pytest.raises(InputError, match=message):
        GainPrior(**arguments)


def test_station_names():
    case = random_case(np.random.default_rng(0))

    def chi2(widths):
        return case.term("logamp_marg", GainPrior(amp=widths)).chi2(case.model)

    assert chi2({"default": 0.1, "s1": 1}) == chi2({"default": 0.1, "S1": 1}) != chi2(0.1)
    with pytest.raises(InputError, match="'XX', which is not in the array"):
        chi2({"default": 0.1, "XX": 1})
    with pytest.raises(InputError, match="no amp width for S0, S2"):
        chi2({"S1": 1})
    with pytest.raises(InputError, match="twice"):
        chi2({"default": 0.1, "s1": 1, "S1": 2})


@pytest.mark.parametrize("timescale", [None, "scan", "track", 0.05, 1.5, 500.0])
@pytest.mark.parametrize("offset", [0.0, OFFSETS], ids=["alone", "offset"])
def test_time_structure_equals_the_dense_covariance(timescale, offset):
    rng = np.random.default_rng(1)
    case = random_case(rng, 5, stamps=9, keep=0.5, snr=(1, 1000))
    design = case.design(1)
    gains = gain_covariance(case, WIDTHS, timescale, offset, scan_of=np.floor)
    covariance = np.diag(case.variance) + design @ gains @ design.T
    residual = case.residual(1)

    prior = GainPrior(amp=WIDTHS, amp_timescale=timescale, amp_offset=offset)
    term = case.term("logamp_marg", prior, scan=np.floor(case.time))
    assert term.dof == len(residual)
    expected = residual @ np.linalg.solve(covariance, residual)
    assert term.chi2(case.model) == pytest.approx(expected, rel=1e-8)
    expected = stats.multivariate_normal(cov=covariance).logpdf(residual)
    assert term.log_likelihood(case.model) == pytest.approx(expected, rel=1e-8)
    assert_gradient(term.chi2, case.model, term.gradient(case.model), rng)


@pytest.mark.parametrize("seed", range(4))
def test_unknown_gains_per_scan_are_the_closures_of_the_whole_scan(seed):
    case = random_case(np.random.default_rng(seed), 6, stamps=10, keep=0.3, snr=(3, 300))
    scan = np.floor(case.time)
    per_scan = case.term("logamp_marg", GainPrior(amp_timescale="scan"), scan=scan)
    case.time = scan
    merged = case.term("logcamp_cov")
    assert per_scan.dof == merged.dof
    assert per_scan.log_likelihood(case.model) == pytest.approx(
        merged.log_likelihood(case.model), rel=1e-9
    )


def test_a_short_time_scale_is_independent_time_stamps_with_unknown_stations_too():
    case = random_case(np.random.default_rng(2), stamps=6, keep=0.4, snr=(3, 300))
    widths = {"default": np.inf, "S0": 0.1, "S1": 0}
    drifting = case.term("logamp_marg", GainPrior(amp=widths, amp_timescale=1e-9))
    independent = case.term("logamp_marg", GainPrior(amp=widths))
    assert drifting.dof == independent.dof
    assert drifting.log_likelihood(case.model) == pytest.approx(
        independent.log_likelihood(case.model), rel=1e-9
    )
