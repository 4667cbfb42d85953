"""Rows that are outliers, that do not close, or that users drop."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from uvfits_maker import sky

import ehtclosure
from ehtclosure import DataWarning, GainPrior, InputError
from ehtclosure._adapters.observation import obsdata_of
from ehtclosure._core.data.outliers import outlier_factors
from ehtclosure._core.data.sites import open_sites_of
from ehtclosure._core.gains.checks import typical_gain_error
from ehtclosure._core.gains.estimate import with_most_stations_good
from ehtclosure._core.gains.non_closing import NonClosing
from ehtclosure._core.sky import simulate
from ehtclosure._io.load import load_bands
from ehtclosure._workflows.data.observed import load_averaged, prepared
from ehtclosure._workflows.image.options import Settings


def on(data, *names):
    ends = np.isin(data.station1, names), np.isin(data.station2, names)
    return ends[0] | ends[1] if len(names) == 1 else ends[0] & ends[1]


def observed(coverage, width=0.1, scale=1.0):
    model = sky(scale * coverage.data.u, scale * coverage.data.v)
    rng = np.random.default_rng(0)
    return simulate.corrupt(replace(coverage.data, vis=model), GainPrior(width), rng), model


def test_outliers_are_listed_and_dropped_unless_kept(band):
    vis, wild = band.data.vis.copy(), [20, 77, 120]
    vis[wild] *= [200, 30j, -1000]
    obs = obsdata_of(replace(band, data=replace(band.data, vis=vis)))
    with pytest.warns(DataWarning, match="3 with an outlying amplitude"):
        (kept,) = load_averaged(obs, Settings())
    np.testing.assert_allclose(kept.data.vis, np.delete(vis, wild))
    assert (
        f"{band.data.station1[77]}-{band.data.station2[77]} at {band.data.time[77]:.4f} h"
        in kept.notes[0]
    )
    assert len(load_averaged(obs, Settings.parse({"outliers": "keep"}))[0].data) == len(vis)
    assert [
        row["time"] for row in ehtclosure.inspect(obs)["bands"][0]["outliers"]
    ] == band.data.time[wild].tolist()


@pytest.mark.parametrize("width", [0.0, 0.3, 1.0])
@pytest.mark.parametrize("separation", [40, 300])
def test_deep_nulls_and_large_gains_are_no_outliers(width, separation):
    data = simulate.eht_coverage(integration=1e5).data
    data = replace(data, vis=1 + np.exp(2j * np.pi * data.u * separation * simulate.MICROARCSECOND))
    data = simulate.corrupt(data, GainPrior(width), np.random.default_rng(0))
    assert not outlier_factors(data).any()
    assert not outlier_factors(
        replace(data, vis=data.vis * np.where(on(data, "LM") & (data.stamp == 9), 50, 1))
    ).any()


def test_dropping_stations_baselines_times_and_lengths(band):
    data = band.data
    given = {
        "drop_stations": "jc",
        "drop_baselines": [("LM", "AZ")],
        "drop_times": "2:15-3.1,7-9",
        "drop_uv": "0-1G",
    }
    (kept,) = prepared([band], Settings.parse(given))
    gone = (
        on(data, "JC")
        | on(data, "AZ", "LM")
        | np.isin(data.time, [2.5, 3, 7, 7.5])
        | (data.uv_distance < 1e9)
    )
    np.testing.assert_allclose(kept.data.vis, data.vis[~gone])
    assert kept.notes[0] == f"dropped {gone.sum()} of {len(data)} visibilities, as asked"
    for name, value, message in (
        ("drop_stations", "XX", "'XX'"),
        ("drop_baselines", "AA", "no pair"),
        ("drop_times", "5-4", "backwards"),
        ("drop_uv", "3G", "ranges such as"),
        ("drop_uv", "0-inf", "no visibility is left"),
    ):
        with pytest.raises(InputError, match=message):
            prepared([band], Settings.parse({name: value}))


def test_the_open_baseline_or_station_is_named_with_its_size():
    data, model = observed(simulate.vlba_coverage(), scale=5)
    found = NonClosing(data, model)
    assert not (found.baselines or found.stations)
    factor = np.log(1.3) + 1j * np.radians(20)
    found = NonClosing(replace(data, vis=data.vis * np.exp(factor * on(data, "FD", "NL"))), model)
    assert found.baselines == {"FD-NL": pytest.approx(factor, abs=0.03)} and not found.stations
    noise = np.random.default_rng(1).normal(size=(2, len(data))) * 0.1 * on(data, "OV")
    found = NonClosing(replace(data, vis=data.vis * np.exp(noise[0] + 1j * noise[1])), model)
    assert found.stations == {"OV": pytest.approx(0.1, rel=0.2)} and not found.baselines


@pytest.mark.parametrize(
    ("factor", "blur", "is_blamed"),
    [(1.15, 0.0, True), (1.15, 0.25, False), (1.5, 0.25, True), (np.exp(0.2j), 0.25, True)],
)
def test_a_baseline_is_not_blamed_for_what_coarse_pixels_can_cause(factor, blur, is_blamed):
    data, model = observed(simulate.vlba_coverage(), scale=5)
    spoilt = replace(data, vis=data.vis * factor ** on(data, "FD", "NL"))
    blamed, noted = NonClosing(spoilt, model).of_baselines(blur)
    (text,) = blamed + noted
    assert "FD-NL" in text and bool(blamed) == is_blamed == ("--npix" not in text)


def test_triangles_within_a_site_show_open_errors_without_an_image():
    data = observed(simulate.eht_coverage(integration=1e4))[0]
    assert open_sites_of(data) == {}
    noise = (
        np.random.default_rng(1).normal(size=len(data)) * 0.1 * (on(data, "JC") & ~on(data, "SM"))
    )
    assert open_sites_of(replace(data, vis=data.vis * np.exp(1j * noise))) == {
        "JC-SM": pytest.approx(0.1, rel=0.3)
    }


def test_large_gains_everywhere_are_neither_believed_nor_kept_quiet():
    data, model = observed(simulate.vlba_coverage(), scale=5)
    assert typical_gain_error(data, model) == pytest.approx(0.1, rel=0.25)
    assert typical_gain_error(data, model / 4) == pytest.approx(np.log(2), rel=0.1)
    held = with_most_stations_good(GainPrior({"default": 0.7, "A": 0.1, "B": 0.7, "C": 0.9}))
    assert held.amp == {"default": 0.3, "A": 0.1, "B": 0.3, "C": 0.9}


def test_a_closure_image_that_implies_large_gains_gets_a_warning(band):
    wild = simulate.corrupt(band.data, GainPrior(0.8), np.random.default_rng(0))
    with pytest.warns(DataWarning, match="image implies gain errors of"):
        ehtclosure.make_image(
            obsdata_of(replace(band, data=wild)), start="gaussian", npix=32, maxit=30
        )


@pytest.mark.slow
def test_real_open_errors(real_file):
    """One VLBA baseline is spoilt here. The clean file draws no alarm."""
    (band,) = load_bands(real_file("vlba/3C273DEC*"))
    with warnings.catch_warnings(action="error", category=DataWarning):
        assert not any("close" in note for note in ehtclosure.make_image(obsdata_of(band)).notes)
    vis = band.data.vis * np.where(on(band.data, "BR", "LA"), 1.3 * np.exp(np.radians(20) * 1j), 1)
    with pytest.warns(DataWarning, match="baseline BR-LA does not close"):
        ehtclosure.make_image(obsdata_of(replace(band, data=replace(band.data, vis=vis))))
