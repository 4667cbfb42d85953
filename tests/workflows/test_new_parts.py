"""A sky and a noise term from outside the package, all the way through ``sample``.

docs/contributing.md shows the code between the two marks.
"""

import json
from dataclasses import replace
from typing import ClassVar, NamedTuple

import h5netcdf
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.text import Text
from simulated import said

import ehtclosure
from ehtclosure import GainPrior
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.arrays import label_rows
from ehtclosure._core.covariance import LinearErrors
from ehtclosure._core.parameters import Blocks
from ehtclosure._core.posterior.parts import LogNormal
from ehtclosure._core.sky import simulate
from ehtclosure._core.sky.base import Sky, SkyValue
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.layout import Layout
from ehtclosure._core.sky.mesh import Mesh
from ehtclosure._workflows.parts import choose
from ehtclosure._workflows.parts.base import NoisePart, Parts, SkyPart
from ehtclosure._workflows.parts.stations import Stations
from ehtclosure._workflows.sampling.outputs import Table


# The example begins.
class PointScalars(NamedTuple):
    flux: float


class Point(Sky):
    """One point at the phase centre, whose flux is log-normal about 1 Jy."""

    blocks = Blocks(log_flux=1)

    def __init__(self, resolution):
        self.layout = Layout(Mesh.of_pixels(Grid(5 * resolution, 21)), resolution)

    def seen_by(self, data):
        share = np.pad([[1.0]], 10)

        def value(parameters):
            flux = np.exp(parameters[0])
            visibilities = np.full(len(data), flux, complex)

            def pull_back(by_visibilities, by_constraints):
                return np.array([flux * by_visibilities.real.sum()])

            return SkyValue(visibilities, np.empty(0), pull_back, share, PointScalars(flux))

        return value


class PointSky(SkyPart):
    def sky(self, priors):
        return Point(priors.data.resolution)


class BaselinePhases(NoisePart):
    """Each baseline keeps one error of phase through the track."""

    priors: ClassVar = {"baseline_phase": LogNormal(median=0.01, width=1.5)}
    labels: ClassVar = {"baseline_phase": ("lasting phase of a baseline", " rad")}
    outputs: ClassVar = (Table("baselines", texts=("baseline",), numbers=("phase",)),)

    def linear_errors(self, data):
        baseline = label_rows(data.first, data.second)
        is_on = baseline[:, None] == np.unique(baseline)
        return LinearErrors.low_rank(1j * self["baseline_phase"] * is_on)

    def products(self, search, mode, name):
        data = mode.model.data
        expected = mode.model.gaussian_likelihood().with_errors(np.ones(len(data), complex))
        names = [f"{a}-{b}" for a, b in zip(data.station1, data.station2, strict=True)]
        table = pd.DataFrame({"baseline": names, "phase": np.angle(expected)})
        products = super().products(search, mode, name)
        products.values["baselines"] = table.drop_duplicates("baseline", ignore_index=True)
        return products


PARTS = Parts(PointSky(), Stations(), noise=(BaselinePhases(),))
# The example ends.


@pytest.mark.usefixtures("short_warm_up")
def test_new_parts_go_from_pilot_runs_to_the_report_and_back(monkeypatch, tmp_path):
    rng = np.random.default_rng(0)
    band = simulate.vlba_coverage(np.arange(4.0, 9.0))
    data = band.data
    lasting = 0.06 * rng.normal(size=(10, 10))[data.first, data.second]
    data = simulate.corrupt(replace(data, vis=1.5 * np.exp(1j * lasting)), GainPrior(0.05), rng)
    observation = obsdata_of(replace(band, data=data))

    texts, save = [], PdfPages.savefig

    def note_texts(pages, figure, **_):
        texts.extend(each.get_text() for each in figure.findobj(Text))
        save(pages, Figure())

    monkeypatch.setattr(PdfPages, "savefig", note_texts)
    monkeypatch.setattr(choose, "parts_for", lambda settings: PARTS)
    options = {"workers": 1, "budget": 3000, "chains": 2}
    posterior, warned = said(ehtclosure.sample, observation, tmp_path, **options)

    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["flux"]["low"] < 1.5 < summary["flux"]["high"] < 2
    assert summary["baseline_phase"]["median"] == pytest.approx(0.06, rel=0.35)
    # Without the new term, every station would need 4 % of noise.
    assert max(each["noise"] for each in summary["chosen"]["stations"].values()) < 0.015
    assert all("chains" in text for text in warned)
    assert "lasting phase of a baseline" in " ".join(texts)
    with h5netcdf.File(tmp_path / "chains.nc") as chains:
        assert chains["posterior/flux"].shape[0] == 2

    loaded = ehtclosure.load(tmp_path)
    assert loaded.mean.total_flux() == pytest.approx(summary["flux"]["median"], rel=0.03)
    tables = (each._contents.values["baselines"] for each in (loaded, posterior))
    pd.testing.assert_frame_equal(*tables, check_dtype=False)
    loaded.save(tmp_path / "copy")
    assert (tmp_path / "copy/baselines.csv").exists()

    # The same call takes every job from the checkpoints.
    again = ehtclosure.sample(observation, tmp_path, overwrite=True, **options)
    assert again.summary["baseline_phase"] == summary["baseline_phase"]
