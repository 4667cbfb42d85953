"""No command writes over an input, or removes what is not ours."""

import json
import os
import shutil

import pytest

import ehtclosure
from ehtclosure import InputError
from ehtclosure._io.guard import Guard, locked

QUICK = {"fov": 128, "npix": 16, "flux": 0.6, "maxit": 5, "start": "gaussian"}
pytestmark = pytest.mark.filterwarnings("ignore::ehtclosure.DataWarning")


@pytest.fixture
def text_file(obs, tmp_path):
    """Unlike UVFITS, it is protected only by being an input."""
    obs.save_txt(str(tmp_path / "data.txt"))
    return tmp_path / "data.txt"


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
@pytest.mark.parametrize(
    ("command", "output", "victim"),
    [
        (["image"], "out/a.fits", "a.fits"),
        (["image"], "out/new/../a.fits", "a.png"),
        (["image", "--restored"], "out/a.fits", "a.restored.fits"),
        (["compare"], "out", "closure.fits"),
        (["sample"], "out", "draws.fits"),
        (["compare", "--posterior"], "out", "marginal/mean.fits"),
    ],
)
def test_no_output_is_an_input(cli, text_file, tmp_path, command, output, victim, link):
    content, given = text_file.read_bytes(), tmp_path / "out" / victim
    given.parent.mkdir(parents=True)
    text_file.rename(given)
    if link:
        link(given, given := tmp_path / "link")
    for overwrite in ([], ["--overwrite"]):
        status, _, (line,) = cli(*command, given, "-o", tmp_path / output, *overwrite)
        assert status == 2 and "one of the inputs" in line and "--overwrite" not in line
    assert given.read_bytes() == content


def test_results_remember_their_inputs_and_spare_any_visibilities(obs, text_file, uvfits, tmp_path):
    (prior := tmp_path / "prior.txt").write_text("station,amp\ndefault,0.1\n")
    result = ehtclosure.make_image(text_file, gain_prior=prior, **QUICK)
    for path in (text_file, prior):
        with pytest.raises(InputError, match="one of the inputs"):
            result.save(path, overwrite=True)
    with pytest.raises(InputError, match="holds visibilities"):
        ehtclosure.make_image(obs, **QUICK).save(uvfits, overwrite=True)


def test_the_gains_never_replace_the_prior_and_a_survey_never_its_data(uvfits, text_file, tmp_path):
    (prior := tmp_path / "cal.gains.csv").write_text("station,amp\ndefault,0.1\n")
    with pytest.raises(InputError, match="one of the inputs"):
        ehtclosure.calibrate(uvfits, text_file, tmp_path / "cal.fits", gain_prior=prior)
    (tmp_path / "survey.json").write_text(json.dumps({"version": 2}))
    data = shutil.copy(text_file, tmp_path / "scatter.fits")
    with pytest.raises(InputError, match="one of the inputs"):
        ehtclosure.survey({"files": [data], "settings": QUICK}, tmp_path, workers=1)
    assert data.exists()


def test_taking_the_lock_clears_only_our_own_leftovers(tmp_path):
    (tmp_path / ".lock").write_text("mine")
    (tmp_path / ".ehtclosure-notes").mkdir()
    killed = Guard().staged(tmp_path)
    scratch = killed.__enter__()
    with locked(tmp_path, "busy"):
        assert not scratch.exists() and (tmp_path / ".ehtclosure-notes").exists()
    assert (tmp_path / ".lock").read_text() == "mine"
