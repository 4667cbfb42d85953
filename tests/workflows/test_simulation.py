"""The observations that the tutorial uses."""

import numpy as np
import pytest
from simulated import leakage_errors

import ehtclosure
from ehtclosure import InputError


def test_the_ring_has_the_closures_of_its_truth():
    obs, truth = ehtclosure.simulate()
    assert truth.total_flux() == pytest.approx(0.6)
    assert obs.chisq(truth, dtype="cphase", ttype="direct") == pytest.approx(1, abs=0.35)
    assert obs.chisq(truth, dtype="amp", ttype="direct") > 5
    same, other = (ehtclosure.simulate("ring", seed)[0].data["vis"] for seed in (0, 1))
    assert np.array_equal(same, obs.data["vis"]) and not np.allclose(other, same)


def test_the_polarised_ring_has_the_leakage_that_its_array_states():
    obs, truth = ehtclosure.simulate("polarised")
    terms = {row["site"]: (row["dr"], row["dl"]) for row in obs.tarr}
    errors = leakage_errors(ehtclosure.calibrate_leakage(obs, truth).leakage, terms)
    assert np.median(np.abs(errors)) < 0.005 < 0.03 < np.median(np.abs(obs.tarr["dr"]))


def test_the_jet_has_the_flux_of_its_truth_at_any_frequency():
    obs, truth = ehtclosure.simulate("jet", frequency="8 GHz")
    assert obs.rf == truth.rf == 8e9
    assert truth.total_flux() == pytest.approx(1.2 * (8 / 15) ** 0.3 + 0.335 * (8 / 15) ** -0.8)
    shortest = np.hypot(obs.data["u"], obs.data["v"]).argmin()
    assert abs(obs.data["vis"][shortest]) == pytest.approx(truth.total_flux(), rel=0.3)
    with pytest.raises(InputError, match="from 4 to 24 GHz"):
        ehtclosure.simulate("jet", frequency=8)


def test_an_unknown_source_is_refused():
    with pytest.raises(InputError, match="did you mean 'polarised'"):
        ehtclosure.simulate("polarized")
