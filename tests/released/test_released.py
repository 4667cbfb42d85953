"""The two promises: released programs keep working, and stored results keep opening.

Each folder here was written by the release that it is named after, from a simulated ring.
"""

import inspect
import json
import operator
import pickle
import shutil
from pathlib import Path

import ehtim as eh
import numpy as np
import pandas as pd
import pytest

import ehtclosure
from ehtclosure._io.fits_image import read_pixels, read_record
from ehtclosure._workflows.settings import NAMES

pytestmark = pytest.mark.filterwarnings("ignore::ehtclosure.DataWarning")

FIRST = Path(__file__).parent / "70dd553"
SURFACE = json.loads((FIRST / "surface.json").read_text(encoding="utf-8"))
RING = FIRST / "ring.uvfits"


def assert_holds(new, old, where=""):
    """Every key of `old` is in `new`, with a value of the same type."""
    assert type(new) is type(old), where
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value, f"{where}/{key}")
    elif isinstance(old, list) and old and isinstance(old[0], dict):
        assert_holds(new[0], old[0], where)


@pytest.mark.parametrize("name", SURFACE["callables"])
def test_arguments_keep_their_names_places_and_defaults(name):
    parameters = inspect.signature(operator.attrgetter(name)(ehtclosure)).parameters.values()
    now = [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in parameters
    ]
    released = SURFACE["callables"][name]
    positional = [each for each in released if each.startswith("POSITIONAL")]
    assert now[: len(positional)] == positional
    assert set(released) <= set(now)
    assert all("=" in added or added.startswith("VAR") for added in set(now) - set(released))


@pytest.mark.parametrize("owner", SURFACE["attributes"])
def test_attributes_remain(owner, obs):
    holder = getattr(ehtclosure, owner) if owner else ehtclosure
    if owner == "ClosureTable":  # it declares them on the instance
        holder = ehtclosure.closure_phases(obs)
    declared = {*dir(holder), *getattr(holder, "__annotations__", ())}
    assert set(SURFACE["attributes"][owner]) <= declared


@pytest.mark.parametrize("command", SURFACE["flags"])
def test_flags_remain(cli, capsys, command):
    with pytest.raises(SystemExit):
        cli(command, "--help")
    assert set(SURFACE["flags"][command]) <= set(capsys.readouterr().out.replace(",", " ").split())
    assert set(SURFACE["settings"]) <= set(NAMES)


@pytest.mark.parametrize(
    "name", ["closure.fits", "marginal.fits", "compare/selfcal.fits", "compare/ehtim.fits"]
)
def test_a_record_makes_its_image_again(name):
    """The record lacks every later setting, so this also pins what their absence means."""
    record, stored = read_record(FIRST / name), read_pixels(FIRST / name)
    result = ehtclosure.make_image(RING, **record["settings"])
    # A hundred rounds of selfcal magnify rounding: the release itself differs by 4 % between runs
    # with other BLAS settings.
    loose = "selfcal" in name
    np.testing.assert_allclose(result.pixels, stored, atol=(0.1 if loose else 2e-3) * stored.max())
    assert result.chi2 == pytest.approx(record["chi2"], rel=0.1 if loose else 0.02)
    assert result.settings.items() >= record["settings"].items()


def test_stored_images_open_in_ehtim():
    for path in FIRST.rglob("*.fits"):
        np.testing.assert_allclose(eh.image.load_fits(str(path)).imarr(), read_pixels(path))


@pytest.mark.usefixtures("blank_pages")
def test_a_comparison_keeps_its_files_keys_and_columns(tmp_path):
    old = json.loads((FIRST / "compare/summary.json").read_text())
    ehtclosure.compare(RING, workers=1, **old["settings"]).save(tmp_path)
    assert {path.name for path in (FIRST / "compare").iterdir()} < {
        path.name for path in tmp_path.iterdir()
    }
    assert_holds(json.loads((tmp_path / "summary.json").read_text()), old)
    old_gains, gains = (pd.read_csv(each / "gains.csv") for each in (FIRST / "compare", tmp_path))
    assert list(gains)[: old_gains.shape[1]] == list(old_gains)
    np.testing.assert_allclose(gains["amp"], old_gains["amp"], rtol=0.05)


def test_inspect_keeps_its_keys_and_counts(cli):
    old = json.loads((FIRST / "inspect.json").read_text())
    new = json.loads(cli("inspect", RING, "--json")[1])
    assert_holds(new, old)
    assert all(new[key] == value for key, value in old.items() if isinstance(value, int))


@pytest.mark.usefixtures("blank_pages")
def test_a_survey_resumes_without_repeating_a_run(tmp_path):
    folder = shutil.copytree(FIRST / "survey", tmp_path / "survey")
    table = ehtclosure.survey(FIRST / "survey.toml", folder, workers=1, progress=False)
    old = pd.read_csv(FIRST / "survey/results.csv")
    assert table["image"].tolist() == old["image"].tolist()
    assert table["seconds"].tolist() == pytest.approx(old["seconds"].tolist())
    assert set(old) <= set(table)
    for name in ("mean.fits", "scatter.fits"):
        stored = read_pixels(FIRST / "survey" / name)
        np.testing.assert_allclose(read_pixels(folder / name), stored, atol=1e-9)


def test_a_pickled_gain_prior_opens():
    prior = pickle.loads((FIRST / "prior.pickle").read_bytes())
    assert prior == ehtclosure.GainPrior(amp={"default": 0.1, "LM": 1.0}, amp_timescale=2.0)
