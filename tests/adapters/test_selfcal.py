import ehtim as eh
import numpy as np
import pytest
from dense import gain_covariance
from scipy import optimize, stats
from simulated import case_of, model_of, ten_second_band, with_known_gains

from ehtclosure import DataWarning, GainPrior, InputError, estimate_gain_prior, selfcal
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._adapters.sky import image_of
from ehtclosure._core.data.averaging import average
from ehtclosure._core.sky import simulate

FLAT = GainPrior()
NO_WARNING = pytest.mark.filterwarnings("error::ehtclosure.DataWarning")


def cost(model, calibrated, gains, width):
    """ehtim's objective, from calibrated data and gain amplitudes."""
    residual = (calibrated.data["vis"] - model) / calibrated.data["sigma"]
    return np.sum(abs(residual) ** 2) + np.sum(np.log(gains) ** 2) / width**2


@pytest.mark.filterwarnings("ignore:.*degenerate")
def test_with_a_flat_prior_the_residual_is_the_closure_chi2(truth):
    obs, _ = with_known_gains(truth, 0.3, integration=1e9)
    case, result = case_of(obs, truth), selfcal(obs, truth, FLAT)
    closures = [case.term(name) for name in ("cphase_cov", "logcamp_cov")]
    residual = np.sum(abs((result.obs.data["vis"] - case.model) / result.obs.data["sigma"]) ** 2)
    assert residual == pytest.approx(result.chi2, rel=1e-5)
    assert residual == pytest.approx(sum(term.chi2(case.model) for term in closures), rel=1e-3)
    assert result.dof == sum(term.dof for term in closures)


@pytest.mark.parametrize("timescale", [None, 1.0])
def test_error_bars_cover_the_truth(truth, timescale):
    amplitude, phase = [], []
    for seed in range(25):
        obs, true = with_known_gains(truth, 0.2, seed, integration=240, timescale=timescale)
        for row in selfcal(obs, truth, GainPrior(0.2, amp_timescale=timescale)).gains.itertuples():
            gain = true[row.time, row.station]
            amplitude.append((row.amp - abs(gain)) / row.amp_err)
            if row.station != row.reference:
                relative = gain / true[row.time, row.reference]
                phase.append(np.angle(np.exp(1j * row.phase) / relative) / row.phase_err)
    for errors in (amplitude, phase):
        assert np.mean(np.abs(errors) < 1) == pytest.approx(0.683, abs=0.035)
        assert np.mean(np.abs(errors) < 1.96) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize(("timescale", "offset"), [(None, 0), (2.0, 0), ("track", 0), (0.5, 0.3)])
def test_solution_and_covariance_match_a_dense_least_squares_fit(truth, timescale, offset):
    obs, _ = with_known_gains(
        truth, 0.2, stamps=5, integration=1e5, timescale=timescale if offset else 1e6
    )
    result = selfcal(obs, truth, GainPrior(0.2, amp_timescale=timescale, amp_offset=offset))
    case, gains = case_of(obs, truth), result.gains
    assert list(zip(gains["time"], gains["station"], strict=True)) == case.nodes
    variances, axes = np.linalg.eigh(gain_covariance(case, 0.2, timescale, offset))
    root = (axes * np.sqrt(abs(variances)))[:, variances > 1e-12]
    free = np.eye(len(gains))[:, gains["station"] != gains["reference"]]
    split = root.shape[1]

    def residuals(x):
        exponent = case.design(1) @ root @ x[:split] + 1j * case.design(-1) @ free @ x[split:]
        misfit = (case.vis - np.exp(exponent) * case.model) / case.sigma
        return np.r_[misfit.real, misfit.imag, x[:split]]

    start = np.r_[np.zeros(split), gains["phase"] @ free + 0.2]
    fit = optimize.least_squares(residuals, start, xtol=1e-14, ftol=1e-14)
    assert result.chi2 == pytest.approx(2 * fit.cost, rel=1e-7)
    np.testing.assert_allclose(np.log(gains["amp"]), root @ fit.x[:split], atol=1e-6)
    to_gains = np.block([[root, 0 * free], [0 * root, free]])
    expected = to_gains @ np.linalg.inv(fit.jac.T @ fit.jac) @ to_gains.T
    same_time = np.tile(np.equal.outer(*[gains["time"].to_numpy()] * 2), (2, 2))
    scale = np.sqrt(np.outer(*[np.diag(expected)] * 2))
    assert np.all(abs(result.covariance.toarray() - expected * same_time) <= 0.05 * scale + 1e-15)


@pytest.mark.parametrize("polrep", ["stokes", "circ"])
@pytest.mark.parametrize("options", [{}, {"solution_interval": 5000}, {"method": "phase"}])
def test_caltable_gives_the_calibrated_observation(obs, truth, polrep, options):
    obs.data["qvis"], obs.data["vvis"] = 0.1j * obs.data["vis"], 0.01 * obs.data["vis"]
    obs = obs.switch_polrep(polrep)
    before = obs.data.copy()
    result = selfcal(obs, truth, FLAT if options.get("method") else GainPrior(10.0), **options)
    applied = result.caltable.applycal(obs)
    np.testing.assert_array_equal(obs.data, before)
    for column in obs.poldict.values():
        np.testing.assert_allclose(
            applied.data[column], result.obs.data[column], rtol=1e-9, atol=1e-12
        )


def test_ehtim_saves_loads_and_plots_the_caltable(obs, truth, tmp_path):
    table = selfcal(obs, truth).caltable
    table.save_txt(obs, datadir=str(tmp_path))
    loaded = eh.caltable.load_caltable(obs, str(tmp_path))
    np.testing.assert_allclose(loaded.data["LM"]["rscale"], table.data["LM"]["rscale"])
    assert table.plot_gains(["LM"], show=False).lines


@pytest.mark.parametrize("integration", [1200, 2], ids=["strong", "weak"])
def test_reaches_ehtims_objective_or_lower(truth, integration):
    obs, _ = with_known_gains(truth, 0.2, stamps=6, integration=integration)
    ours, model = selfcal(obs, truth, GainPrior(0.2)), model_of(obs, truth)
    table = eh.selfcal(obs, truth, gain_tol=0.2, caltable=True, use_grad=True)
    table.data = {site: np.atleast_1d(entries) for site, entries in table.data.items()}
    theirs = np.concatenate([1 / abs(entries["rscale"]) for entries in table.data.values()])
    assert ours.chi2 == pytest.approx(cost(model, ours.obs, ours.gains["amp"], 0.2))
    assert ours.chi2 <= cost(model, table.applycal(obs), theirs, 0.2) + 1e-6


@NO_WARNING
def test_methods_sites_and_reference(obs, truth):
    both = selfcal(obs, truth, reference="pv").gains
    assert set(both[both["station"] == "PV"]["phase"]) == {0}
    assert set(both["reference"]) == {"PV", "AA"}
    amplitude = selfcal(obs, truth, method="amp").gains
    assert not amplitude["phase"].any()
    np.testing.assert_allclose(amplitude["amp"], both["amp"], rtol=0.02)
    assert set(selfcal(obs, truth, method="phase").gains["amp"]) == {1}
    some = selfcal(obs, truth, sites=["LM", "PV"]).gains.set_index("station")
    assert set(some.drop(["LM", "PV"])["status"]) == {"fixed"}
    assert (some.loc["LM", "amp"] != 1).all()


def test_one_solution_per_scan_and_a_model(obs):
    model = eh.model.Model().add_circ_gauss(0.6, 10 * eh.RADPERUAS)
    obs.data["vis"] = 4 * eh.model.sample_1model_uv(
        obs.data["u"], obs.data["v"], "circ_gauss", model.params[0]
    )
    obs.scans = np.array([[0.0, 4.2], [4.3, 9.0]])
    gains = selfcal(obs, model, FLAT, scan_solutions=True).gains
    assert gains["time"].nunique() == 2
    np.testing.assert_allclose(gains["amp"], 2, rtol=1e-8)


def test_bad_rows_stay_and_their_stations_get_the_prior(obs, truth):
    when = obs.data["time"][-1]
    lost = (obs.data["time"] == when) & ((obs.data["t1"] == "LM") | (obs.data["t2"] == "LM"))
    obs.data["vis"][lost] = np.nan
    with pytest.warns(DataWarning, match=f"left out {lost.sum()} of"):
        result = selfcal(obs, truth, GainPrior(0.3))
    row = result.gains.set_index(["time", "station"]).loc[when, "LM"]
    assert (row["amp"], row["amp_err"], row["phase_err"], row["status"]) == (
        1,
        0.3,
        np.inf,
        "no data",
    )
    np.testing.assert_array_equal(np.isnan(result.obs.data["vis"]), lost)
    errors = np.r_[result.gains["amp_err"] / result.gains["amp"], result.gains["phase_err"]]
    np.testing.assert_allclose(np.sqrt(result.covariance.diagonal()), errors)


def test_two_station_parts_are_flagged_and_each_has_its_own_reference(obs, truth):
    pair = np.char.add(obs.data["t1"], obs.data["t2"])
    obs.data = obs.data[np.isin(pair, ["AAAP", "AZLM"])]
    with pytest.warns(DataWarning, match="degenerate"):
        result = selfcal(obs, truth, FLAT)
    assert set(result.gains["status"]) == {"degenerate"}
    assert np.isinf(result.gains["amp_err"]).all()
    assert result.gains.groupby("time")["reference"].nunique().max() == 2
    np.testing.assert_allclose(result.obs.data["vis"], model_of(obs, truth), rtol=1e-6)
    # With a prior, the difference of the two gains keeps the prior's uncertainty.
    gains = selfcal(obs, truth, GainPrior(0.2)).gains
    np.testing.assert_allclose(gains["amp_err"] / gains["amp"], 0.2 / np.sqrt(2), rtol=0.01)


def test_errors_name_the_cause(obs, truth):
    for options, message in [
        ({"method": "ampl"}, "did you mean 'amp'"),
        ({"sites": ["XX"]}, "not in the array"),
        ({"reference": "XX"}, "not in the array"),
        ({"solution_interval": -1}, "solution_interval"),
    ]:
        with pytest.raises(InputError, match=message):
            selfcal(obs, truth, **options)
    truth.imvec = 0 * truth.imvec
    for function in (selfcal, estimate_gain_prior):
        for sky in (truth, eh.model.Model()):
            with pytest.raises(InputError, match="no flux"):
                function(obs, sky)


WIDTHS = dict.fromkeys(simulate.EHT_2017, 0.1) | {"LM": 0.7, "AA": 0.01}


def test_estimate_finds_the_bad_station_and_keeps_to_the_floor(truth):
    obs, _ = with_known_gains(truth, WIDTHS, stamps=80)
    estimate = estimate_gain_prior(obs, truth).amp
    assert estimate["LM"] == pytest.approx(0.7, rel=0.25)
    assert estimate["PV"] == pytest.approx(0.1, rel=0.3)
    assert estimate["AA"] == 0.05


@pytest.mark.parametrize(("timescale", "offset"), [(None, False), (1.0, False), ("scan", True)])
def test_estimate_maximises_the_dense_marginal_likelihood(truth, timescale, offset):
    obs, _ = with_known_gains(truth, WIDTHS, stamps=10, timescale=timescale if not offset else 3.0)
    prior = estimate_gain_prior(obs, truth, amp_timescale=timescale, amp_offset=offset, floor=0.01)
    case = case_of(obs, truth)
    variance = 1 / np.maximum(1 / case.variance - 1, 1)

    def density(amp, amp_offset):
        gains = gain_covariance(case, amp, timescale, amp_offset, scan_of=np.asarray)
        covariance = np.diag(variance) + case.design(1) @ gains @ case.design(1).T
        return stats.multivariate_normal(cov=covariance).logpdf(case.residual(1))

    best = {"amp": prior.amp, "amp_offset": prior.amp_offset}
    for field in list(best)[: 1 + offset]:
        for station in WIDTHS:
            for factor in (0.97, 1.03):
                moved = best[field] | {station: max(0.01, best[field][station] * factor)}
                assert density(**best | {field: moved}) <= density(**best) + 1e-6


@NO_WARNING
def test_extended_flux_is_not_blamed_on_the_colocated_stations(truth):
    obs, _ = with_known_gains(truth, WIDTHS, stamps=40)
    obs.data["vis"][np.hypot(obs.data["u"], obs.data["v"]) < 1e8] *= 2
    estimate = estimate_gain_prior(obs, truth).amp
    assert max(width for name, width in estimate.items() if name != "LM") < 0.15


@NO_WARNING
@pytest.mark.parametrize("extended", [0.05, 1, 3])
def test_extended_flux_stays_out_of_the_gains_and_in_the_data(truth, extended):
    obs, true = with_known_gains(truth, 0.2)
    plain = selfcal(obs, truth)
    short = np.hypot(obs.data["u"], obs.data["v"]) < 1e8
    for column in ("vis", "sigma"):
        obs.data[column][short] *= 1 + extended
    result = selfcal(obs, truth)
    assert (plain.extended, result.extended) == (1, pytest.approx(1 + extended, rel=0.02))
    errors = [np.log(each.gains["amp"] / np.abs(list(true.values()))) for each in (plain, result)]
    assert np.linalg.norm(errors[1]) < 1.2 * np.linalg.norm(errors[0])
    np.testing.assert_allclose(abs(result.obs.data["vis"][short]), 0.6 * (1 + extended), rtol=0.05)


@NO_WARNING
def test_the_default_prior_is_widened_for_a_station_that_needs_it(truth):
    widths = selfcal(
        with_known_gains(truth, WIDTHS | {"LM": 1.0}, stamps=40)[0], truth
    ).gain_prior.amp
    assert widths["LM"] == pytest.approx(1.0, rel=0.3)
    assert widths["PV"] == 0.2


def test_a_contradicted_prior_names_the_station(truth):
    obs, _ = with_known_gains(truth, WIDTHS)
    with pytest.warns(DataWarning, match=r"gain prior of LM \([^;]*\): widen"):
        selfcal(obs, truth, GainPrior(0.1))


def test_the_images_spectrum_and_position_are_honoured(obs, truth):
    plain = selfcal(obs, truth).gains
    image = truth.copy()
    image.rf, image.imvec = obs.rf / 1.2, 1.2 * image.imvec
    image = image.add_const_mf(-1.0)
    np.testing.assert_allclose(selfcal(obs, image).gains["amp"], plain["amp"], rtol=1e-6)
    moved, offset = obs.copy(), 7 * eh.RADPERUAS
    moved.ra -= offset / np.cos(np.radians(obs.dec)) * 12 / np.pi
    moved.data["vis"] *= np.exp(2j * np.pi * obs.data["u"] * offset)
    np.testing.assert_allclose(selfcal(moved, truth).gains["phase"], plain["phase"], atol=1e-3)
    moved.ra, moved.rf = 3.0, 2 * obs.rf
    with pytest.warns(DataWarning) as caught:
        selfcal(moved, truth)
    assert "no spectral index" in str(caught[0].message) and "too far" in str(caught[1].message)


def test_gains_solved_on_averages_apply_to_every_unaveraged_row():
    band, pixels = ten_second_band(), simulate.source_image("disk", 16)
    image, raw = image_of(pixels, 8 * eh.RADPERUAS, band.target), obsdata_of(band)
    by_scan = selfcal(raw, image, scan_solutions=True, solution_interval=20)
    assert by_scan.gains["time"].nunique() == 2
    calibrated = selfcal(obsdata_of(average(band, None)[0]), image).apply(raw)
    np.testing.assert_allclose(calibrated.data["vis"], by_scan.obs.data["vis"], rtol=0.01)
    first_scan = selfcal(obsdata_of(band.select(band.data.scan == 0)), image)
    with pytest.warns(DataWarning, match="no solution in their scan"):
        assert np.isfinite(first_scan.apply(raw).data["vis"]).all()
