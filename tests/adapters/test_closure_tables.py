import ehtim as eh
import numpy as np
import pytest
from dense import complex_normal, random_case
from scipy import sparse, stats

import ehtclosure
from ehtclosure import InputError, closure_phases, log_closure_amplitudes, redundancy
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.data.band import Band
from ehtclosure._core.data.visibilities import Visibilities
from ehtclosure._core.sky import simulate

POINT = eh.model.Model().add_point(1.0)
TABLES = pytest.mark.parametrize(
    ("build", "term"), [(closure_phases, "cphase_cov"), (log_closure_amplitudes, "logcamp_cov")]
)


def as_obsdata(case):
    """The case as an observation of a point source, with its rows in their random order."""
    columns = (
        case.time,
        case.first,
        case.second,
        case.vis / case.model,
        case.sigma / abs(case.model),
    )
    data = Visibilities.from_arrays(*columns)
    obs = obsdata_of(Band("", simulate.TARGET, data, np.ones(len(data)), {}))
    for name, column in zip(("time", "t1", "t2", "vis", "sigma"), columns, strict=True):
        obs.data[name] = column
    return obs


def design_from_table(table, obs, phases):
    """Rebuilt from the station names alone."""
    place = {(row["time"], row["t1"], row["t2"]): k for k, row in enumerate(obs.data)}
    design = np.zeros((len(table), len(obs.data)))
    for n, (time, walk) in enumerate(zip(table["time"], table["stations"], strict=True)):
        for leg, (a, b) in enumerate(zip(walk, (*walk[1:], walk[0]), strict=True)):
            forward = (time, a, b) in place
            row = place[(time, a, b) if forward else (time, b, a)]
            design[n, row] += (1 if forward else -1) if phases else (-1) ** leg
    return design


@TABLES
@pytest.mark.parametrize(
    ("stations", "keep"), [(8, 1), (9, 0.35), (10, 0.25), (15, 0.8), (28, 0.3)]
)
def test_table_covariance_and_imaging_term_agree(build, term, stations, keep):
    case = random_case(np.random.default_rng(stations), stations, 6, keep, (3, 1e3), misfit=1e-5)
    obs = as_obsdata(case)
    closures, likelihood = build(obs), case.term(term)
    assert len(closures) == likelihood.dof
    assert closures.table["time"].is_monotonic_increasing

    design = design_from_table(closures.table, obs, build is closure_phases)
    values = design @ case.residual(-1 if build is closure_phases else 1)
    covariance = design @ np.diag(case.variance) @ design.T
    assert sparse.issparse(closures.covariance)
    np.testing.assert_allclose(closures.table["value"], values, atol=1e-14)
    np.testing.assert_allclose(closures.covariance.toarray(), covariance, atol=1e-15)
    np.testing.assert_allclose(closures.table["error"], np.sqrt(np.diag(covariance)))
    whitened = closures.whitened_residuals(POINT)
    assert whitened @ whitened == pytest.approx(likelihood.chi2(case.model), rel=1e-7, abs=0)


@TABLES
def test_closure_log_likelihood_is_the_density_of_the_table(build, term):
    case = random_case(np.random.default_rng(0), 6, stamps=20, keep=1, snr=(3, 100), misfit=1e-4)
    closures = build(as_obsdata(case))
    density = stats.multivariate_normal(cov=closures.covariance.toarray())
    assert case.term(term).log_likelihood(case.model) == pytest.approx(
        density.logpdf(closures.table["value"])
    )


def test_values_are_ehtims(obs):
    ours = closure_phases(obs, reference="lm").table.iloc[-1]
    assert "LM" in ours["stations"]
    theirs = obs.cphase_tri(*ours["stations"])[-1]
    assert np.degrees([ours["value"], ours["error"]]) == pytest.approx(
        [theirs["cphase"], theirs["sigmacp"]]
    )
    ours = log_closure_amplitudes(obs).table.iloc[-1]
    theirs = obs.camp_quad(*ours["stations"], ctype="logcamp", debias=False)[-1]
    assert (ours["value"], ours["error"]) == pytest.approx((theirs["camp"], theirs["sigmaca"]))


@pytest.mark.parametrize(
    ("pattern", "cut", "sizes"),
    [
        ("*M87_2017_101_lo*", 0, (4620, 3936)),
        ("*M87_2017_101_lo*", 3, (2013, 1329)),
        ("*M87_2018*b3*", 0, (3914, 3086)),
        ("*M87_2018*b3*", 3, (1172, 632)),
        ("3C279APR13*", 0, (1554, 1473)),
    ],
)
def test_sizes_on_real_data(real_obs, pattern, cut, sizes):
    obs = real_obs(pattern)
    assert (
        len(closure_phases(obs, snrcut=cut)),
        len(log_closure_amplitudes(obs, snrcut=cut)),
    ) == sizes


@pytest.mark.parametrize("kind", ["phase", "amplitude"])
@pytest.mark.parametrize("error", [0, 0.05])
def test_trivial_closures_measure_the_non_closing_error(kind, error):
    rng = np.random.default_rng(0)
    coverage = simulate.eht_coverage(np.linspace(1, 7.5, 100), integration=1e5)
    band = simulate.observe(
        coverage, simulate.source_image("double"), 128, ehtclosure.GainPrior(1), rng
    )
    obs = obsdata_of(band)
    obs.data["vis"] *= np.exp(error * complex_normal(rng, len(obs.data)))
    assert redundancy.colocated_stations(obs) == [("AA", "AP"), ("JC", "SM")]
    for stations in redundancy.trivial_closures(obs, kind).table["stations"]:
        assert {"AA", "AP"} <= set(stations) or {"JC", "SM"} <= set(stations)
    assert redundancy.non_closing_error(obs, kind) == pytest.approx(error, abs=0.005)


def test_errors_name_the_cause(obs):
    with pytest.raises(InputError, match="reference names station 'XX'"):
        closure_phases(obs, reference="XX")
    with pytest.raises(InputError, match="too few stations"):
        log_closure_amplitudes(obs.flag_sites(["AP", "JC", "SM", "PV"]))
    with pytest.raises(InputError, match="no trivial closure"):
        redundancy.non_closing_error(obs.flag_sites(["AP", "JC"]), "phase")
