"""``fit``, as users call it."""

import json
from dataclasses import replace

import ehtim as eh
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from simulated import JET, gaussian_visibilities, jet_band, said

import ehtclosure
from ehtclosure import GainPrior, InputError, plots
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.data.calibrated import misfit
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.bold_features import bold_features
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._io.difmap_model import parse_difmap_model
from ehtclosure._io.load import load_bands
from ehtclosure._workflows.fit import find

pytestmark = pytest.mark.xdist_group("components")

NAMES = ["flux", "east", "north", "fwhm"]


@pytest.fixture(scope="module")
def jet():
    return obsdata_of(jet_band())


@pytest.fixture(scope="module")
def result(jet):
    return ehtclosure.fit(jet, redshift=1.0)


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    result.save(path := tmp_path_factory.mktemp("fit") / "jet")
    return path


def pulls(table, truth):
    std = table[[f"{name}_std" for name in NAMES]].to_numpy()
    return np.divide(table[NAMES].to_numpy() - truth, std, out=np.zeros(std.shape), where=std > 0)


def test_it_finds_the_components_of_a_jet_with_no_option(result):
    table = result.components
    assert list(table["kind"]) == ["circular"] * 3 and not result.summary["warnings"]
    assert abs(pulls(table, JET)[1:]).max() < 4
    assert (table["east_std"][1:] < 5).all() and (table["flux_std"] < 0.15 * table["flux"]).all()
    assert max(result.summary["evidence_by_number"][number] for number in "24") < -1


def test_a_point_gets_limits_and_a_knot_its_temperature(result):
    core, knot = result.components.iloc[0], result.components.iloc[1]
    assert core["resolved"] == "no" and core["fwhm_low"] == 0 < core["fwhm_high"] < 40
    assert core["temperature_low"] > 1e11 and core["temperature_high"] == np.inf
    expected = 1.22e12 * knot["flux"] * (1 + 1.0) / (43**2 * (knot["fwhm"] / 1e3) ** 2)
    assert knot["temperature"] == pytest.approx(expected, rel=0.02)


def test_the_calibrated_data_are_level_with_the_model(result):
    calibrated = result._contents.values["calibrated"]
    residuals = misfit(calibrated.data, calibrated.models.mean(axis=0))
    assert abs(residuals.mean()) < 0.15 and residuals.real.std() < 1.1


def test_a_folder_opens_whole_and_plots(result, folder):
    loaded = ehtclosure.load(folder)
    for name in ("components", "draws"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name))
    np.testing.assert_allclose(loaded.gains["amp"], result.gains["amp"])
    assert json.loads((folder / "summary.json").read_text())["version"] == 2
    assert (folder / "report.pdf").stat().st_size > 20_000
    assert len(plots.contours(loaded, Figure().subplots()).texts) == 3
    with pytest.raises(InputError, match="overwrite"):
        result.save(folder)


def test_the_model_file_calibrates_the_data(jet, folder, tmp_path):
    model = parse_difmap_model((folder / "components.mod").read_text())
    places = np.array([[each.east, each.north] for each in model])
    np.testing.assert_allclose(places, JET[:, 1:3], atol=10)
    assert all(each.free[:4] == (True,) * 4 for each in model)
    jet.save_uvfits(str(file := tmp_path / "jet.uvfits"))
    ehtclosure.calibrate(file, folder / "components.mod", tmp_path / "out.uvfits")
    data = load_bands(tmp_path / "out.uvfits")[0].data
    ratio = data.vis / gaussian_visibilities(data, JET)
    assert np.angle(ratio).std() < 0.03 and np.abs(ratio).std() < 0.03


@pytest.mark.usefixtures("blank_pages")
def test_the_command_keeps_the_fixed_marks_of_a_start(jet, cli, tmp_path):
    jet.save_uvfits(str(file := tmp_path / "jet.uvfits"))
    start = tmp_path / "start.mod"
    start.write_text("1v 0 0\n0.3v 0.4v 60v 0.09 1 0 1\n0.1v 1v 70v 0.1v 1 0 1\n")
    arguments = "--start", start, "--core", 2, "--noise", 0, "--method", "closure"
    status, output, _ = cli("fit", file, "-o", tmp_path / "out", *arguments)
    table = pd.read_csv(tmp_path / "out" / "components.csv")
    assert status == 0 and "FWHM" in output
    assert list(table["kind"]) == ["circular", "point", "circular"]
    assert table["fwhm"][0] == pytest.approx(90) and table["fwhm_std"][0] == 0
    np.testing.assert_allclose(table["east"], [0, -380, 560], atol=8)
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["chosen"]["lumpiness"] == 0


def test_the_search_starts_in_place_when_the_baselines_of_averages_do_not_close(monkeypatch):
    """Closures then depend on the position, though they cannot give it."""
    band = jet_band()
    rng = np.random.default_rng(1)
    u, v = np.array([band.data.u, band.data.v]) * rng.normal(1, 0.002, (2, len(band.data)))
    data = replace(band.data, u=u, v=v)
    truth = np.vstack([JET, [0.01, 1700, 700, 100]])
    data = replace(data, vis=gaussian_visibilities(data, truth))
    band = replace(band, data=simulate.corrupt(data, GainPrior(0.1), rng))

    def wandered(*arguments):
        found = bold_features(*arguments)
        return found._replace(places=found.places + 30)

    monkeypatch.setattr(find, "bold_features", wandered)
    result = said(ehtclosure.fit, obsdata_of(band))[0]
    assert len(result.components) == 4
    assert abs(pulls(result.components, truth)[1:]).max() < 4


def clump(rng, flux, east, north, fwhm):
    places = [east, north] + fwhm / 3 * rng.normal(size=(12, 2))
    return np.c_[np.full(12, flux / 12), places, np.full(12, fwhm / 2)]


def test_a_knot_half_a_beam_from_the_core_is_not_taken_for_its_lumps():
    rng = np.random.default_rng(0)
    knots = [clump(rng, 0.3, 60, 35, 30), clump(rng, 0.15, 350, 200, 120)]
    obs = obsdata_of(jet_band([[0.6, 0, 0, 20], *np.vstack(knots)]))
    table = said(ehtclosure.fit, obs)[0].components
    assert len(table) == 3
    assert table["flux"][1] / table["flux"][0] == pytest.approx(0.5, rel=0.25)
    np.testing.assert_allclose(table.loc[1, ["east", "north"]].astype(float), [60, 35], atol=12)


def test_a_thin_ellipse_is_not_left_as_a_row_of_circles():
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    east = nodes * 330 * np.sqrt((1 - 0.25**2) / (8 * np.log(2)))
    circles = np.c_[weights / weights.sum(), east, 0 * east, np.full(40, 330 * 0.25)]
    table = ehtclosure.fit(obsdata_of(jet_band(circles))).components
    assert list(table["kind"]) == ["elliptical"]
    assert table["fwhm"][0] == pytest.approx(330, rel=0.05)
    assert abs(table["ratio"][0] - 0.25) < min(3 * table["ratio_std"][0], 0.03)


def test_a_tight_double_is_fitted_as_two_and_either_may_be_the_core():
    obs = obsdata_of(jet_band([[1, 0, 0, 10], [1, 40, 20, 10]]))
    result, warnings = said(ehtclosure.fit, obs, components=2)
    table = result.components
    assert np.hypot(table["east"][1], table["north"][1]) == pytest.approx(np.hypot(40, 20), rel=0.1)
    assert any("may be the true one" in each for each in warnings)


def test_too_few_components_draw_a_warning():
    obs = obsdata_of(jet_band(JET[[0, 2]], hours=(4.0, 8.0)))
    result, warnings = said(ehtclosure.fit, obs, components=1)
    assert len(result.components) == 1 and any("prefer 2 components" in each for each in warnings)


def test_a_clump_is_one_knot_whose_errors_allow_for_its_lumps():
    rng = np.random.default_rng(3)
    lumps = np.c_[np.full(12, 0.03), [600, 300] + 55 * rng.normal(size=(12, 2)), np.full(12, 40)]
    obs = obsdata_of(jet_band([JET[0], *lumps]))
    size = np.sqrt(40**2 + 8 * np.log(2) * lumps[:, 1:3].var(axis=0).mean())
    truth = [JET[0], [0.36, *lumps[:, 1:3].mean(axis=0), size]]
    result = said(ehtclosure.fit, obs, components=2)[0]
    knot = result.components.iloc[1]
    assert result.summary["chosen"]["lumpiness"] > 0.05
    assert abs(pulls(result.components, truth)[1, :3]).max() < 3.5
    assert knot["fwhm"] * np.sqrt((1 + knot["ratio"] ** 2) / 2) == pytest.approx(size, rel=0.06)


def test_a_ring_start_gives_the_diameter():
    coverage = simulate.eht_coverage(np.arange(1.0, 7.6, 0.5))
    ring = eh.model.Model().add_thick_ring(0.6, 40 * MICROARCSECOND, 12 * MICROARCSECOND)
    data = replace(coverage.data, vis=ring.sample_uv(coverage.data.u, coverage.data.v))
    data = simulate.corrupt(data, GainPrior(0.1), np.random.default_rng(0))
    start = eh.model.Model().add_thick_ring(0.5, 44 * MICROARCSECOND, 16 * MICROARCSECOND)
    result = said(ehtclosure.fit, obsdata_of(replace(coverage, data=data)), start=start)[0]
    (row,) = result.components.itertuples()
    assert abs(row.diameter - 40) < 4 * row.diameter_std < 3


def test_weak_data_are_fitted_without_bias():
    band = jet_band([[0.012, 0, 0, 150]], hours=np.arange(2.0, 11.1))
    assert np.median(band.data.snr) < 3
    table = said(ehtclosure.fit, obsdata_of(band))[0].components
    assert len(table) == 1 and abs(pulls(table, [[0.012, 0, 0, 150]])).max() < 3.5


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1v 0 0\n0.3v 0.4v sixty\n", "line 2"),
        ("1v 0 0 0.1v 1 0 2\n", "neither a point nor a Gaussian"),
        ("1 0 0\n", "nothing to fit"),
        ("-1v 0 0\n", "component 1 has a negative flux"),
        ("1v nan 0\n", "NaN"),
        ("! only a comment\n", "no components"),
        ("ring\n{'F0': open('x')}\n", "plain parameters"),
    ],
)
def test_a_broken_start_is_refused_before_anything_is_written(jet, tmp_path, text, cause):
    (start := tmp_path / "start.mod").write_text(text)
    with pytest.raises(InputError, match=cause):
        ehtclosure.fit(jet, tmp_path / "out", start=start)
    assert list(tmp_path.iterdir()) == [start]


def test_what_the_data_cannot_decide_is_refused():
    with pytest.raises(InputError, match="free parameters, but the data hold only"):
        said(ehtclosure.fit, obsdata_of(jet_band(hours=[6.0])), components=30)
    with pytest.raises(InputError, match="no source is detected"):
        said(ehtclosure.fit, obsdata_of(jet_band([[0, 0, 0, 0]])))


def test_the_real_jet_of_3c111_has_its_observers_knots(real_file):
    table = said(ehtclosure.fit, real_file("vlba/3C111_W.uvf"))[0].components
    theirs = parse_difmap_model(real_file("vlba/3C111_W.mfit").read_text())
    core = max(theirs, key=lambda each: each.flux)
    places = np.array([[each.east - core.east, each.north - core.north] for each in theirs])
    nearest = np.linalg.norm(table[["east", "north"]].to_numpy()[:, None] - places, axis=2).min(1)
    assert len(table) >= 3 and nearest.max() < 150


@pytest.mark.slow
def test_the_search_on_3c111_at_5_ghz_does_as_well_as_its_observers(real_file):
    file = real_file("vlba/3C111_C.uvf")
    ours = said(ehtclosure.fit, file)[0]
    theirs = said(ehtclosure.fit, file, start=real_file("vlba/3C111_C.mfit"))[0]
    assert ours.summary["log_evidence"] > theirs.summary["log_evidence"] - 10
