"""``kinematics``, as users call it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from simulated import jet_band

import ehtclosure
from ehtclosure import DataWarning, InputError
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.kinematics import together
from ehtclosure._io.dates import mjds_of
from ehtclosure._workflows.kinematics import epochs, of_visibilities

pytestmark = pytest.mark.xdist_group("kinematics")

MJDS = 58000 + 110 * np.arange(7)
YEARS = 2000 + (MJDS - 51544.5) / 365.25
# The ejection, the speed in µas a year and the flux of two knots. They pass a standing feature.
KNOTS = (2015.0, 400.0, 0.06), (2017.3, 350.0, 0.25)
HEADING = np.array([0.8, 0.6])


def sky(year):
    knots = [[flux, *(HEADING * speed * (year - born)), 90] for born, speed, flux in KNOTS]
    return np.array([[1.0, 0, 0, 0], *knots, [0.02, *(HEADING * 2600), 300]])


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(np.vstack([*map(sky, YEARS)]), columns=["flux", "east", "north", "fwhm"])
    frame[["east", "north"]] += rng.normal(0, 8, (len(frame), 2)) * (frame[["east"]].values > 0)
    days = pd.Timestamp("1858-11-17") + pd.to_timedelta(np.repeat(MJDS, 4), "D")
    return frame.assign(date=days.strftime("%Y-%m-%d"))


def assert_finds_the_jet(features):
    assert features["feature"].tolist() == [0, 1, 2, 3] and features["robust"].all()
    assert features["motion"].tolist() == ["core", "standing", "moving", "moving"]
    for (born, speed, _), (_, row) in zip(KNOTS, features.iloc[2:].iterrows(), strict=True):
        assert abs(row["speed"] - speed) < 4 * row["speed_std"] < 0.3 * speed
        assert abs(row["ejection"] - born) < 4 * row["ejection_std"] < 2
        assert row["direction"] == pytest.approx(53.1, abs=4)
    assert np.isnan(features.loc[1, "ejection"]) and features.loc[1, "speed_low"] == 0


def test_a_table_gives_its_features_whatever_the_order_of_its_rows(table):
    result = ehtclosure.kinematics(table)
    assert_finds_the_jet(result.features)
    shuffled = table.sample(frac=1, random_state=1)
    other = ehtclosure.kinematics(shuffled)
    pd.testing.assert_frame_equal(other.features, result.features)
    assert (
        shuffled["east"].iloc[other.components["row"]].tolist() == other.components["east"].tolist()
    )


def test_the_speed_over_c_is_mojaves(table):
    """Lister et al. give 4.78 pc/mas at the redshift of TXS 0506+056."""
    features = ehtclosure.kinematics(table, redshift=0.3365).features
    light_years = 4.78e-3 * 3.2616 * 1.3365
    assert features["beta_high"].tolist() == pytest.approx(
        light_years * features["speed_high"], 2e-3
    )
    other = ehtclosure.kinematics(table, redshift=0.3365, hubble_constant=35.5).features
    assert other["beta"].tolist() == pytest.approx(2 * features["beta"])


def test_given_labels_overrule_a_link_and_others_join_them(table, tmp_path, blank_pages):
    table["feature"] = None
    table.loc[[1, 5, 9], "feature"] = "=C1"
    table.loc[[13, 17], "feature"] = "2"
    result = ehtclosure.kinematics(table, tmp_path / "out")
    labels = result.components.set_index("row")["feature"]
    assert labels[[1, 5, 9, 13, 17, 21, 25]].tolist() == ["=C1"] * 3 + ["2"] * 4
    assert result.features["feature"].is_unique
    assert "'=C1" in (tmp_path / "out" / "features.csv").read_text()
    assert (
        ehtclosure.load(tmp_path / "out").components["feature"].equals(result.components["feature"])
    )


def test_the_command_writes_a_folder_that_opens_and_can_be_fed_back(table, tmp_path, cli):
    table.loc[len(table)] = [0.01, -300, 900, np.nan, table["date"][0]]
    text = table.to_csv(sep=";", decimal=",", index=False)
    (path := tmp_path / "jet.csv").write_text(f"Our models, 2017 to 2019\n\n{text}")
    status, out, _ = cli("kinematics", path, "-o", tmp_path / "out", "--redshift", 1)
    assert status == 0 and "ejected in 2017.3" in out
    loaded = ehtclosure.load(tmp_path / "out")
    fresh = ehtclosure.kinematics(table, redshift=1)
    pd.testing.assert_frame_equal(loaded.features, fresh.features)
    pd.testing.assert_frame_equal(loaded.components, fresh.components, check_dtype=False)
    assert loaded.components.loc[loaded.components["feature"].isna(), "row"].tolist() == [28]
    assert_finds_the_jet(ehtclosure.kinematics(tmp_path / "out" / "components.csv").features)
    assert cli("kinematics", path, "-o", tmp_path / "out")[0] == 2


@pytest.mark.parametrize(
    "texts",
    [
        ["2019-08-04", "2019-08-14"],
        ["2019 Aug  4", "14 August 2019"],
        ["2019_08_04", "20190814"],
        ["04/08/2019", "14/08/2019"],
        ["8/4/2019", "8/14/2019"],
        ["58699", "2458709.5"],
        ["2019.5880", "2019,6153"],
        ["2019-08-04T02:00:00+02:00", "2019-08-14 00:00:00"],
    ],
)
def test_dates_as_people_write_them(texts):
    assert mjds_of(texts) == pytest.approx([58699, 58709], abs=0.03)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"date": "2019-08-04"}, "of one epoch"),
        ({"date": ["01/02/2019", "03/04/2019"] * 14}, "its day or its month first"),
        ({"date": ["19-08-04", "20-08-04"] * 14}, "no year of four digits"),
        ({"date": [43681, 43691] * 14}, "MJD or a spreadsheet's"),
        ({"source": ["3C 273", "3C 279"] * 14}, "different sources"),
        ({"frequency": [15.3, 43.1] * 14}, "mixes frequencies"),
        ({"flux": np.nan}, "has no finite flux"),
        ({"fwhm": "small"}, "not a plain number"),
        ({"fwhm": "1,250"}, "decimal comma"),
        ({"east": 5.0}, "must count from the core"),
        ({"feature": 0}, "which is the core's"),
        ({"feature": [0, 1, 1, 2] * 7}, "second component of feature '1'"),
    ],
)
def test_a_bad_table_is_refused_by_its_cause(table, change, message):
    with pytest.raises(InputError, match=message):
        ehtclosure.kinematics(table.assign(**change))


@pytest.mark.parametrize(
    ("rows", "message"), [(slice(0, None, 4), "no speeds"), (slice(8), "no feature is robust")]
)
def test_too_little_to_follow_gives_a_result_with_a_warning(
    table, rows, message, tmp_path, blank_pages
):
    with pytest.warns(DataWarning, match=message):
        result = ehtclosure.kinematics(table[rows], tmp_path / "out")
    assert len(result.components) == len(table[rows]) and result.summary["robust"] == 0


def test_no_feature_is_followed_across_a_gap_longer_than_the_monitoring(table):
    late = table[:4].assign(date="2030-01-01")
    components = ehtclosure.kinematics(pd.concat([table, late])).components
    assert components["feature"].isna().tolist() == [False] * 29 + [True] * 3


def observation(number, **target):
    band = jet_band(sky(YEARS[number] + 0.25 / 365), seed=number, hours=np.arange(3.0, 10, 1.5))
    return obsdata_of(replace(band, target=replace(band.target, mjd=int(MJDS[number]), **target)))


def test_epochs_are_fitted_together_and_kept_and_a_bad_one_is_named(
    tmp_path, monkeypatch, blank_pages
):
    fitted = []

    def from_a_start(observations, *others, **settings):
        """`fit` has its own tests, and its search takes seconds."""
        fitted.append(observations)
        rows = sky(YEARS[observations[0].mjd == MJDS][0])
        lines = (f"{f}v {np.hypot(e, n) / 1e3}v 53v 0.1v 1 0 1\n" for f, e, n, _ in rows)
        (tmp_path / "start.mod").write_text("".join(lines))
        return ehtclosure.fit(observations, *others, start=tmp_path / "start.mod", **settings)

    monkeypatch.setattr(epochs, "fit", from_a_start)
    monkeypatch.setattr("ehtclosure._workflows.fit.report.pages", lambda _: [Figure()])
    monkeypatch.setattr(together, "_PASSES", 0)
    (tmp_path / "cut.uvfits").write_bytes(b"SIMPLE  =")
    inputs = [*map(observation, (5, 2, 6, 3)), tmp_path / "cut.uvfits"]
    with monkeypatch.context() as patch, pytest.warns(DataWarning) as caught:
        patch.setattr(of_visibilities, "_TRUSTED_EPOCHS", 3)
        ehtclosure.kinematics(inputs, tmp_path / "out", workers=1)
    assert any("over 4 epochs the errors" in str(each.message) for each in caught)
    assert any(re.match("left out .*cut.uvfits", str(each.message)) for each in caught)

    first, *_ = sorted((tmp_path / "out" / "epochs").iterdir())
    again = [first, *map(observation, range(3, 7))]
    result = ehtclosure.kinematics(again, tmp_path / "out", overwrite=True, workers=1)
    assert len(fitted) == 5 and result.summary["chosen"]["fitted"] == "together"
    assert_finds_the_jet(result.features)
    knot = result.components[result.components["feature"] == 3]
    assert (abs(knot["flux"] - 0.25) < 4 * knot["flux_std"]).all()
    assert (knot["east_std"] < 10).all()


@pytest.mark.parametrize(
    ("other", "message"),
    [({"dec": 40.0}, "different sources"), ({"frequency": 15e9}, "mix frequencies")],
)
def test_epochs_that_are_not_one_series_are_refused_before_any_fit(other, message, tmp_path):
    with pytest.raises(InputError, match=message):
        ehtclosure.kinematics([observation(0), observation(1, **other)], tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_one_epoch_is_refused():
    with pytest.raises(InputError, match="of one epoch"):
        ehtclosure.kinematics(observation(0))
