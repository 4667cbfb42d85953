"""The plots and reports. Those of a fresh posterior are with its run, in test_sampling.py."""

import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from simulated import large_array

import ehtclosure
from ehtclosure import InputError, plots
from ehtclosure._core.closures.series import ClosureSeries, telling_walks
from ehtclosure._core.data.calibrated import Calibrated
from ehtclosure._core.gains.graph import AMPLITUDE, PHASE
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.beam import Beam
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.images import sky_coordinates
from ehtclosure._plots.closures import Whitened
from ehtclosure._plots.contours import Restored, contour_panel
from ehtclosure._plots.front import Findings, front_pages
from ehtclosure._plots.images import Field
from ehtclosure._plots.posterior import Frame, gallery, traces_page
from ehtclosure._plots.report import data_pages
from ehtclosure._plots.style import drawing
from ehtclosure._plots.visibilities import model_over_data

QUICK = {"fov": 128, "npix": 16, "flux": 0.6, "start": "gaussian"}


@pytest.fixture
def ax():
    return Figure().subplots()


def test_closures_against_time_are_ehtims(obs, ax):
    time, degrees = plots.closure_phase(obs, ax, stations=["lm", "AA", "PV"]).lines[0].get_data()
    theirs = obs.cphase_tri("LM", "AA", "PV")
    np.testing.assert_allclose(time, theirs["time"])
    np.testing.assert_allclose(degrees % 360, theirs["cphase"] % 360)
    ax.clear()
    logs = plots.closure_amplitude(obs, ax, stations=["AA", "PV", "LM", "AZ"]).lines[0].get_ydata()
    theirs = obs.camp_quad("AA", "PV", "LM", "AZ", ctype="logcamp", debias=False)
    np.testing.assert_allclose(logs, theirs["camp"], atol=1e-6)


def test_the_chosen_triangles_resolve_the_source_and_differ(band):
    site = {"AP": "AA", "SM": "JC"}
    names = [[band.data.stations[k] for k in walk] for walk in telling_walks(band.data, PHASE, 5)]
    loops = {frozenset(site.get(name, name) for name in each) for each in names}
    assert len(loops) == 5 and all(len(each) == 3 for each in loops)


@pytest.mark.parametrize(("count", "triangles", "quadrangles"), [(3, 1, 0), (4, 4, 3), (30, 6, 6)])
def test_any_array_gets_its_pages(count, triangles, quadrangles):
    band, pixels = large_array(count)
    fit = Calibrated(data := band.data, Grid(128, 32).operator(data).forward(pixels)[None])
    with drawing():
        pages = list(data_pages(fit))
    assert [sum(each.axison for each in page.axes) for page in pages[1:3]] == [
        triangles,
        quadrangles,
    ]
    for walk in telling_walks(data, AMPLITUDE, 6):
        series = ClosureSeries.of(fit, walk, AMPLITUDE)
        assert np.all(np.abs(series.value - series.models) < 5 * series.error)


@pytest.mark.parametrize("sign", [PHASE, AMPLITUDE])
def test_whitened_residuals_are_unit_normal_for_the_truth_alone(sign):
    band, pixels = large_array(hours=[4.0, 5.0])
    true, wrong = (
        Whitened.of(
            Calibrated(band.data, Grid(128, 32).operator(band.data).forward(each)[None]), sign
        )
        for each in (pixels, pixels[::-1])
    )
    assert len(true.values) > 400 and true.values.std() == pytest.approx(1, abs=0.1)
    assert wrong.values.std() > 2


def test_a_band_across_180_degrees_stays_narrow(ax):
    models = np.radians(np.where(np.arange(200) % 2, 178.0, -178.0))[:, None]
    model_over_data(ax, np.zeros(1), np.radians([-179.0]), np.ones(1), models, angles=True)
    np.testing.assert_allclose(ax.collections[-1].get_segments()[0][:, 1], [-182, -178])


def test_contours_double_and_put_east_on_the_left(ax):
    east, north = sky_coordinates(64, 256)
    pixels = 1.0 * (np.hypot(east - 42, north - 18) < 1)
    contour_panel(ax, Restored.of(pixels, None, Field(256), Beam(30.0, 15.0, 40.0), None))
    (contours,), (beam,) = ax.collections, ax.patches
    assert contours.levels[0] == pytest.approx(1 / 128, rel=0.02) and ax.xaxis_inverted()
    np.testing.assert_allclose(np.diff(np.log2(contours.levels)), 1)
    half_peak = contours.get_paths()[6].vertices - (42, 18)
    outline = beam.get_patch_transform().transform([[0, 1]]) - beam.center
    for points in (half_peak, outline):  # both reach furthest at 40° east of north
        x, y = points[np.argmax(np.hypot(*points.T))]
        assert np.hypot(x, y) == pytest.approx(15, rel=0.05)
        assert np.degrees(np.arctan2(x, y)) % 180 == pytest.approx(40, abs=8)


def test_long_findings_go_on_over_pages_and_none_is_lost():
    warnings = [f"warning {k} costs $5 and $6 " + "with many more words " * 12 for k in range(12)]
    stations = [("station", "width"), *((f"S{k}", "5 %") for k in range(60))]
    findings = Findings("Verdict", False, warnings, [("a", "b")], ["x" * 300], {"Each": stations})
    image = Restored.of(
        simulate.source_image("ring"), None, Field(128), Beam(20.0, 20.0, 0.0), None
    )
    with drawing():
        pages = list(front_pages("Title", image, findings))
    said = " ".join(text.get_text() for page in pages for text in page.texts)
    assert all(f"warning {k} costs \\$5" in said for k in range(12)) and "S59" in said
    for page in pages:
        renderer = FigureCanvasAgg(page).get_renderer()
        boxes = (text.get_window_extent(renderer) for text in page.texts if text.get_text())
        assert all(page.bbox.contains(*box.min) and page.bbox.contains(*box.max) for box in boxes)


@pytest.mark.parametrize("method", ["closure", "marginal"])
def test_a_quick_image_lies_over_its_calibrated_data(obs, band, method):
    result = ehtclosure.make_image(obs, method=method, **QUICK)
    for plot, tolerance in ((plots.amplitudes, 0.01), (plots.phases, 2)):
        lines = plot(result, Figure().subplots()).lines
        assert np.median(np.abs(lines[0].get_ydata() - lines[-1].get_ydata())) < tolerance
    for plot in (plots.image, plots.contours, plots.coverage, plots.closure_residuals):
        assert plot(result, Figure().subplots()).has_data()
    with pytest.raises(InputError, match="no standard deviation"):
        plots.image(result, std=True)


def test_image_writes_its_report_on_request(cli, uvfits, tmp_path):
    options = [f"--{name}={value}" for name, value in QUICK.items()]
    status, out, _ = cli("image", uvfits, "-o", tmp_path / "a.fits", "--report", *options)
    assert status == 0 and "a.report.pdf" in out
    assert (tmp_path / "a.report.pdf").read_bytes().count(b"/Type /Page ") == 6


@pytest.mark.usefixtures("blank_pages")
def test_inspect_draws_the_data_and_replaces_nothing(cli, uvfits, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, out, _ = cli("inspect", "--plot", uvfits, "--json")
    assert status == 0 and json.loads(out)["version"] == 2
    assert (tmp_path / "inspect.pdf").read_bytes().count(b"/Type /Page ") == 3
    (tmp_path / "link.pdf").symlink_to(uvfits)
    for extra, message in (
        (["--plot"], "exists"),
        (["--plot", "-o", "link.pdf", "--overwrite"], "one of the inputs"),
        (["--plot", "-o", "a.png"], "must end in .pdf"),
        (["-o", "a.pdf"], "need --plot"),
    ):
        status, _, (line,) = cli("inspect", uvfits, *extra)
        assert status == 2 and message in line


def test_names_stay_text(band):
    data = replace(band.data, stations=tuple(f"${name}_^$" for name in band.data.stations))
    with drawing():
        page = list(data_pages(Calibrated.raw(data)))[1]
        FigureCanvasAgg(page).draw()  # as mathematics, the names would raise
    assert page.axes[0].get_title().startswith("\\$")


@pytest.mark.parametrize(
    ("plot", "keywords", "message"),
    [
        (plots.closure_phase, {"stations": ["AA", "LM"]}, "3 different stations"),
        (plots.closure_phase, {"stations": ["AA", "LM", "XX"]}, "'XX'"),
        (plots.closure_amplitude, {"stations": ["AA", "LM", "AZ", "aa"]}, "4 different"),
        (plots.coverage, {"ax": [1, 2]}, "one matplotlib Axes"),
        (plots.contours, {}, "expected a Posterior, a ComponentFit or an ImageResult"),
        (plots.polarisation, {}, "sampled with polarisation"),
    ],
)
def test_bad_arguments_are_named(obs, plot, keywords, message):
    with pytest.raises(InputError, match=message):
        plot(obs, **keywords)


@pytest.mark.parametrize("ghost, width", [(0, (10, 60)), (0.1, (400, 400))])
def test_a_gallery_closes_in_on_the_source_but_hides_no_ghost(ghost, width):
    east, north = sky_coordinates(200, 400)
    source = np.exp(-((east - 150) ** 2 + north**2) / 20)
    images = {"one": source, "other": source + ghost * source[:, ::-1]}
    frame = Frame("", Field(400), Beam(10, 10, 0), source)
    for axes in gallery("", frame, images).axes:
        left, right = axes.get_xlim()
        assert right < 150 < left and width[0] <= left - right <= width[1]


def test_a_fixed_scalar_gets_no_trace():
    moving = np.random.default_rng(0).normal(size=(2, 10))
    figure = traces_page({"fixed": np.zeros((2, 10)), "flux": moving})
    assert [axes.get_ylabel() for axes in figure.axes] == ["flux"]
