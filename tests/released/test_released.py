"""The two promises: released programs keep working, and stored results keep opening.

Each folder here was written by the release that it is named after, from a simulated ring.
`pin.py` writes the next.
"""

import inspect
import json
import operator
import pickle
import re
import shutil
from pathlib import Path

import ehtim as eh
import h5netcdf
import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from matplotlib.figure import Figure

import ehtclosure
from ehtclosure._core.sky.images import blur, correlation
from ehtclosure._io.fits_image import read_pixels, read_record
from ehtclosure._workflows.fit.summary import FitSummary
from ehtclosure._workflows.image.options import Settings
from ehtclosure._workflows.image.terms import Terms
from ehtclosure._workflows.sample.summary import PosteriorSummary
from ehtclosure._workflows.spectrum.summary import SpectrumSummary

pytestmark = pytest.mark.filterwarnings("ignore::ehtclosure.DataWarning")

RELEASES = FIRST, SECOND, THIRD, FOURTH = [
    Path(__file__).parent / name for name in ("70dd553", "1a879d1", "e2876fb", "8f99d61")
]
# Each release lists what it added or extended.
SURFACES = {each: json.loads((each / "surface.json").read_text()) for each in RELEASES}
RING = FIRST / "ring.uvfits"


def each_released(part):
    items = [item for surface in SURFACES.values() for item in surface[part].items()]
    return pytest.mark.parametrize(("name", "released"), items, ids=[name for name, _ in items])


def names_in(folder):
    return {path.name for path in folder.iterdir()}


def likeness(result, stored):
    fwhm = result._scene.observed.resolution / 2 / result._scene.grid.step
    return correlation(blur(result.pixels, fwhm), blur(stored, fwhm))


def assert_holds(new, old, where=""):
    """Every key of `old` is in `new`, with a value of the same type."""
    assert type(new) is type(old), where
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value, f"{where}/{key}")
    elif isinstance(old, list) and old and isinstance(old[0], dict):
        assert_holds(new[0], old[0], where)


@each_released("callables")
def test_arguments_keep_their_names_places_and_defaults(name, released):
    parameters = inspect.signature(operator.attrgetter(name)(ehtclosure)).parameters.values()
    now = [
        f"{p.kind.name} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in parameters
    ]
    positional = [each for each in released if each.startswith("POSITIONAL")]
    assert now[: len(positional)] == positional
    assert set(released) <= set(now)
    assert all("=" in added or added.startswith("VAR") for added in set(now) - set(released))


@each_released("attributes")
def test_attributes_remain(name, released, obs):
    holder = getattr(ehtclosure, name) if name else ehtclosure
    if name == "ClosureTable":  # it declares them on the instance
        holder = ehtclosure.closure_phases(obs)
    assert set(released) <= {*dir(holder), *getattr(holder, "__annotations__", ())}


@each_released("flags")
def test_flags_remain(cli, capsys, name, released):
    with pytest.raises(SystemExit):
        cli(name, "--help")
    assert set(released) <= set(capsys.readouterr().out.replace(",", " ").split())
    assert all(
        set(surface["settings"]) <= set(Settings.meanings()) for surface in SURFACES.values()
    )


@pytest.mark.parametrize(
    "name",
    [
        "closure.fits",
        "marginal.fits",
        "compare/selfcal.fits",
        "compare/ehtim.fits",
        "../1a879d1/gaussian.fits",
        "../e2876fb/pilot.fits",
        "../8f99d61/pilot.fits",
    ],
)
def test_a_record_makes_its_image_again(name):
    """The record lacks every later setting, so this also pins what their absence means.

    An optimiser magnifies rounding into single pixels, most of all when it is stopped early. It
    hardly moves the image at half the resolution, and cannot move the stored image's χ².
    """
    record, stored = read_record(FIRST / name), read_pixels(FIRST / name)
    result = ehtclosure.make_image(RING, **record["settings"])
    stopped_early = max(record["chi2"].values()) > 2
    assert likeness(result, stored) > (0.98 if stopped_early else 0.99)
    assert result.pixels.sum() == pytest.approx(stored.sum(), rel=0.05)
    scene = result._scene
    terms = Terms(scene.data, ehtclosure.GainPrior(**record["gain_prior"] or {}))
    chi2 = terms.reduced_chi2(scene.operator.forward(stored), list(record["chi2"]))
    assert chi2 == pytest.approx(record["chi2"], rel=1e-5)
    assert result.settings.items() >= record["settings"].items()


def test_settings_that_pass_for_an_earlier_record_say_so():
    settings = read_record(FIRST / "closure.fits")["settings"]
    with pytest.warns(ehtclosure.DataWarning, match="earlier release.*start=gaussian"):
        Settings.of_call(settings)
    assert Settings.parse(settings).position == "auto"


def test_a_real_change_fails_that_measure():
    path = FIRST / "compare/selfcal.fits"
    result = ehtclosure.make_image(RING, **read_record(path)["settings"] | {"data_weight": 2.0})
    assert likeness(result, read_pixels(path)) < 0.99


def test_this_release_has_a_number_of_its_own(cli, capsys, tmp_path):
    version = ehtclosure.__version__
    assert version not in {surface.get("version") for surface in SURFACES.values()}
    assert f"## {version}" in (Path(__file__).parents[2] / "docs/changelog.md").read_text("utf-8")
    with pytest.raises(SystemExit):
        cli("--version")
    assert version in capsys.readouterr().out
    ehtclosure.make_image(RING, start="gaussian", npix=16, maxit=2).save(tmp_path / "image.fits")
    assert read_record(tmp_path / "image.fits")["ehtclosure"] == version


def test_stored_images_open_in_ehtim():
    for path in FIRST.parent.rglob("*.fits"):
        if re.search("draws|restored|residual|index|curvature|movie|_[QU]", path.name):
            continue
        np.testing.assert_allclose(eh.image.load_fits(str(path)).imarr(), read_pixels(path))


@pytest.mark.usefixtures("blank_pages")
def test_a_comparison_keeps_its_files_keys_and_columns(tmp_path):
    old = json.loads((FIRST / "compare/summary.json").read_text())
    ehtclosure.compare(RING, workers=1, **old["settings"]).save(tmp_path)
    assert names_in(FIRST / "compare") < names_in(tmp_path)
    assert_holds(json.loads((tmp_path / "summary.json").read_text()), old)
    old_gains, gains = (pd.read_csv(each / "gains.csv") for each in (FIRST / "compare", tmp_path))
    assert list(gains)[: old_gains.shape[1]] == list(old_gains)
    np.testing.assert_allclose(gains["amp"], old_gains["amp"], rtol=0.05)


@pytest.mark.parametrize("release", SURFACES)
def test_inspect_keeps_its_keys_and_counts(cli, release):
    old = json.loads((release / "inspect.json").read_text())
    new = json.loads(cli("inspect", RING, "--json")[1])
    del old["version"]
    for band in old["bands"]:
        band.pop("wild_rows", None)  # the changelog sends its readers to "outliers"
    assert_holds(new, old)
    assert all(new[key] == value for key, value in old.items() if isinstance(value, int))


@pytest.mark.usefixtures("blank_pages")
@pytest.mark.parametrize("release", SURFACES)
def test_a_survey_resumes_without_repeating_a_run(tmp_path, release):
    folder = shutil.copytree(release / "survey", tmp_path / "survey")
    table = ehtclosure.survey(release / "survey.toml", folder, workers=1, progress=False)
    old = pd.read_csv(release / "survey/results.csv")
    assert table["image"].tolist() == old["image"].tolist()
    assert table["seconds"].tolist() == pytest.approx(old["seconds"].tolist())
    assert set(old) <= set(table)
    for name in ("mean.fits", "scatter.fits"):
        stored = read_pixels(release / "survey" / name)
        np.testing.assert_allclose(read_pixels(folder / name), stored, atol=1e-9)


@pytest.mark.usefixtures("blank_pages")
def test_an_earlier_survey_takes_no_run_for_other_data(tmp_path):
    for name in (FIRST.name, SECOND.name):
        shutil.copytree(FIRST.parent / name, tmp_path / name)
    with fits.open(tmp_path / FIRST.name / RING.name, mode="update") as hdus:
        hdus[0].data.data[5, ..., :2] *= 1.05
    folder = tmp_path / SECOND.name
    table = ehtclosure.survey(folder / "survey.toml", folder / "survey", workers=1, progress=False)
    assert not set(table["image"]) & set(pd.read_csv(SECOND / "survey/results.csv")["image"])


@pytest.mark.parametrize(
    "folder", [THIRD / "posterior", THIRD / "polarised", THIRD / "variable", FOURTH / "posterior"]
)
def test_stored_posteriors_open_whole(tmp_path, folder):
    kind = folder.name
    loaded = ehtclosure.load(folder)
    assert loaded.summary == json.loads((folder / "summary.json").read_text())
    np.testing.assert_allclose(loaded.mean.imarr(), read_pixels(folder / "mean.fits"))
    assert len(loaded) == len(read_pixels(folder / "draws.fits"))
    assert len(loaded.gains) == len(pd.read_csv(folder / "gains.csv"))
    assert (loaded.leakage is not None) == bool(len(loaded.mean.qvec)) == (kind == "polarised")
    assert (loaded.light_curve is not None) == (kind == "variable")
    assert ehtclosure.plots.amplitudes(loaded, Figure().subplots()).has_data()
    loaded.save(tmp_path)
    assert names_in(tmp_path) == names_in(folder)


def test_a_stored_fit_opens_whole(tmp_path):
    loaded = ehtclosure.load(folder := FOURTH / "fit")
    assert loaded.summary == json.loads((folder / "summary.json").read_text())
    for name in ("components", "draws", "gains"):
        stored = pd.read_csv(folder / f"{name}.csv").select_dtypes("number")
        np.testing.assert_allclose(getattr(loaded, name)[list(stored)], stored)
    assert ehtclosure.plots.amplitudes(loaded, Figure().subplots()).has_data()
    loaded.save(tmp_path)
    assert names_in(tmp_path) == names_in(folder)


@pytest.mark.usefixtures("blank_pages")
def test_a_fit_keeps_its_files_keys_and_columns_and_replaces_a_stored_one(tmp_path):
    stored = FOURTH / "fit"
    folder = shutil.copytree(stored, tmp_path / "fit")
    old = json.loads((stored / "summary.json").read_text())
    result = ehtclosure.fit(FOURTH / "jet.uvfits", folder, overwrite=True, **old["settings"])
    assert set(SURFACES[FOURTH]["files"]["fit"]) <= names_in(folder)
    assert_holds(json.loads((folder / "summary.json").read_text()), old)
    assert FitSummary.__required_keys__ <= result.summary.keys() <= {*FitSummary.__annotations__}
    table = pd.read_csv(stored / "components.csv")
    assert set(table) <= set(result.components)
    for name in ("flux", "east", "north"):
        assert np.all(np.abs(result.components[name] - table[name]) <= table[f"{name}_std"])


@pytest.mark.parametrize(
    ("pattern", "declared"),
    [("fit", FitSummary), ("spectrum", SpectrumSummary), ("[pv]*", PosteriorSummary)],
)
def test_the_typed_summaries_declare_every_stored_entry(pattern, declared):
    paths = list(FIRST.parent.glob(f"*/{pattern}/summary.json"))
    stored = {key for path in paths for key in json.loads(path.read_text())}
    assert paths and stored <= declared.__annotations__.keys()


def test_a_stored_spectrum_opens_whole(tmp_path):
    loaded = ehtclosure.load(folder := FOURTH / "spectrum")
    assert loaded.summary == json.loads((folder / "summary.json").read_text())
    for name in ("index", "index_std"):
        np.testing.assert_array_equal(getattr(loaded, name), read_pixels(folder / f"{name}.fits"))
    for name in ("core_shift", "along_jet"):
        stored = pd.read_csv(folder / f"{name}.csv").select_dtypes("number")
        np.testing.assert_allclose(getattr(loaded, name)[list(stored)].astype(float), stored)
    loaded.save(tmp_path)
    assert names_in(tmp_path) == names_in(folder)


def test_a_stored_polarised_posterior_gives_the_leakage_that_it_did(tmp_path):
    ehtclosure.calibrate(
        THIRD / "polarised.uvfits", THIRD / "polarised", tmp_path / "polarised.cal.uvfits"
    )
    old, new = (pd.read_csv(each / "polarised.cal.leakage.csv") for each in (THIRD, tmp_path))
    assert list(new)[: old.shape[1]] == list(old)
    # That release took the R/L gains for noise, and so solved with three times the true sigmas.
    for part in ("real", "imag"):
        assert np.all(np.abs(new[part] - old[part]) < 2.5 * new[f"{part}_error"])


@pytest.mark.parametrize("release", SURFACES)
def test_a_pickled_gain_prior_opens(release):
    prior = pickle.loads((release / "prior.pickle").read_bytes())
    assert prior == ehtclosure.GainPrior(amp={"default": 0.1, "LM": 1.0}, amp_timescale=2.0)


def variables_in(path):
    with h5netcdf.File(path) as file:
        return {
            (title, name, variable.dimensions)
            for title, group in file.groups.items()
            for name, variable in group.variables.items()
        }


@pytest.mark.usefixtures("blank_pages", "short_warm_up")
def test_posteriors_keep_their_files_keys_and_columns(tmp_path):
    stored, new = SECOND / "posterior", tmp_path / "marginal"
    old = json.loads((stored / "summary.json").read_text())
    settings = read_record(stored / "mean.fits")["settings"]
    ehtclosure.compare_posteriors(RING, tmp_path, workers=1, **settings)
    assert set(SURFACES[SECOND]["files"]["comparison"]) <= names_in(tmp_path)
    assert set(SURFACES[SECOND]["files"]["posterior"]) <= names_in(new)
    comparison = json.loads((SECOND / "comparison.json").read_text())
    assert_holds(json.loads((tmp_path / "summary.json").read_text()), comparison)
    summary = json.loads((new / "summary.json").read_text())
    old["chosen"]["resolution"] = old["chosen"].pop("beam")
    assert_holds(summary, old)
    assert PosteriorSummary.__required_keys__ <= {*summary} <= {*PosteriorSummary.__annotations__}
    assert summary["ring"]["diameter"]["median"] == pytest.approx(42, abs=2)
    assert variables_in(stored / "chains.nc") <= variables_in(new / "chains.nc")
    old_gains, gains = (pd.read_csv(each / "gains.csv") for each in (stored, new))
    assert list(gains)[: old_gains.shape[1]] == list(old_gains)
    for path in stored.glob("*.fits"):
        assert set(fits.getheader(path)) <= set(fits.getheader(new / path.name))


def test_stored_images_calibrate_as_they_did(tmp_path):
    ehtclosure.calibrate(RING, FIRST / "marginal.fits", tmp_path / "ring.cal.uvfits")
    old, new = (pd.read_csv(each / "ring.cal.gains.csv") for each in (SECOND, tmp_path))
    assert list(new)[: old.shape[1]] == list(old)
    np.testing.assert_allclose(new["amp"], old["amp"], rtol=1e-3)
    assert ehtclosure.calibrate(RING, SECOND / "posterior/mean.fits", tmp_path / "b.fits").chi2 < 2
