import contextlib
import json
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pytest

from ehtclosure import DataWarning, InputError, __version__, make_image, survey
from ehtclosure._core.sky.images import align
from ehtclosure._io.fits_image import read_pixels
from ehtclosure._workflows.running import executors

pytestmark = pytest.mark.xdist_group("survey")  # they share one survey

SETTINGS = {"fov": 128, "npix": 16, "maxit": 60, "start": "gaussian"}
PLAN = """files = ["clean.uvfits"]
[settings]
fov = 128
npix = 16
maxit = 60
start = "gaussian"
[grid]
"""
GRID = 'method = ["closure", "marginal"]\nflux = [0.55, 0.6]\nredraw = 3\ngain_amp = [0.1]\n'


@pytest.fixture
def plan(uvfits):
    def write(grid=GRID):
        path = uvfits.parent / "survey.toml"
        path.write_text(PLAN + grid)
        return path

    return write


@pytest.fixture
def undisturbed(plan, tmp_path_factory):
    """Made once. Every test's observation is the same, down to its seed."""
    folder = tmp_path_factory.getbasetemp() / "undisturbed-survey"
    if not folder.exists():
        survey(plan(), folder, workers=1, progress=False)
    return folder


def assert_same_results(one, other):
    tables = [pd.read_csv(f / "results.csv").drop(columns="seconds") for f in (one, other)]
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    assert set(tables[0]["status"]) == {"ok"}
    for image in [*tables[0]["image"], "mean.fits", "uncertainty.fits"]:
        np.testing.assert_array_equal(read_pixels(one / image), read_pixels(other / image))


@contextlib.contextmanager
def process(*arguments, **options):
    """A Python process that is gone, with its children, when the block ends."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    child = psutil.Popen([sys.executable, "-m", *map(str, arguments)], **quiet, **options)
    try:
        yield child
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            for each in [*child.children(recursive=True), child]:
                each.kill()
        child.wait()


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)


def finished(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("runs/*.fits")}


def midway(folder, before=0):
    wait_until(lambda: len(finished(folder)) >= before + 2)
    assert len(finished(folder)) < 16


def is_gone(each):
    try:
        return each.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_table_images_and_maps(undisturbed, uvfits):
    table = pd.read_csv(undisturbed / "results.csv")
    assert len(table) == len(finished(undisturbed)) == 16
    assert json.loads((undisturbed / "survey.json").read_text()) == {
        "version": 5,
        "ehtclosure": __version__,
    }
    assert (undisturbed / "report.pdf").read_bytes().startswith(b"%PDF")
    row = table.query("method == 'marginal' and flux == 0.6 and redraw == 2").iloc[0]
    alone = make_image(uvfits, method="marginal", flux=0.6, redraw=2, gain_amp=0.1, **SETTINGS)
    np.testing.assert_array_equal(read_pixels(undisturbed / row["image"]), alone.pixels)
    assert row["chi2_logamp_marg"] == pytest.approx(alone.chi2["logamp_marg"])

    assert table["fits_data"].all()
    best = read_pixels(undisturbed / table["image"][table.filter(like="chi2").max(axis=1).idxmin()])
    stack = np.array([align(read_pixels(undisturbed / name), best) for name in table["image"]])
    observed, redrawn = np.split(stack.reshape(4, 4, 16, 16), [1], axis=1)
    for name, expected in [
        ("mean", observed.mean(axis=(0, 1))),
        ("scatter", observed.std(axis=(0, 1), ddof=1)),
        ("uncertainty", np.sqrt(redrawn.var(axis=1, ddof=1).mean(axis=0))),
    ]:
        assert expected.max() > 0
        np.testing.assert_allclose(read_pixels(undisturbed / f"{name}.fits"), expected, atol=1e-12)


@pytest.mark.slow
def test_a_killed_survey_resumes_and_a_killed_worker_loses_nothing(plan, undisturbed, tmp_path):
    folder = tmp_path / "killed"
    command = "ehtclosure", "survey", plan(), "-o", folder, "--workers", 2
    with process(*command) as running:
        midway(folder)
        with pytest.raises(InputError, match="another survey is running"):
            survey(plan(), folder, workers=1)
        workers = running.children(recursive=True)
        running.kill()
        wait_until(lambda: all(map(is_gone, workers)))
    before = finished(folder)
    with process(*command) as resumed:
        midway(folder, len(before))
        max(resumed.children(), key=lambda child: child.cpu_times().user).kill()
        assert resumed.wait(120) == 0
    assert before.items() <= finished(folder).items()
    assert_same_results(folder, undisturbed)


@pytest.mark.slow
def test_dask_gives_the_same_results_though_a_worker_is_killed(plan, undisturbed, tmp_path):
    distributed = pytest.importorskip("distributed")
    folder, elsewhere, contact = (
        tmp_path / "dask",
        tmp_path / "workers",
        tmp_path / "scheduler.json",
    )
    elsewhere.mkdir()
    loopback = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    common = *loopback, "--scheduler-file", contact
    worker = "dask", "worker", *common, "--nthreads", 1, "--no-nanny"
    with (
        process("dask", "scheduler", *common, "--port", 0),
        process(*worker, cwd=elsewhere) as doomed,
        process(*worker, cwd=elsewhere),
        distributed.Client(scheduler_file=str(contact), timeout=60) as client,
    ):
        client.wait_for_workers(2, timeout=60)
        address = client.scheduler.address
        with process(
            "ehtclosure", "survey", plan(), "-o", folder, "--scheduler", address
        ) as running:
            midway(folder)
            doomed.kill()
            assert running.wait(120) == 0
    assert_same_results(folder, undisturbed)


def test_an_unreachable_scheduler_is_one_line(cli, plan, tmp_path):
    pytest.importorskip("distributed")
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))  # ours, and not listening
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        status, _, errors = cli("survey", plan(), "-o", tmp_path / "out", "--scheduler", address)
    assert (status, len(errors)) == (2, 1)
    assert "cannot reach" in errors[0]
    assert not (tmp_path / "out").exists()


@pytest.mark.usefixtures("blank_pages")
def test_changed_data_settings_or_prior_files_are_never_reused(plan, obs, uvfits, tmp_path):
    folder, prior = tmp_path / "out", tmp_path / "prior.csv"

    def run(grid):
        text = f'method = ["marginal"]\ngain-prior = ["prior.csv"]\n{grid}'
        return survey(plan(text), folder, workers=1, progress=False)["run"].tolist()

    prior.write_text("default,0.1\n")
    first, before = run("tv = [1]"), finished(folder)
    assert run("tv = [2, 1.0]")[1:] == first
    assert before.items() < finished(folder).items()
    prior.write_text("default,0.2\n")
    second = run("tv = [1]")
    obs.data["vis"][0] *= 1.01
    obs.save_uvfits(str(uvfits))
    third = run("tv = [1]")
    assert len({*first, *second, *third}) == 3

    damaged = folder / "runs" / f"{third[0]}.fits"
    pixels = read_pixels(damaged)
    damaged.write_bytes(damaged.read_bytes()[:-2000])
    run("tv = [1]")
    np.testing.assert_array_equal(read_pixels(damaged), pixels)


@pytest.mark.usefixtures("blank_pages")
def test_a_failed_run_is_recorded_and_the_rest_go_on(obs, tmp_path):
    grid = {"gain_amp": ["0.1,XX=1", {"default": 0.1}], "npix": [16, 20]}
    settings = {"fov": 128, "maxit": 60, "flux": 0.6, "start": "gaussian"}
    plan = {"files": [obs], "settings": settings, "grid": grid}
    with pytest.warns(DataWarning, match="2 of 4 runs failed"):
        table = survey(plan, tmp_path, workers=1, progress=False)
    assert table["status"].tolist() == ["failed", "failed", "ok", "ok"]
    assert "'XX', which is not in the array" in table["reason"][0]
    assert read_pixels(tmp_path / "mean.fits").sum() == pytest.approx(0.6, rel=0.03)


def test_no_fitting_run_still_gives_a_report(obs, tmp_path):
    survey({"files": obs, "settings": SETTINGS, "max_chi2": 1e-3}, tmp_path, progress=False)
    assert (tmp_path / "report.pdf").exists()
    assert not (tmp_path / "mean.fits").exists()


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ("flx = [0.5]", "did you mean 'flux'"),
        ("[setings]", "did you mean 'settings'"),
        ("flux = 0.5", "must be a list"),
        ("flux = []", "must be a list"),
        ("flux = [0.5, -1]", "flux must be"),
        ('flux = [0.5, "500mJy"]', "same value twice"),
        ("npix = [32]", "in both"),
        ('method = ["closure", "marginl"]', "did you mean 'marginal'"),
        ("max_chi2 = 3", "top of the file"),
        ("flux = [0.5", "not valid TOML"),
    ],
)
def test_mistakes_are_refused_before_any_work(cli, plan, tmp_path, grid, message):
    status, _, errors = cli("survey", plan(grid), "-o", tmp_path / "out")
    assert (status, len(errors)) == (2, 1)
    assert message in errors[0]
    assert not (tmp_path / "out").exists()


def test_foreign_and_newer_folders_are_left_alone(plan, tmp_path):
    (tmp_path / "report.pdf").write_text("mine")
    with pytest.raises(InputError, match="choose another folder"):
        survey(plan(), tmp_path)
    (tmp_path / "survey.json").write_text('{"version": 99}')
    with pytest.raises(InputError, match="format 99"):
        survey(plan(), tmp_path)
    assert (tmp_path / "report.pdf").read_text() == "mine"


def test_a_cluster_whose_workers_have_all_gone_is_an_error(monkeypatch):
    monkeypatch.setattr(executors, "_DEAD_SECONDS", 0.0)
    nothing = SimpleNamespace(has_ready=lambda: False, nthreads=dict)
    with pytest.raises(InputError, match="all Dask workers have died"):
        executors._await_result(nothing, nothing, has_had_workers=True)
