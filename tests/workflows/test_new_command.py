"""A command with a kind of result of its own, which needs no edit to the package.

docs/contributing.md shows the code between the two marks.
"""

import json
import shutil
import sys

import pandas as pd
import pytest
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.text import Text

import ehtclosure
from ehtclosure import _workflows
from ehtclosure._io.guard import files_named
from ehtclosure._io.load import load_bands
from ehtclosure._plots.front import front_pages
from ehtclosure._results.folder import Result
from ehtclosure._results.kinds import Kind
from ehtclosure._results.outputs import Table
from ehtclosure._results.products import Products, gathered, reported
from ehtclosure._results.report import findings_of
from ehtclosure._workflows.options.arguments import add_files, add_output


# The example begins.
class Sensitivity(Result):
    @property
    def baselines(self):
        return self._contents.values["baselines"]


KIND = Kind(
    name="sensitivity",
    title="a table of sensitivities",
    version=1,
    outputs=lambda summary: [Table("baselines", texts=("first", "second"), numbers=("snr",))],
    pages=lambda contents: front_pages("Sensitivity", None, findings_of(contents, "Measured")),
    opened=lambda contents, observations: Sensitivity(contents.summary, contents),
)


def sensitivity(files):
    band = load_bands(files)[0]
    data = band.data
    rows = pd.DataFrame({"first": data.station1, "second": data.station2, "snr": data.snr})
    table = rows.groupby(["first", "second"], as_index=False).median()
    products = [
        Products(values={"baselines": table}),
        reported({"snr": data.snr}, {"snr": ("S/N of a row", "")}),
    ]
    summary = KIND.summary(band.target.source, [band.name])
    contents = gathered(summary, products, files_named(files))
    contents.conclude(["some baselines are weak"] if table["snr"].min() < 30 else [])
    return Sensitivity(summary, contents)


def add_arguments(parser):
    add_files(parser)
    add_output(parser, "folder to write")


def run(options, console):
    """List the median S/N of each baseline."""
    sensitivity(options.files).save(options.output, overwrite=options.overwrite)
    return 0


# The example ends.


@pytest.fixture
def as_a_command(tmp_path, monkeypatch):
    """This very file, as the ``command.py`` of a further folder among the commands."""
    (folder := tmp_path / "commands/sensitivity").mkdir(parents=True)
    (folder / "__init__.py").touch()
    shutil.copy(__file__, folder / "command.py")
    monkeypatch.setattr(_workflows, "__path__", [*_workflows.__path__, str(folder.parent)])
    yield
    for name in ("sensitivity.command", "sensitivity"):
        sys.modules.pop(f"{_workflows.__name__}.{name}")


@pytest.mark.usefixtures("as_a_command")
def test_it_is_run_saved_guarded_loaded_and_reported(cli, uvfits, tmp_path, monkeypatch):
    texts, save = [], PdfPages.savefig

    def note_texts(pages, figure, **_):
        texts.extend(each.get_text() for each in figure.findobj(Text))
        save(pages, Figure())

    monkeypatch.setattr(PdfPages, "savefig", note_texts)
    folder = tmp_path / "result"
    assert cli("sensitivity", uvfits, "-o", folder) == (0, "", ["warning: some baselines are weak"])
    assert {"S/N of a row", "some baselines are weak"} <= set(texts)

    assert "exists" in cli("sensitivity", uvfits, "-o", folder)[2][0]
    assert cli("sensitivity", uvfits, "-o", folder, "--overwrite")[0] == 0
    assert "holds a table of sensitivities" in cli("fit", uvfits, "-o", folder, "--overwrite")[2][0]

    with pytest.warns(ehtclosure.DataWarning, match="weak"):
        loaded = ehtclosure.load(folder)
        fresh = sensitivity([uvfits])
    assert loaded.summary == json.loads((folder / "summary.json").read_text())
    pd.testing.assert_frame_equal(loaded.baselines, fresh.baselines, check_dtype=False)
    loaded.save(tmp_path / "copy")
    assert (tmp_path / "copy/report.pdf").read_bytes() == (folder / "report.pdf").read_bytes()
