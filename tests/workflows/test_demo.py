"""The main job from end to end: what ``make demo`` runs, and the same with fewer draws."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

from ehtclosure._core.sky.images import blur, overlap
from ehtclosure._io.fits_image import read_pixels


@pytest.mark.xdist_group("sampling")  # large groups start first, and this is the longest test
@pytest.mark.parametrize("quick", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_demo_finds_the_truth_with_intervals_that_hold_it(
    cli, tmp_path, monkeypatch, request, quick
):
    if quick:
        request.getfixturevalue("short_warm_up")
    makefile = (Path(__file__).parents[2] / "Makefile").read_text()
    monkeypatch.chdir(tmp_path)
    arguments = re.search(r"/ehtclosure (demo .*)", makefile)[1].split()
    assert cli(*arguments, *["--effective", 40] * quick, "--workers", 1)[0] == 0
    summary = json.loads(Path("demo/summary.json").read_text())
    assert summary["converged"] or quick
    assert all("raise --effective" in text for text in summary["warnings"])
    longest = 0.5 if quick else 0.42  # forty effective draws place a 97.5 % point only roughly
    assert summary["flux"]["low"] < 0.6 < summary["flux"]["high"] < summary["flux"]["low"] + longest
    assert Path("demo/demo.png").read_bytes().startswith(b"\x89PNG")
    assert Path("demo/checkpoints").exists() != summary["converged"]

    chosen = summary["chosen"]
    fwhm = chosen["resolution"] / 2 * chosen["npix"] / chosen["fov"]
    truth = blur(read_pixels(Path("demo/truth.fits")), fwhm)
    draws = np.array([blur(each, fwhm) for each in read_pixels(Path("demo/draws.fits"))])
    assert overlap(draws.mean(axis=0), truth) > 0.995
    bright = truth > 0.1 * truth.max()
    low, high = np.quantile(draws[:, bright], [0.025, 0.975], axis=0)
    assert np.mean((low < truth[bright]) & (truth[bright] < high)) > 0.85
    # The flux scale has its own bound above, so this one is on the shape alone.
    shapes = draws * truth.sum() / draws.sum(axis=(1, 2), keepdims=True)
    low, high = np.quantile(shapes[:, bright], [0.025, 0.975], axis=0)
    assert np.median(high - low) < 0.2 * truth.max()
