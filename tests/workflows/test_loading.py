"""Stored posteriors, starting from the one that a release wrote."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import ehtclosure
from ehtclosure import DataWarning, InputError, plots
from ehtclosure._io.fits_image import read_pixels
from ehtclosure._io.output import read_csv, write_csv

pytestmark = pytest.mark.filterwarnings("ignore::ehtclosure.DataWarning")
RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(RELEASED / "1a879d1/posterior", tmp_path / "posterior")


def edited(folder, **changes):
    summary = json.loads((folder / "summary.json").read_text())
    (folder / "summary.json").write_text(json.dumps(summary | changes))


def test_a_released_posterior_is_measured_as_it_was(folder):
    with pytest.warns(DataWarning, match="have not converged"):
        posterior = ehtclosure.load(str(folder))
    stored = posterior.summary
    assert len(posterior) == 68 and not posterior.converged and posterior.leakage is None
    np.testing.assert_array_equal(posterior.std.imarr(), read_pixels(folder / "std.fits"))
    draws = [each.imarr() for each in posterior.draws()]
    np.testing.assert_array_equal(draws, read_pixels(folder / "draws.fits"))
    assert posterior.mean.rf == pytest.approx(230e9) and posterior.mean.mjd == 57854
    for name, found in posterior.measure("ring").items():
        assert found.median == pytest.approx(stored["ring"][name]["median"], rel=0.02, abs=0.01)
    flux = posterior.apply(lambda image: image.total_flux())
    assert flux.median == pytest.approx(stored["flux"]["median"], rel=0.01)
    pd.testing.assert_frame_equal(
        posterior.gains, pd.read_csv(folder / "gains.csv"), check_dtype=False
    )


def test_a_released_posterior_is_plotted_again(folder, obs):
    posterior = ehtclosure.load(folder)
    for plot in (plots.image, plots.contours):
        assert plot(posterior, Figure().subplots()).has_data()
    assert plots.gains(posterior, Figure().subplots(), station="lm").get_ylabel() == "LM amplitude"
    with pytest.raises(InputError, match=r"load\(folder, files\)"):
        plots.amplitudes(posterior)
    posterior = ehtclosure.load(folder, RELEASED / "70dd553/ring.uvfits")
    title = plots.closure_residuals(posterior, Figure().subplots()).get_title()
    assert 0.5 < float(title.split()[-1]) < 1.3
    with pytest.raises(InputError, match="not the data of"):
        ehtclosure.load(folder, obs.flag_sites(["LM"]))


def test_saving_copies_it_whole_and_never_onto_itself(folder, tmp_path):
    posterior, copy = ehtclosure.load(folder), shutil.copytree(folder, tmp_path / "copy")
    (copy / "visibilities.nc").write_text("of another posterior")
    posterior.save(copy, overwrite=True)
    contents = [{p.name: p.read_bytes() for p in each.iterdir()} for each in (folder, copy)]
    assert contents[0] == contents[1]
    with pytest.raises(InputError, match="one of the inputs"):
        posterior.save(folder, overwrite=True)
    edited(folder, seconds=1)
    with pytest.raises(InputError, match="has changed"):
        posterior.save(tmp_path / "later")


@pytest.mark.parametrize("name", ["summary.json", "draws.fits", "restored.fits", "gains.csv"])
@pytest.mark.parametrize("kept", [None, 0, 0.3])
def test_a_missing_or_cut_file_is_named(folder, name, kept):
    content = (folder / name).read_bytes()
    (folder / name).unlink()
    if kept is not None:
        (folder / name).write_bytes(content[: int(kept * len(content))])
    with pytest.raises(InputError, match=name):
        ehtclosure.load(folder)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 3}, "newer ehtclosure"),
        ({"kind": "posterior comparison"}, "closure or marginal"),
        ({"kind": None}, "not the summary of a posterior"),
        ({"chosen": {"fov": 100, "npix": 20, "beam": 28}}, "mean.fits: its shape"),
        ({"modes": [{"mean": "mean.fits"}, {"mean": "../mean.fits"}]}, "not a posterior's"),
    ],
)
def test_another_kind_of_folder_is_refused(folder, changes, message):
    edited(folder, **changes)
    with pytest.raises(InputError, match=message):
        ehtclosure.load(folder)


def test_names_come_back_from_a_table_as_they_were(tmp_path):
    table = pd.DataFrame(
        {"name": ["NA", "01", "=1+1", "'a", "é, x", ""], "x": [np.inf, *[0.1] * 5]}
    )
    write_csv(table, tmp_path / "a.csv")
    assert read_csv(tmp_path / "a.csv", ["name"], ["x"]).to_dict() == table.to_dict()
