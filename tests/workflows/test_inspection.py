import numpy as np

import ehtclosure
from ehtclosure import GainPrior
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
