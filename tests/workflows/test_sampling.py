"""Whole runs, on few data and with a shortened warm-up. The benchmarks try the defaults."""

import json
import shutil
import warnings
from dataclasses import replace

import ehtim as eh
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from matplotlib.figure import Figure
from scipy.interpolate import RegularGridInterpolator
from simulated import priors_of

import ehtclosure
from ehtclosure import DataWarning, GainPrior, InputError, plots
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.data.sites import varying_flux
from ehtclosure._core.gains.graph import GainGraph
from ehtclosure._core.posterior import chain
from ehtclosure._core.posterior.pilot import Effort, Pilot, run_pilot
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.images import align, blur, overlap, regrid
from ehtclosure._core.sky.layout import blind_layout
from ehtclosure._core.tuning import sampler, search
from ehtclosure._io.fits_image import read_pixels, read_record
from ehtclosure._io.output import to_json
from ehtclosure._results.kinds import files_of
from ehtclosure._workflows.pilots.runs import Trial
from ehtclosure._workflows.running import executors, jobs
from ehtclosure._workflows.sample import run, weighing
from ehtclosure._workflows.sample.kind import outputs_for
from ehtclosure._workflows.sample.options import SampleSettings
from ehtclosure._workflows.sample.parts.choose import parts_for
from ehtclosure._workflows.sample.parts.sky import FieldSky

# One group, because they share one run.
pytestmark = [pytest.mark.xdist_group("sampling"), pytest.mark.usefixtures("short_warm_up")]

TRUTH = simulate.source_image("crescent")
FILES = files_of(outputs_for(parts_for(SampleSettings())))
QUICK = {"budget": 2900, "measure": "ring"}


@pytest.fixture(scope="module")
def observed():
    """The band, and the true log amplitude of each gain."""
    rng, band = np.random.default_rng(0), simulate.eht_coverage(np.arange(1.0, 7.6, 0.5), 600)
    data = simulate.observe(band, TRUTH, 128, GainPrior(0), rng).data
    graph, gains = simulate.draw_gains(data, GainPrior(0.08, amp_timescale=2.0), rng)
    factor = np.abs(gains[graph.first] * gains[graph.second])
    data = replace(data, vis=data.vis * factor, sigma=data.sigma * factor)
    return replace(band, data=data), np.log(np.abs(gains))


@pytest.fixture(scope="module")
def file(observed, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "crescent.uvfits"
    obsdata_of(observed[0]).save_uvfits(str(path))
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("posterior")


@pytest.fixture(scope="module")
def posterior(file, folder):
    return ehtclosure.sample(file, folder, workers=1, **QUICK)


def test_the_mean_is_the_source_and_the_intervals_hold_it(posterior, observed):
    chosen = posterior.summary["chosen"]
    fwhm = chosen["resolution"] / 2 * chosen["npix"] / chosen["fov"]
    blurred = posterior.apply(lambda image: blur(image.imarr(), fwhm))
    truth = align(blur(regrid(TRUTH, 128, chosen["npix"], chosen["fov"]), fwhm), blurred.median)
    assert overlap(blurred.median, truth) > 0.99
    low, high = blurred.interval(0.99)
    assert np.mean(((low < truth) & (truth < high))[truth > 0.1 * truth.max()]) > 0.8
    ring = posterior.measure("ring")
    assert ring["diameter"].median == pytest.approx(42, abs=3)
    assert ring["orientation"].median == pytest.approx(160, abs=15)
    assert posterior.summary["ring"]["diameter"]["median"] == ring["diameter"].median
    gains = posterior.gains
    assert len(gains) == GainGraph(observed[0].data).size
    pull = (np.log(gains["amp"]) - observed[1]) / (gains["amp_err"] / gains["amp"])
    assert np.sqrt(np.mean(pull**2)) < 1.6 and np.median(gains["amp_err"]) < 0.1


def test_the_folder(posterior, folder):
    assert all((folder / name).stat().st_size for name in FILES)
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["version"], summary["converged"]) == (2, False)
    assert "have not converged" in summary["warnings"][0]
    cube = read_pixels(folder / "draws.fits")
    assert fits.getheader(folder / "draws.fits")["BUNIT"] == "Jy/pixel"
    least = posterior.std.imarr().min()
    std = np.maximum(cube.std(axis=0, ddof=1), least)
    assert 0 < least < std.max() / 10
    for name, expected in (("mean", cube.mean(axis=0)), ("std", std)):
        stored = eh.image.load_fits(str(folder / f"{name}.fits")).imarr()
        np.testing.assert_allclose(stored, expected, atol=1e-7)
        np.testing.assert_allclose(stored, getattr(posterior, name).imarr())
    np.testing.assert_allclose(posterior.draws(2)[0].imarr(), cube[0])
    assert SampleSettings.parse(read_record(folder / "mean.fits")["settings"]) == SampleSettings(
        **QUICK
    )
    assert pd.read_csv(folder / "gains.csv")["amp"].tolist() == pytest.approx(
        posterior.gains["amp"].tolist()
    )


def test_the_folder_loads_as_the_posterior_that_wrote_it(posterior, folder):
    loaded = ehtclosure.load(folder)
    assert len(loaded) == len(posterior) and loaded.summary["flux"] == posterior.summary["flux"]
    for name in ("psize", "ra", "dec", "rf", "mjd", "imvec"):
        assert getattr(loaded.mean, name) == pytest.approx(getattr(posterior.mean, name))
    ours, theirs = (each.measure("ring")["diameter"].median for each in (loaded, posterior))
    assert ours == pytest.approx(theirs, abs=0.2)
    pd.testing.assert_frame_equal(loaded.gains, posterior.gains, check_dtype=False)
    for plot in (plots.amplitudes, plots.phases, plots.closure_phase, plots.closure_amplitude):
        ours, theirs = (plot(each, Figure().subplots()) for each in (loaded, posterior))
        assert ours.get_title() == theirs.get_title()
        np.testing.assert_allclose(
            ours.lines[-1].get_xydata(), theirs.lines[-1].get_xydata(), atol=1e-4
        )


def test_the_plotted_data_are_calibrated_by_the_gains_and_lie_on_the_mean(posterior):
    mode = posterior._contents.values["modes"][0]
    fit, raw = mode.calibrated, mode.observed.data
    graph, gains = GainGraph(raw), posterior.gains.eval("amp * exp(phase * 1j)").to_numpy()
    by_table = raw.vis / (gains[graph.first] * gains[graph.second].conj())
    assert np.quantile(np.abs(by_table / fit.data.vis - 1), 0.95) < 0.01
    mean, long = mode.grid.operator(raw).forward(mode.moments[0]), raw.uv_distance > 1e9
    ratio = (fit.models.mean(axis=0) / mean)[long]
    scale = np.median(np.abs(ratio))  # that of a few draws differs from that of all
    assert scale == pytest.approx(1, abs=0.05) and np.median(np.abs(ratio / scale - 1)) < 0.02
    assert np.median(np.abs(fit.data.vis - fit.models.mean(axis=0)) / fit.data.sigma) < 1.3


def test_a_given_loss_raises_the_images_and_lowers_the_gains(posterior):
    def mode(**given):
        return replace(
            posterior._contents.values["modes"][0],
            settings=SampleSettings(flux_scale_error=0, **given),
        )

    plain, lossy = mode(gain_loss=0), mode(gain_loss=0.1)
    np.testing.assert_allclose(lossy.moments[0].sum(), plain.moments[0].sum() / 0.81, rtol=1e-4)
    np.testing.assert_allclose(lossy.scalars["flux"], plain.scalars["flux"] / 0.81)
    np.testing.assert_allclose(lossy.gains["amp"], 0.9 * plain.gains["amp"], rtol=1e-4)
    np.testing.assert_allclose(lossy.calibrated.data.vis, plain.calibrated.data.vis / 0.81, 1e-4)
    assert posterior.summary["chosen"]["flux_scale_error"] == 0.05


def test_arviz_opens_the_chains_and_agrees_on_r_hat(posterior, folder):
    with warnings.catch_warnings(action="ignore"):
        import arviz

    stored = arviz.from_netcdf(folder / "chains.nc")
    rhat, ours = arviz.rhat(stored), posterior.summary["diagnostics"]
    rhat = getattr(rhat, "posterior", rhat)
    assert float(rhat["flux"]) == pytest.approx(ours["flux_rhat"])
    assert np.quantile(rhat["bright_pixels"], 0.95, method="higher") == pytest.approx(
        ours["pixel_rhat"]
    )
    assert stored.sample_stats["diverging"].dtype == bool
    assert np.all(stored.sample_stats["energy"] > -stored.sample_stats["lp"])
    assert np.all(stored.sample_stats["step_size"] > 0)
    # The bright pixels lie on a ring around the phase centre, and most are to the south.
    north, east = (stored.constant_data[name].to_numpy() for name in ("north", "east"))
    brightness = stored.posterior["bright_pixels"].mean(("chain", "draw")).to_numpy()
    assert np.average(np.hypot(north, east), weights=brightness) == pytest.approx(21, abs=2)
    assert np.average(north, weights=brightness) < -5


def test_the_whole_budget_is_spent(posterior):
    assert posterior.summary["diagnostics"]["gradients"] >= 4 * QUICK["budget"]


@pytest.mark.usefixtures("blank_pages")
def test_a_stopped_run_resumes_to_the_same_result_on_other_workers(
    posterior, file, folder, cli, tmp_path
):
    """Half the checkpoints of the serial run are lost or damaged; two processes do the rest."""
    (done,) = (folder / run.WORK).glob("*/")
    (resumed := tmp_path / run.WORK / done.name).mkdir(parents=True)
    for path in done.iterdir():
        if not path.name.startswith(("mode-1-draws-2", "mode-1-warm-up-2-1")):
            (resumed / path.name).write_bytes(
                path.read_bytes()[: 100 if "draws-1-of-1500-2" in path.name else None]
            )
    kept = (resumed / "mode-1-warm-up-1-0.checkpoint.npz").stat().st_mtime_ns
    status, out, err = cli(
        "sample", file, "-o", tmp_path, "--budget", 2900, "--measure", "ring", "--workers", 2
    )
    assert status == 0
    assert (resumed / "mode-1-warm-up-1-0.checkpoint.npz").stat().st_mtime_ns == kept
    np.testing.assert_array_equal(
        read_pixels(tmp_path / "draws.fits"), read_pixels(folder / "draws.fits")
    )
    assert "compact flux" in out and "ring diameter" in out
    assert any("to go" in line for line in err) and any(line.startswith("warning:") for line in err)


def test_other_data_settings_seeds_or_constants_never_share_checkpoints(observed, monkeypatch):
    def identity(band, **settings):
        return run._identity(priors_of(band, **settings))

    band = observed[0]
    other = replace(band, data=replace(band.data, vis=band.data.vis * 1.001))
    names = [identity(other), *(identity(band, **each) for each in ({}, {"seed": 1}, {"fov": 99}))]
    assert len(set(names)) == 4
    assert identity(band, budget=9000) == names[1]
    monkeypatch.setattr(sampler, "DURATION", 16.0)
    assert identity(band) != names[1]


@pytest.mark.usefixtures("blank_pages")
@pytest.mark.parametrize("behind", [2, 30, -30])
def test_modes_are_weighed_and_never_averaged(
    posterior, file, folder, tmp_path, monkeypatch, behind
):
    """One chain of four parts from the rest, for a crescent that faces the other way."""
    # The turned crescent does not fit, so a search would find "faint emission" beside it.
    whole = replace(
        posterior._contents.values["modes"][0], settings=SampleSettings(faint="ignore", **QUICK)
    )
    runs = []
    layout, evidence = whole.model.sky.layout, whole.log_evidence[0]
    mesh, (north, east) = layout.mesh, layout.positions

    def turned(fluxes):
        brightness = RegularGridInterpolator(
            (north, east),
            (fluxes / mesh.areas).transpose(1, 2, 0),
            bounds_error=False,
            fill_value=0,
        )
        middle = -np.divide(layout.origin, layout.resolution)
        places = np.stack(
            np.meshgrid(2 * middle[0] - north, 2 * middle[1] - east, indexing="ij"), -1
        )
        return (brightness(places).transpose(2, 0, 1) * mesh.areas).astype("f4")

    strays = {
        k: [
            replace(each, fluxes=turned(each.fluxes), log_evidence=evidence - behind)
            for each in chain
        ]
        for k, chain in whole.chains.items()
    }

    def run_chains(search, candidate, is_wanted, may_part):
        runs.append(len(candidate.starts))
        if may_part:
            return replace(whole, chains={**whole.chains, 1: strays[1]}).parted()
        first = candidate.name.endswith(".1")
        return [whole if first == (behind > 0) else replace(whole, chains=strays)]

    shutil.copytree(folder / run.WORK, tmp_path / run.WORK)  # spares the pilot runs
    monkeypatch.setattr(weighing, "run_chains", run_chains)
    with pytest.warns(DataWarning) as caught:
        result = ehtclosure.sample(file, tmp_path, workers=1, **QUICK)
    first, *others = result.summary["modes"]
    assert (overlap(result.mean.imarr(), posterior.mean.imarr()) > 0.995) == (behind > 0)
    assert (first["found_by"] >= 2) == (behind > 0)
    if abs(behind) > 10:
        assert (
            runs == [4, 4]
            and not others
            and "dropped another image" in str(result.summary["notes"])
        )
        return
    assert runs == [4, 4, 4] and "2 different images" in str([each.message for each in caught])
    low, high = first["probability_interval"]
    assert low < 0.5 < first["probability"] < high and first["probability"] + others[0][
        "probability"
    ] == pytest.approx(1)
    np.testing.assert_allclose(read_pixels(tmp_path / "mode-2.fits"), result.others[0].mean.imarr())
    (other,) = ehtclosure.load(tmp_path).others
    assert other.mean.psize == pytest.approx(result.others[0].mean.psize)
    assert other.summary["probability"] == others[0]["probability"] and "ring" not in other.summary
    with pytest.raises(InputError, match="only the mean"):
        other.draws()


def test_chains_give_up_on_an_image_that_is_done_or_far_behind(posterior):
    done = posterior._contents.values["modes"][0]
    shorter = {k: chain[:1] for k, chain in list(done.chains.items())[:2]}

    def facing_south(behind):
        chains = {
            k: [replace(s, fluxes=s.fluxes[:, ::-1], log_evidence=done.log_evidence[0] - behind)]
            for k, (s,) in shorter.items()
        }
        return replace(done, chains=chains)

    assert weighing._is_wanted([], done)
    assert not weighing._is_wanted([done], replace(done, chains=shorter))
    assert weighing._is_wanted([done], facing_south(behind=2))
    assert not weighing._is_wanted([done], facing_south(behind=30))


def test_an_image_with_a_copy_must_win_decisively(posterior):
    single = posterior._contents.values["modes"][0]
    blob = np.zeros(single.model.sky.layout.mesh.shape, "f4")
    blob[1:3, 1:3] = 0.1
    chains = {
        k: [replace(s, fluxes=s.fluxes + blob, log_evidence=s.log_evidence + 6) for s in chain]
        for k, chain in single.chains.items()
    }
    own, ghostly = weighing.scored([single, replace(single, chains=chains)]).values()
    assert own == single.log_evidence[0] and ghostly == pytest.approx(own + 6 - search.DECISIVE)


def test_a_copy_that_good_pilot_runs_lack_is_called_a_ghost(posterior):
    whole = posterior._contents.values["modes"][0]
    share = (mean := whole.draws.fluxes.mean(axis=0)) / mean.sum()

    def dispensable(pixels, behind):
        pilots = [Pilot(None, each, 1.0, None, -lag, False) for each, lag in
                  ((share, 0), (share, 0), (pixels, behind), (pixels, behind))]  # fmt: skip
        trials = [Trial(whole.model, pilot) for pilot in pilots]
        return weighing.Modes([whole], trials, [], 0, False).dispensable()

    north = whole.model.sky.layout.positions[0][:, None]
    half = share * (north < np.sum(north * share)) + 1e-12
    assert dispensable(half / half.sum(), 20) > sampler.DISPENSABLE
    assert dispensable(half / half.sum(), 40) == dispensable(share, 0) == 0
    ghostly = half.copy()
    ghostly[1:3, 1:3] = 0.1
    assert dispensable(ghostly / ghostly.sum(), 0) == 0


@pytest.mark.usefixtures("blank_pages")
@pytest.mark.slow  # the released tests compare posteriors too
def test_compare_posterior_with_given_settings(cli, file, tmp_path):
    options = "--fov", 110, "--npix", 24, "--flux", 0.6, "--gain-amp", 0.1, "--noise", 0.02
    quick = "--chains", 2, "--budget", 1500, "--workers", 1
    status, out, _ = cli("compare", file, "--posterior", "-o", tmp_path, *options, *quick)
    assert status == 0 and "σ rms" in out
    difference = json.loads((tmp_path / "summary.json").read_text())["difference"]
    assert difference["overlap"] > 0.97 and 0 < difference["rms"] < 2
    assert read_pixels(tmp_path / "difference.fits").shape == (24, 24)
    for side, term in (("closure", "logcamp_cov"), ("marginal", "logamp_marg")):
        summary = json.loads((tmp_path / side / "summary.json").read_text())
        assert summary["chi2"][term] < 1.5 and summary["flux"]["high"] == 0.6
        assert summary["chosen"]["gain_prior"]["amp"] == {"default": 0.1}
        assert summary["chosen"]["stations"]["AA"] == {"noise": pytest.approx(0.02 / 2**0.5)}


def test_weak_data_get_the_complex_likelihood(observed):
    band = observed[0]
    weak = replace(band, data=replace(band.data, sigma=20 * band.data.sigma))
    assert priors_of(band).method.name == "marginal"
    priors = priors_of(weak)
    assert priors.method.name == "vis_marg" and "weak" in priors.notes[0]
    with pytest.warns(DataWarning, match="biases closure amplitudes"):
        priors_of(weak, method="closure")


def test_a_varying_source_is_told_from_varying_gains(observed):
    data = observed[0].data
    steady = simulate.observe(
        simulate.eht_coverage(), TRUTH, 128, GainPrior(0), np.random.default_rng(0)
    ).data
    low, high = varying_flux(replace(steady, vis=steady.vis * (1 + 0.15 * np.sin(2 * steady.time))))
    assert (low, high) == pytest.approx((0.51, 0.69), abs=0.02)
    assert varying_flux(steady) is None and varying_flux(data) is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("sample", "--fov", "3"), "smaller than the resolution"),
        (("sample", "--gain-amp", "0.1,XX=1"), "'XX'"),
        (("sample", "--method", "selfcal"), "method for a posterior"),
        (("sample", "--gain-loss", "10"), "gain_loss is a share"),
        (("sample", "--gain-loss", "0.1", "--flux", "1"), "leaves no room"),
        (("sample", "--chains", "1"), "chains must be"),
        (("sample", "--measure", "jet"), "unknown measure"),
        (("sample", "--snrcut", "1e9"), "no degrees of freedom"),
        (("sample", "--workers", "0"), "workers must be"),
        (("compare", "--posterior", "--tv", "3"), "tv belongs to the regularised image"),
        (("compare", "--seed", "3"), "--seed needs --posterior"),
    ],
)
def test_bad_input_is_refused_before_any_work(cli, file, tmp_path, arguments, message):
    status, _, (line,) = cli(arguments[0], file, "-o", tmp_path / "out", *arguments[1:])
    assert status == 2 and message in line
    assert not list(tmp_path.iterdir())


def test_finished_results_and_odd_functions_are_refused(posterior, file, folder):
    with pytest.raises(InputError, match="exists"):
        ehtclosure.sample(file, folder)
    with pytest.raises(InputError, match="real numbers"):
        posterior.apply(lambda image: image.source, 3)
    with pytest.raises(InputError, match="NaN or infinity for 3 of 3"):
        posterior.apply(lambda image: np.nan, 3)


def test_jobs_give_the_same_on_dask(posterior):
    distributed = pytest.importorskip("distributed")
    arguments = [(posterior._contents.values["modes"][0].model, Effort(8, 2, 1, 12), None)]
    here = jobs.Runner(executors.in_this_thread, 3)("any", run_pilot, arguments)
    local = {
        "n_workers": 1,
        "processes": False,
        "dashboard_address": None,
        "host": "127.0.0.1",
        "protocol": "tcp://",
    }
    with (
        distributed.LocalCluster(**local) as cluster,
        executors.executor(None, cluster, print) as execute,
    ):
        there = jobs.Runner(execute, 3)("any", run_pilot, arguments)
    np.testing.assert_array_equal(here[0].positions, there[0].positions)


@pytest.mark.parametrize(
    "given",
    [
        {"gain_amp": 0, "gain_phase": 0, "noise": 0},
        {"gain_amp": "inf", "method": "vis_marg"},
        {"gain_timescale": "track"},
    ],
)
def test_calibrated_and_unknown_gains_can_be_sampled(observed, given):
    priors, rng = (
        priors_of(observed[0], **given),
        np.random.default_rng(0),
    )
    model = priors.model(
        FieldSky().sky_on(blind_layout(25.0, 5.0), priors, priors.method), priors.method
    )
    positions = run_pilot(model, Effort(8, 2, 1, 12), None, rng).positions
    start = chain.Start(
        positions[-1], positions[-1], 0.0, model.instrument.hyperparameters, positions
    )
    preconditioner = chain.precondition(model, start.anchor, positions, rng)
    start = chain.warm_up(model, start, preconditioner, 16, rng)
    segment = chain.advance(model, start, preconditioner, 16, rng)
    assert np.isfinite(segment.residuals).all() and np.isfinite(segment.chi2.tolist()).all()
    assert segment.gains.any() != (given.get("gain_amp") == 0)


@pytest.mark.usefixtures("blank_pages")
def test_a_finished_run_removes_its_own_files_and_no_others(posterior, folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    (work,) = (tmp_path / run.WORK).glob("*/")
    stored = posterior.summary | {"modes": [{"mean": "mean.fits"}, {"mean": "mode-2.fits"}]}
    (tmp_path / "summary.json").write_text(to_json(stored))
    mine = {work / "x.npz", work.parent / "mine" / "x", tmp_path / "mode-3.fits"}
    for path in (*mine, tmp_path / "mode-2.fits"):
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    with run.sampling(tmp_path, True, 1, None, print) as session:
        session.runners.append(jobs.Runner(session.execute, 0, work))
        session.save(replace(posterior, summary=posterior.summary | {"converged": True}))
    left = {path for path in tmp_path.rglob("*") if path.is_file() and path.name not in FILES}
    assert left == mine


@pytest.mark.slow
def test_a_quick_look_stops_early_and_says_so(file):
    with pytest.warns(DataWarning, match="raise --effective"):
        quick = ehtclosure.sample(file, workers=1, effective=10)
    assert not quick.converged and quick.summary["diagnostics"]["gradients"] < 60_000
