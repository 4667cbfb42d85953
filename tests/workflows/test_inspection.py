import numpy as np

import ehtclosure
from ehtclosure import GainPrior
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.sky import simulate


def test_inspect_of_one_baseline(obs):
    report = ehtclosure.inspect(obs.flag_sites(["AP", "AZ", "JC", "PV", "SM"]))
    assert (report["phase_dof"], report["ehtim_misses_phase"]) == (0, 0)
    assert "no closure phase" in report["advice"][1]


def test_inspect_advises_against_averaging_unstable_phases():
    from ehtclosure._adapters.observation import obsdata_of

    coverage = simulate.eht_coverage(3 + np.arange(30) / 360, 10.0)
    pixels, rng = simulate.source_image("disk", 16), np.random.default_rng(0)
    obs = obsdata_of(simulate.observe(coverage, pixels, 128, GainPrior(0), rng))
    assert "--average none" in ehtclosure.inspect(obs)["advice"][0]


def test_sites_go_by_real_distance_even_beside_a_station_in_orbit():
    ground = simulate.VLBA | {"K2": (np.add(simulate.VLBA["KP"][0], 200), 1200.0)}
    sites = ground | {"SAT": ((0.0, -2e8, 2e8), 5000.0)}
    band = simulate.coverage_of(sites, simulate.TARGET, np.arange(2.0, 11), 240)
    assert ehtclosure.inspect(obsdata_of(band))["redundant_sites"] == [["K2", "KP"]]
