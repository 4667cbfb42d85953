"""``paper`` and its parts, on the stored results of earlier releases."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table
from matplotlib.figure import Figure

import ehtclosure
from ehtclosure import InputError, plots
from ehtclosure._core.sky.draws import PixelDraws
from ehtclosure._core.sky.grid import Grid
from ehtclosure._core.sky.placement import Placement
from ehtclosure._io.journal_tables import write_table
from ehtclosure._results.contents import Images
from ehtclosure._workflows.paper.inputs import imaged

pytestmark = pytest.mark.filterwarnings("ignore::ehtclosure.DataWarning")

RELEASED = Path(__file__).parents[1] / "released"
FIT, SPECTRUM = RELEASED / "8f99d61" / "fit", RELEASED / "8f99d61" / "spectrum"
RING = RELEASED / "e2876fb" / "posterior"


def flux_and_moments(restored):
    """In Jy, and the covariance in east and north."""
    east, north = restored.coordinates
    major, minor, _ = restored.beam
    step = abs(east[0, 1] - east[0, 0])
    flux = restored.pixels.sum() * step**2 / (np.pi * major * minor / 4 / np.log(2))
    weights = np.maximum(restored.pixels.ravel(), 0)
    return flux, np.cov([east.ravel(), north.ravel()], aweights=weights, bias=True)


@pytest.mark.parametrize(("folder", "size"), [(FIT, 400), (RING, 30)])
def test_a_chosen_beam_keeps_the_flux_and_adds_its_own_moments(folder, size):
    result = ehtclosure.load(folder)
    if "residual" in (values := result._contents.values):
        values["residual"] *= 1e-6  # it is the same in every beam
    narrow = flux_and_moments(ehtclosure.restore(result, size))
    wide = flux_and_moments(ehtclosure.restore(result, f"{1.5 * size / 1e3}mas,{size},90"))
    assert wide[0] == pytest.approx(narrow[0], rel=0.02)
    added = (wide[1] - narrow[1]) * 8 * np.log(2) / size**2
    np.testing.assert_allclose(added, [[1.25, 0], [0, 0]], atol=0.05)


def test_the_fitted_beam_gives_the_stored_map_and_a_round_one_has_its_area(tmp_path):
    fitted, rounded = ehtclosure.restore(FIT), ehtclosure.restore(FIT, "round")
    np.testing.assert_array_equal(fitted.pixels, fits.getdata(FIT / "restored.fits")[::-1])
    assert rounded.beam[0] ** 2 == pytest.approx(fitted.beam[0] * fitted.beam[1])
    for _ in range(2):
        rounded.save(tmp_path / "round.fits", overwrite=True)
    assert 3.6e9 * fits.getval(tmp_path / "round.fits", "BMIN") == pytest.approx(rounded.beam[0])
    with pytest.raises(InputError, match="belongs to a fit"):
        rounded.save(shutil.copytree(FIT, tmp_path / "fit") / "restored.fits", overwrite=True)


def test_a_stack_is_aligned_on_the_cores_and_has_their_scatter():
    one = imaged(FIT)

    def moved_and_doubled(beam):
        image = one.restored(beam)
        field = image.field._replace(middle=tuple(np.add(image.field.middle, (330, -170))))
        return replace(image, pixels=2 * image.pixels, field=field)

    other = replace(one, restored=moved_and_doubled, core=np.add(one.core, (330, -170)))
    stack = ehtclosure.stack([FIT, other])
    peak = ehtclosure.restore(FIT, "round").pixels.max()
    assert stack.pixels.max() == pytest.approx(1.5 * peak, rel=0.03)
    np.testing.assert_allclose(stack.std, np.abs(stack.pixels) * 2**0.5 / 3, atol=1e-3 * peak)
    assert np.hypot(*stack.coordinates).flat[stack.pixels.argmax()] < stack.beam[0] / 6


def cone_posterior():
    """Its draws are cones to the south, whose full angle is 20° ± 1°."""
    stored = ehtclosure.load(RING)
    grid = Grid(500.0, 125)
    north, east = np.moveaxis(grid.places - (150, 0), -1, 0)
    draws = []
    for degrees in 20 + np.linspace(-1, 1, 21) * 3**0.5:
        sigma = np.maximum(-north, 8) * 2 * np.tan(np.radians(degrees) / 2) / 2.355
        jet = np.exp(-0.5 * (east / sigma) ** 2) / sigma * (north < 0) * (north > -330)
        draws.append(30 * (jet / jet.sum() + np.exp(-(north**2 + east**2) / 18) / 5))
    images = Images(np.mean(draws, 0), np.std(draws, 0), PixelDraws(np.array(draws), grid.fov))
    contents = replace(stored._contents, grid=grid, placement=Placement(), values={"I": images})
    contents.summary["residual"] = {"rms": 1e-3}
    return replace(stored, _contents=contents)


def test_a_posteriors_ridge_has_the_intervals_of_its_draws(tmp_path):
    ridge = ehtclosure.ridge(posterior := cone_posterior())
    assert ridge.opening_angle.median == pytest.approx(20, abs=0.7)
    assert ridge.opening_angle.std == pytest.approx(1, abs=0.2)
    assert ridge.table["angle"].tolist() == pytest.approx([180] * len(ridge.table), abs=1)
    names = {path.name for path in ehtclosure.paper(posterior, tmp_path)}
    assert {"ridge.pdf", "widths.pdf", "ridge.mrt", "contours.fits"} <= names
    assert json.loads((tmp_path / "summary.json").read_text())["width_index"]["low"] > 0.8
    assert fits.getdata(tmp_path / "contours.fits", "STD").max() > 0


def kinematics():
    years = 2010 + np.arange(6)
    rows = [(year, 1.0, 0, 0, 50, "0") for year in years]
    rows += [(year, 0.05, 0, 300 * (year - 2008) + year % 2, 200, "K_1&é%") for year in years]
    rows += [(year, 0.02, -4000 + year % 3, 0, 700, "007") for year in years]
    columns = "date", "flux", "east", "north", "fwhm", "feature"
    return ehtclosure.kinematics(pd.DataFrame(rows, columns=columns), redshift=0.5)


def test_tables_read_back_with_their_units_their_limits_and_users_names(tmp_path):
    table = ehtclosure.tables(result := kinematics())["features"]
    write_table(table, tmp_path / "features")
    for suffix, form in (("ecsv", "ascii.ecsv"), ("mrt", "ascii.mrt")):
        read = Table.read(tmp_path / f"features.{suffix}", format=form)
        assert read["Feature"][0] == "007" and read["l_Speed"].filled("").tolist() == ["<", ""]
        assert read["Speed"].quantity[1].to_value("uas/yr") == pytest.approx(300, abs=2)
        assert read["Radius"].unit == units.mas and read["Radius"][0] == pytest.approx(4, abs=0.01)
        assert read["PA"][0] % 360 == pytest.approx(270) and read["Ejection"].mask[0]
    assert table["Speed"][0] == pytest.approx(result.features["speed_high"][1] / 1e3, rel=0.05)
    printed = Table.read(tmp_path / "features.tex", format="ascii.aastex")
    assert printed["Feature"].tolist() == ["007", r"K\_1\&é\%"]
    assert printed["Speed (mas/yr)"][0].startswith("$<")
    value, error = printed["Speed (mas/yr)"][1].strip("$").split(r" \pm ")
    assert len(value) == len(error) and len(error.lstrip("0.")) == 2


@pytest.mark.parametrize("folder", [FIT, SPECTRUM])
def test_every_form_of_a_table_has_the_same_numbers(folder, tmp_path):
    (table,) = ehtclosure.tables(folder).values()
    write_table(table, tmp_path / "table")
    for read in (
        Table.read(tmp_path / "table.ecsv"),
        Table.read(tmp_path / "table.mrt", format="mrt"),
    ):
        for name in (name for name in table.colnames if table[name].unit):
            assert read[name].unit == table[name].unit
            np.testing.assert_allclose(np.ma.filled(read[name], 0), table[name].filled(0))
    printed = Table.read(tmp_path / "table.tex", format="ascii.aastex")
    assert len(printed) == len(table) and "PA (deg)" in printed.colnames


def test_a_fits_table_has_its_places_as_radius_and_angle():
    rows = ehtclosure.load(FIT).components.iloc[1:]
    table = ehtclosure.tables(FIT)["components"][1:]
    place = table["Radius"].quantity.to_value("uas") * np.exp(1j * np.radians(table["PA"].data))
    np.testing.assert_allclose(place, rows["north"] + 1j * rows["east"], atol=1)


def test_the_scale_bar_is_as_long_as_it_says():
    """Lister et al. give 4.78 pc/mas at this redshift."""
    axes = plots.journal_map(FIT, Figure().subplots(), redshift=0.3365)
    (bar,) = (each for each in axes.artists if hasattr(each, "size_bar"))
    parsecs = float(bar.txt_label.get_text().removesuffix(" pc"))
    assert bar.size_bar.get_children()[0].get_width() * 4.78 == pytest.approx(parsecs, rel=2e-3)


@pytest.mark.parametrize(
    ("inputs", "flags", "figures"),
    [
        ([FIT], ["--beam", "round"], ["contours", "components"]),
        ([SPECTRUM], [], ["index"]),
        ([RING, RING], ["--lowest", "10mJy"], ["stack"]),
        ([RELEASED / "70dd553" / "compare"], ["--beam", "15"], ["methods"]),
    ],
)
def test_the_command_makes_vector_figures_a_column_wide(inputs, flags, figures, tmp_path, cli):
    assert cli("paper", *inputs, "-o", tmp_path, *flags)[0] == 0
    assert {path.stem for path in tmp_path.glob("*.pdf")} == {*figures, "report"}
    for name in figures:
        content = (tmp_path / f"{name}.pdf").read_bytes()
        assert b"/MediaBox [ 0 0 241.2 " in content
        assert b"/Type3" not in content and b"/Subtype /Image" not in content


def test_a_new_paper_replaces_only_an_earlier_one(tmp_path, blank_pages):
    ehtclosure.paper(SPECTRUM, tmp_path)
    (tmp_path / "mine.tex").write_text("mine")
    with pytest.raises(InputError, match="exists"):
        ehtclosure.paper(SPECTRUM, tmp_path)
    ehtclosure.paper(kinematics(), tmp_path, overwrite=True)
    assert {path.stem for path in tmp_path.glob("*.tex")} == {"features", "components", "mine"}
    with pytest.raises(InputError, match="holds a fit"):
        ehtclosure.paper(SPECTRUM, shutil.copytree(FIT, tmp_path / "fit"), overwrite=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ehtclosure.restore(FIT, 0.5), "a bare number is in µas"),
        (lambda: ehtclosure.restore(SPECTRUM), "has no single image"),
        (lambda: ehtclosure.restore(FIT / "components.csv"), "not a quick image"),
        (lambda: ehtclosure.restore(RELEASED / "70dd553" / "closure.fits"), "give its axes"),
        (lambda: ehtclosure.stack([FIT]), "two or more"),
        (lambda: ehtclosure.stack([FIT, RING]), "mix frequencies"),
        (lambda: ehtclosure.ridge(FIT), "takes a posterior"),
        (lambda: ehtclosure.ridge(RING), "is a ring"),
        (lambda: ehtclosure.tables(RING), "have tables"),
        (lambda: ehtclosure.paper(kinematics(), "unused", redshift=1), "a redshift of 0.5"),
    ],
)
def test_what_cannot_be_done_is_refused_by_its_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
