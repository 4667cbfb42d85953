import runpy
import sys
from pathlib import Path

import matplotlib
import pytest

import ehtclosure

FOLDER = Path(__file__).parents[1] / "examples"
SCRIPTS = [path for path in sorted(FOLDER.glob("*.py")) if "options(__doc__)" in path.read_text()]
SLOW = "paper_posteriors", "paper_noise", "prior_sweep", "pipeline"
CASES = [pytest.param(each, marks=[pytest.mark.slow] * (each.stem in SLOW)) for each in SCRIPTS]


@pytest.mark.parametrize("script", CASES, ids=lambda path: path.stem)
def test_example_runs_and_draws(script, tmp_path, monkeypatch, request):
    """In this process, since importing ehtim takes longer than most of them."""
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "-o", str(tmp_path)])
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(ehtclosure.unregister)
    with matplotlib.rc_context():
        runpy.run_path(str(script), run_name="__main__")
    assert list(tmp_path.glob("*.png"))
