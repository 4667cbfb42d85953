"""Our drop-in ``selfcal`` beside ehtim's own, keyword by keyword."""

import copy
import inspect

import ehtim as eh
import numpy as np
import pytest
from simulated import with_known_gains

from ehtclosure import InputError
from ehtclosure.dropin import selfcal

KEYWORDS = [
    {},
    {"gain_tol": 0.01},
    {"gain_tol": [0.005, 0.5]},
    {"gain_tol": {"default": 0.01, "LM": [1.0, 0.02], "absent": 0.3}},
    {"gain_tol": 0.05, "pad_amp": 0.2},
    {"method": "phase"},
    {"method": "amp", "gain_tol": 0.05},
    {"method": "amp", "gain_tol": 0.05, "debias": False},
    {"sites": ["LM", "absent"], "gain_tol": 1.0},
    {"solution_interval": 3600.0},
    {"scan_solutions": True},
    {"apply_dterms": True},
    {"pol": "LL"},
    {"pol": "RR", "apply_singlepol": True},
    {"ttype": "fast", "fft_pad_factor": 20, "minimizer_method": "L-BFGS-B", "msgtype": "none"},
    {"use_grad": True, "processes": -1, "show_solution": True, "copy_closure_tables": True},
]


@pytest.fixture
def polarised(truth):
    truth.add_qu(0.3 * truth.imarr(), -0.2 * truth.imarr())
    truth.add_v(0 * truth.imarr())
    return truth


@pytest.fixture
def obs(truth):
    """Two scans of two time stamps. The phases are small, since ehtim starts from unit gains."""
    obs = with_known_gains(truth, 0.2, stamps=14, integration=30)[0]
    first = np.unique(obs.data["time"])[5:9]
    obs.data = obs.data[np.isin(obs.data["time"], first)]
    obs = eh.obsdata.Obsdata(*obs.obsdata_args()[0], **obs.obsdata_args()[1])
    rng = np.random.default_rng(1)
    phase = dict(zip(obs.tarr["site"], rng.normal(0, 0.3, len(obs.tarr)), strict=True))
    model = truth.observe_same_nonoise(obs, ttype="direct").data["vis"]
    turn = [phase[one] - phase[other] for one, other in obs.data[["t1", "t2"]]]
    obs.data["vis"] = np.abs(obs.data["vis"]) * np.exp(1j * (np.angle(model) + turn))
    obs.data["qvis"], obs.data["uvis"] = 0.3 * obs.data["vis"], -0.2 * obs.data["vis"]
    obs.scans = np.add(first.reshape(2, 2), [-0.01, 0.01])
    obs.tarr["dr"] = 0.2 * np.exp(1j * np.arange(len(obs.tarr)))
    return obs


def test_the_signature_is_ehtims():
    ours, theirs = (inspect.signature(each).parameters for each in (selfcal, eh.selfcal))
    assert [name for name in ours if name in theirs] == list(theirs)
    for name, parameter in theirs.items():
        assert ours[name].default == parameter.default


@pytest.mark.parametrize("keywords", KEYWORDS, ids=str)
def test_each_keyword_gives_ehtims_calibration(obs, polarised, keywords):
    if "pol" in keywords:
        obs = obs.switch_polrep("circ")
    if not keywords.keys() <= inspect.signature(eh.selfcal).parameters.keys():
        keywords = {key: keywords[key] for key in keywords if key != "copy_closure_tables"}
    before = obs.data.copy()
    ours = selfcal(obs, polarised, **keywords)
    np.testing.assert_array_equal(obs.data, before)
    theirs = eh.selfcal(obs, polarised, **copy.deepcopy(keywords))
    assert type(ours) is type(theirs)
    np.testing.assert_array_equal(
        ours.data[["time", "t1", "t2"]], theirs.data[["time", "t1", "t2"]]
    )
    for key, column in obs.poldict.items():
        own, other = ours.data[column], theirs.data[column]
        # Solved on one hand alone, the cross-hands keep the arbitrary phase of the reference.
        if keywords.get("apply_singlepol") and key in ("vis3", "vis4"):
            own, other = abs(own), abs(other)
        np.testing.assert_allclose(own, other, rtol=5e-3, atol=1e-12)


@pytest.mark.parametrize(
    "keywords", [{}, {"scan_solutions": True}, {"pol": "LL", "apply_singlepol": True}], ids=str
)
def test_the_caltable_has_ehtims_times_and_gains(obs, polarised, keywords):
    if "pol" in keywords:
        obs = obs.switch_polrep("circ")
    ours, theirs = (
        each(obs, polarised, caltable=True, **keywords) for each in (selfcal, eh.selfcal)
    )
    assert isinstance(ours, eh.caltable.Caltable)
    assert ours.data.keys() == theirs.data.keys()
    for station, entries in theirs.data.items():
        np.testing.assert_allclose(ours.data[station]["time"], entries["time"])
        for hand in ("rscale", "lscale"):
            np.testing.assert_allclose(abs(ours.data[station][hand]), abs(entries[hand]), rtol=2e-3)


def test_only_absent_sites_leave_the_data_alone(obs, truth):
    np.testing.assert_array_equal(selfcal(obs, truth, sites=["absent"]).data, obs.data)


@pytest.mark.parametrize(
    "keywords",
    [{"gain_tol": [0.1, 0.2, 0.3]}, {"gain_tol": 0}, {"pad_amp": -1}, {"apply_singlepol": True}],
    ids=str,
)
def test_a_bad_keyword_is_named(obs, truth, keywords):
    with pytest.raises(InputError, match=next(iter(keywords))):
        selfcal(obs, truth, **keywords)
