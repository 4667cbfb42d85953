"""The manual's code runs, and its lists agree with the package."""

import ast
import graphlib
import re
from pathlib import Path

import grimp
import matplotlib
import pytest
from matplotlib import pyplot
from pages import follow

import ehtclosure
from ehtclosure._core.sky.images import blur, overlap, regrid
from ehtclosure._core.units import MICROARCSECOND
from ehtclosure._workflows.sample.options import SampleSettings

DOCS = Path(__file__).parents[1] / "docs"
TUTORIALS = sorted(path.stem for path in (DOCS / "tutorials").glob("*.md"))


@pytest.fixture
def short_runs(monkeypatch, short_warm_up, blank_pages):
    parse, short = SampleSettings.parse, {"budget": 1500, "chains": 2}
    monkeypatch.setattr(SampleSettings, "parse", lambda given: parse({**given, **short}))
    monkeypatch.setattr("ehtclosure._workflows.running.executors.loky.cpu_count", lambda **_: 1)


def likeness(image, truth):
    width = 1.25 * truth.fovx() / MICROARCSECOND
    fields = ((each.imarr(), each.fovx() / MICROARCSECOND) for each in (image, truth))
    return overlap(*(blur(regrid(pixels, fov, 64, width), 5) for pixels, fov in fields))


def image_in(found):
    if "posterior" in found:
        return found["posterior"].mean
    if "comparison" in found:
        return found["comparison"].images["selfcal"].image
    return found["images"]["covariant"]


@pytest.mark.usefixtures("short_runs")
@pytest.mark.slow  # the tests of each part make nearly the same runs
@pytest.mark.parametrize("name", TUTORIALS)
def test_a_tutorial_finds_its_source_and_draws_its_pictures(name, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    request.addfinalizer(ehtclosure.unregister)
    request.addfinalizer(lambda: pyplot.close("all"))
    with matplotlib.rc_context():
        found = follow(page := DOCS / "tutorials" / f"{name}.md")
    if "speeds" in found:
        assert found["speeds"].features["speed"][2:].tolist() == pytest.approx([400, 300], abs=15)
        assert all((tmp_path / "paper" / each).exists() for each in ("stack.pdf", "features.tex"))
    else:
        assert likeness(image_in(found), found["truth"]) > 0.95  # a blob scores under 0.9
    if "spectrum" in found:
        assert found["knot"].median == pytest.approx(5, rel=0.3)
        shift = found["spectrum"].core_shift.loc[0, ["east", "north"]]
        assert shift.tolist() == pytest.approx([206, 75], abs=60)
    pictures = re.findall(r"!\[.*\]\((.*)\)", page.read_text())
    assert all((tmp_path / each).stat().st_size for each in pictures)


def test_the_readmes_code_runs_the_three_uses(request, capsys):
    request.addfinalizer(ehtclosure.unregister)
    (code,) = re.findall(
        r"^```python\n(.*?)^```", (DOCS.parent / "README.md").read_text(), re.M | re.S
    )
    exec(code, found := {})
    assert likeness(found["image"], found["truth"]) > 0.97
    assert found["calibrated"].chisq(found["image"], ttype="direct") < 2
    assert "agree within their errors" in capsys.readouterr().out


def test_every_quoted_warning_is_one_that_the_code_gives():
    trees = (ast.parse(path.read_text()) for path in Path(ehtclosure.__file__).parent.rglob("*.py"))
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    said = "\n".join(node.value for node in nodes if isinstance(node.value, str))
    cells = re.findall(r"^\| (`.*?) \|", (DOCS / "warnings.md").read_text(), re.M)
    quoted = re.findall(r"`(.*?)`", " ".join(cells))
    assert len(quoted) > 40 and not [words for words in quoted if words not in said]


def test_the_reference_lists_every_public_name():
    quoted = re.findall(r"`(.*?)`", (DOCS / "reference.md").read_text())
    listed = set(re.findall(r"\w+", " ".join(quoted)))
    assert not {*ehtclosure.__all__, *ehtclosure.plots.__all__} - listed


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("ehtclosure", cache_dir=None)
    inner = {name for name in graph.modules if name.startswith("ehtclosure._")}
    imports = {name: graph.find_modules_directly_imported_by(name) & inner for name in inner}
    assert set(graphlib.TopologicalSorter(imports).static_order()) == inner
