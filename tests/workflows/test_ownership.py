"""No command changes another's result or a user's file, and a failure leaves the earlier result."""

import argparse
import errno
import os
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

import ehtclosure
from ehtclosure import InputError
from ehtclosure._cli.main import _parser, main
from ehtclosure._io.guard import Guard

pytestmark = pytest.mark.filterwarnings("ignore::ehtclosure.DataWarning")

RELEASED = Path(__file__).parents[1] / "released"
NEWEST = RELEASED / "8f99d61"
RING = RELEASED / "70dd553/ring.uvfits"
# By the name of the argument, so that a new command needs no entry of its own.
NEEDED = {
    "files": [RING],
    "file": [RING],
    "inputs": [RING, RING, RING],
    "epochs": [Path(__file__).with_name("two_epochs.csv")],
    "results": [NEWEST / "spectrum"],
    "plan": [NEWEST / "survey.toml"],
    "image": ["--image", NEWEST / "pilot.fits"],
    "plot": ["--plot"],
    "workers": ["--workers", 1],
    "baseline": ["--no-baseline"],
    "restored": ["--restored"],
    "report": ["--report"],
    "maxit": ["--maxit", 3, "--start", "gaussian", "--npix", 16, "--fov", 128],
}
STORED = {"sample": "posterior"}  # a command that takes long has its result in the newest release
SAME_KIND = {"demo": "compare"}


def writing_commands():
    (listed,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    actions = {name: {a.dest: a for a in each._actions} for name, each in listed.choices.items()}
    return {name: own for name, own in actions.items() if "output" in own}


COMMANDS = writing_commands()


def line(command, output, overwrite=True):
    own = COMMANDS[command]
    words = [word for name in own for word in NEEDED.get(name, [])]
    flags = ["--overwrite"] * (overwrite and "overwrite" in own)
    return [command, *words, "-o", output, *flags]


def writes_a_folder(command):
    return "folder" in COMMANDS[command]["output"].help


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """For each command, a folder that holds its result and nothing else."""
    folders = {}
    save = PdfPages.savefig
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(PdfPages, "savefig", lambda pages, figure, **_: save(pages, Figure()))
        for command in COMMANDS:
            folders[command] = folder = tmp_path_factory.mktemp(command)
            if (stored := NEWEST / STORED.get(command, command)).is_dir():
                shutil.copytree(stored, folder, dirs_exist_ok=True)
                continue
            output = folder if writes_a_folder(command) else folder / "result.pdf"
            output = output if command == "inspect" or output == folder else folder / "result.fits"
            assert main([*map(str, line(command, output))]) == 0
    return folders


@pytest.mark.xdist_group("ownership")
@pytest.mark.parametrize("second", COMMANDS)
def test_no_command_changes_the_result_of_another(cli, results, second):
    for first, folder in results.items():
        if SAME_KIND.get(first, first) == SAME_KIND.get(second, second):
            continue
        before = snapshot(folder)
        # A result of single files leaves its folder free for others.
        outputs = [folder] * (writes_a_folder(first) and writes_a_folder(second)) + [*before]
        for output in outputs:
            for overwrite in (True, False):
                status, _, (error,) = cli(*line(second, output, overwrite))
                assert status == 2 and "--overwrite" not in error, (first, output)
        assert snapshot(folder) == before


@pytest.mark.xdist_group("ownership")
@pytest.mark.parametrize("command", COMMANDS)
def test_no_command_changes_a_users_file(cli, results, tmp_path, command):
    names = [path.name for path in results[command].iterdir() if path.is_file()]
    main_file = "result.pdf" if command == "inspect" else "result.fits"
    for number, name in enumerate(names):
        (folder := tmp_path / str(number)).mkdir()
        (folder / name).write_text("a year of notes")
        output = folder if writes_a_folder(command) else folder / main_file
        status, _, (error,) = cli(*line(command, output))
        assert status == 2 and (name in error or command == "survey")
        assert snapshot(folder) == {folder / name: b"a year of notes"}


@pytest.mark.xdist_group("ownership")
@pytest.mark.usefixtures("blank_pages")
@pytest.mark.parametrize("command", [each for each in COMMANDS if not writes_a_folder(each)])
def test_a_command_replaces_its_own_files(cli, results, tmp_path, command):
    folder = shutil.copytree(results[command], tmp_path / "again")
    output = folder / ("result.pdf" if command == "inspect" else "result.fits")
    assert "--overwrite" in cli(*line(command, output, overwrite=False))[2][0]
    assert cli(*line(command, output))[0] == 0


def test_the_refusal_names_what_is_there(tmp_path):
    shutil.copytree(NEWEST / "posterior", tmp_path / "a")
    with pytest.raises(InputError, match="holds a posterior"):
        ehtclosure.load(NEWEST / "fit").save(tmp_path / "a", overwrite=True)


def test_a_new_result_removes_only_the_files_of_the_earlier_one(tmp_path):
    folder = shutil.copytree(RELEASED / "e2876fb/variable", tmp_path / "a")
    (folder / "leakage.csv").write_text("mine")
    ehtclosure.load(NEWEST / "posterior").save(folder, overwrite=True)
    assert {*os.listdir(folder)} == {*os.listdir(NEWEST / "posterior"), "leakage.csv"}


def test_the_picture_of_an_earlier_release_is_replaced_but_not_a_users(cli, tmp_path):
    shutil.copy(NEWEST / "pilot.fits", tmp_path / "a.fits")
    for status in (0, 2):  # the second time it stands beside an image whose picture was signed
        Figure().savefig(tmp_path / "a.png")
        arguments = "image", RING, *NEEDED["maxit"], "-o", tmp_path / "a.fits", "--overwrite"
        assert cli(*arguments)[0] == status


def test_a_failure_among_the_moves_puts_the_earlier_files_back(tmp_path, monkeypatch):
    for name in "ac":
        (tmp_path / name).write_text("old")
    before = snapshot(tmp_path)
    move = os.replace

    def failing(source, target):
        if target.name == "c":
            raise OSError(errno.ENOSPC, "No space left on device")
        move(source, target)

    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises(OSError, match="No space"), Guard().staged(tmp_path) as scratch:
        for name in "abc":
            (scratch / name).write_text("new")
    assert snapshot(tmp_path) == before


def in_python(code, *arguments):
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)


def test_a_full_disk_ends_in_one_line_and_leaves_the_earlier_result(tmp_path):
    """The limit passes the tables and the maps, and stops ``visibilities.nc``."""
    folder = shutil.copytree(NEWEST / "fit", tmp_path / "fit")
    before = snapshot(tmp_path)
    code = (
        "import resource, sys\n"
        "from ehtclosure._cli.main import main\n"
        "from ehtclosure._results import outputs\n"
        "write = outputs.write_visibilities\n"
        "def limited(*arguments):\n"
        "    resource.setrlimit(resource.RLIMIT_FSIZE, (20000, 20000))\n"
        "    write(*arguments)\n"
        "outputs.write_visibilities = limited\n"
        "sys.exit(main(sys.argv[1:]))"
    )
    run = in_python(code, "fit", NEWEST / "jet.uvfits", "-o", folder, "--overwrite")
    assert run.returncode == 2 and "Traceback" not in run.stderr
    assert f"cannot write to {folder}: File too large" in run.stderr.splitlines()[-1]
    assert snapshot(tmp_path) == before and os.listdir(tmp_path) == ["fit"]


def test_termination_leaves_no_scratch_folder(tmp_path):
    code = (
        "import pathlib, signal, sys\n"
        "from ehtclosure._io.guard import Guard\n"
        "with Guard().staged(pathlib.Path(sys.argv[1])) as scratch:\n"
        "    (scratch / 'a').write_text('half')\n"
        "    signal.raise_signal(signal.SIGTERM)"
    )
    assert in_python(code, tmp_path).returncode == -signal.SIGTERM
    assert not os.listdir(tmp_path)


@pytest.mark.usefixtures("blank_pages")
def test_a_stopped_survey_leaves_its_earlier_summaries(tmp_path, monkeypatch):
    plan = {"files": [RING], "settings": {"npix": 16, "maxit": 3, "start": "gaussian"}}
    ehtclosure.survey(plan | {"max_chi2": 1e9}, tmp_path, workers=1, progress=False)
    before = snapshot(tmp_path)

    def stop(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr("ehtclosure._workflows.survey.store.save", stop)
    with pytest.raises(KeyboardInterrupt):
        ehtclosure.survey(plan | {"grid": {"l1": [0, 1]}}, tmp_path, workers=1, progress=False)
    assert snapshot(tmp_path) == before and tmp_path / "mean.fits" in before
